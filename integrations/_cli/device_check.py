"""`ctgpu devices --check`: run the simulated jobs in another process, and report each as it ends.

A fault on a GPU can end a process, hang it, or spoil all its later work. So a job that fails takes
only its process with it, and a new process goes on with the next job.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any, TypeAlias

from . import device_jobs

Record: TypeAlias = dict[str, Any]

_COMMAND = [sys.executable, "-P", "-m", device_jobs.__name__]
_SECONDS_IN_ALL, _SECONDS_PER_JOB = 285.0, 100.0
_QUOTED_CHARACTERS = 2000
_ROW = "{:<32}{:<14}{:>10}{:>9}{:>14}{:>9}{:>10}"


def check_devices(show: Callable[[str], None], on_machine: Callable[[Record], None]) -> Record:
    """Return the whole record. `show` gets each line of a table as soon as it is known."""
    record: Record = {"jobs": []}
    for entry in _entries():
        if "job" in entry:
            record["jobs"].append(entry)
            show(_row(entry))
        elif "versions" not in record:
            record = entry | record
            on_machine(entry)
            show(f"Measured seconds, on the CPU and on {entry['checked']}:")
            show(
                _ROW.format(
                    "job", "results", "CPU, first", "warm", "device, first", "warm", "speed-up"
                )
            )
    return record


def _entries() -> Iterator[Record]:
    """Yield a record for each job, and a record of the machine from each process."""
    waiting, deadline = list(device_jobs.CHECKS), time.monotonic() + _SECONDS_IN_ALL
    while waiting and time.monotonic() < deadline:
        jobs = waiting[:1] if device_jobs.CHECKS[waiting[0]].is_whole_screen else waiting[:]
        with closing(_from_one_process(jobs, deadline)) as entries:
            for entry in entries:
                if "job" in entry:
                    waiting.remove(entry["job"])
                yield entry
    for job in waiting:
        yield {"job": job, "verdict": "skipped", "error": "the check's five minutes were up"}


def _from_one_process(jobs: list[str], deadline: float) -> Generator[Record, None, None]:
    """Yield what a process reports. If it ends early, also yield a record of the failed job."""
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(
            [*_COMMAND, *jobs], stdout=subprocess.PIPE, stderr=errors, text=True
        ) as child,
    ):
        assert child.stdout
        done, is_late = 0, threading.Event()

        def stop() -> None:
            is_late.set()
            child.kill()

        def watch() -> threading.Timer:
            timer = threading.Timer(min(_SECONDS_PER_JOB, deadline - time.monotonic()), stop)
            timer.start()
            return timer

        timer = watch()
        try:
            # A driver may print too.
            for entry in (json.loads(line) for line in child.stdout if line.startswith('{"')):
                timer.cancel()
                timer, done = watch(), done + ("job" in entry)
                yield entry
            status = child.wait()
        finally:
            timer.cancel()
            child.kill()
        if done < len(jobs):
            errors.seek(0)
            log = errors.read()[-_QUOTED_CHARACTERS:].strip()
            cause = (
                "it was stopped for taking too long" if is_late.is_set() else _cause(status, log)
            )
            yield {"job": jobs[done], "verdict": "failed", "error": cause, "log": log}


def _cause(status: int, log: str) -> str:
    last_line = log.rpartition("\n")[2]
    return last_line if status == 1 and log else f"its process ended with status {status}"


def _row(entry: Record) -> str:
    if "error" in entry:
        return f"{entry['job']:<32}{entry['verdict']}: {entry['error']}"
    verdict = f"{entry['differing']:,} differ" if entry["differing"] else "agree"
    seconds = [
        entry[f"{on}_{run}_seconds"] for on in ("cpu", "device") for run in ("first", "warm")
    ]
    speed_up = entry["cpu_warm_seconds"] / entry["device_warm_seconds"]
    return _ROW.format(
        entry["job"], verdict, *(f"{one:.2f}" for one in seconds), f"{speed_up:.1f}×"
    )
