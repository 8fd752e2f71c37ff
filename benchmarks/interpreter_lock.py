"""Measure how long a job holds Python's global interpreter lock (GIL), on Linux.

A thread wakes at random moments. Each sleep costs that thread one voluntary context switch, and it
makes another only if it has to wait for the lock.
"""

import random
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_MEAN_SLEEP_SECONDS = 1e-3
# The job must give up the lock soon after it is asked, or long holds would be sampled too seldom.
_SWITCH_SECONDS = 1e-4


def _switches() -> int:
    return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw


@contextmanager
def watching_lock(note: Callable[[float, bool], None]) -> Iterator[None]:
    """Call `note` for each sample, with the seconds it stands for and whether the lock was held."""
    has_ended, rng = threading.Event(), random.Random(0)

    def watch() -> None:
        while not has_ended.is_set():
            start, before = time.perf_counter(), _switches()
            time.sleep(_MEAN_SLEEP_SECONDS * rng.uniform(0.5, 1.5))
            note(time.perf_counter() - start, _switches() - before > 1)

    watcher, interval = threading.Thread(target=watch), sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
        sys.setswitchinterval(interval)
