"""Run jobs on several threads or workers, and take their results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

# Jobs queued for each worker, so that none idles behind a slow job whose result is due first.
LOOKAHEAD = 4


def core_count() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    with ThreadPoolExecutor(threads, thread_name_prefix="ctgpu") as pool:
        yield from in_order(lambda job: pool.submit(work, job), jobs, LOOKAHEAD * threads)
