"""Run jobs on several threads or workers, and take their results in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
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
# How often to look for workers that have joined.
_RECOUNT_SECONDS = 0.5

_job = threading.local()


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


def is_one_job() -> bool:
    """Whether this thread runs one job among others, and so should start no more threads."""
    return hasattr(_job, "cancelled")


@contextmanager
def as_one_job(cancelled: threading.Event) -> Iterator[None]:
    _job.cancelled = cancelled
    try:
        yield
    finally:
        del _job.cancelled


def stop_if_cancelled() -> None:
    """Let a long job end early when nobody waits for it any more, as after Ctrl-C."""
    if is_one_job() and _job.cancelled.is_set():
        raise CancelledError


def in_order(
    submit: Callable[[Job], Any], jobs: Iterable[Job], window: Callable[[], int]
) -> Iterator[tuple[Job, Any]]:
    """Yield each job with its future's result, keeping `window()` of them under way."""
    pending: deque[tuple[Job, Any]] = deque()
    waiting = iter(jobs)
    try:
        while True:
            room = max(window() - len(pending), 0)
            pending.extend((job, submit(job)) for job in islice(waiting, room))
            if not pending:
                return
            job, future = pending[0]
            try:
                result = future.result(_RECOUNT_SECONDS)
            except TimeoutError:
                if not future.done():
                    continue
                result = future.result()
            pending.popleft()
            yield job, result
    finally:
        for _, future in pending:
            future.cancel()


def on_threads(
    work: Callable[[Job], Result], jobs: Iterable[Job], threads: int | None = None
) -> Iterator[tuple[Job, Result]]:
    count, cancelled = threads or core_count(), threading.Event()
    if count == 1 or is_one_job():
        for job in jobs:
            stop_if_cancelled()
            yield job, work(job)
        return

    def run(job: Job) -> Result:
        with as_one_job(cancelled):
            return work(job)

    with ThreadPoolExecutor(count, thread_name_prefix="ctgpu") as pool:
        try:
            yield from in_order(lambda job: pool.submit(run, job), jobs, lambda: LOOKAHEAD * count)
        finally:
            cancelled.set()
