"""Run jobs on several threads or workers, and take their results in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from ctgpu._support.resources import core_count

Job = TypeVar("Job")
Result = TypeVar("Result")

# The number of jobs queued for each worker. Results are taken in order, so without a queue workers
# would idle behind one slow job.
LOOKAHEAD = 4
# On shorter columns, threads spend their time waiting for the interpreter's lock.
ROWS_WORTH_THREADS = 20_000
# How often `in_order` calls `window` again, to notice workers that have joined.
_RECOUNT_SECONDS = 0.5

_job = threading.local()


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
    """Yield each job with its result, in order, while keeping `window()` jobs under way."""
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
) -> Generator[tuple[Job, Result], None, None]:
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


def one_ahead(results: Iterator[Result]) -> Iterator[Result]:
    """Compute the next result on a thread while the caller uses the current result.

    No result may be None.
    """
    if core_count() == 1 or is_one_job():
        yield from results
        return
    with ThreadPoolExecutor(1, thread_name_prefix="ctgpu") as pool:
        # The caller's context says where warnings are recorded.
        fetch = partial(copy_context().run, next, results, None)
        coming = pool.submit(fetch)
        while (result := coming.result()) is not None:
            coming = pool.submit(fetch)
            yield result
