"""Run jobs on several threads or workers, and take their results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

# Jobs queued for each worker, so that none idles behind a slow job whose result is due first.
LOOKAHEAD = 4
# On shorter columns, threads spend their time waiting for the interpreter's lock.
ROWS_WORTH_THREADS = 20_000
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def core_count() -> int:
    """The cores that this process may use, which a batch system or container may restrict."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas(_CGROUPS, _OWN_CGROUPS)])


@cache
def _cpu_quotas(root: Path, membership: Path) -> list[int]:
    """Whole cores allowed by each control group, of either version, that holds this process."""
    quotas = []
    for line in _text(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(path.lstrip("/"))
        for folder in (root / controllers / level for level in (group, *group.parents)):
            words = " ".join(_text(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                quotas.append(-(-int(words[0]) // int(words[1])))
    return quotas


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def in_order(
    submit: Callable[[Job], Any], jobs: Iterable[Job], window: int
) -> Iterator[tuple[Job, Any]]:
    """Yield each job with its future's result, keeping at most `window` of them under way."""
    pending: deque[tuple[Job, Any]] = deque()

    def finish_oldest() -> tuple[Job, Any]:
        job, result = pending[0][0], pending[0][1].result()
        pending.popleft()
        return job, result

    try:
        for job in jobs:
            pending.append((job, submit(job)))
            if len(pending) >= window:
                yield finish_oldest()
        while pending:
            yield finish_oldest()
    finally:
        for _, future in pending:
            future.cancel()


def on_threads(
    work: Callable[[Job], Result], jobs: Iterable[Job], threads: int | None = None
) -> Iterator[tuple[Job, Result]]:
    threads = threads or core_count()
    if threads == 1:
        yield from ((job, work(job)) for job in jobs)
        return
    with ThreadPoolExecutor(threads, thread_name_prefix="ctgpu") as pool:
        yield from in_order(lambda job: pool.submit(work, job), jobs, LOOKAHEAD * threads)
