"""Give freed memory back to the system, so that a long-lived process does not keep growing.

glibc keeps a heap for each of several threads, and holds on to what they free. Each job starts new
threads, so in time every heap would grow to the size of the largest job.
"""

import ctypes
import platform
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A release takes some tens of milliseconds, which short calls should not each pay.
_WORK_BETWEEN_RELEASES = 1.0

_seconds_of_work = 0.0


def releasing_memory(job: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(job)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        global _seconds_of_work
        start = time.perf_counter()
        result = job(*arguments, **options)
        _seconds_of_work += time.perf_counter() - start
        if _seconds_of_work >= _WORK_BETWEEN_RELEASES and platform.libc_ver()[0] == "glibc":
            _seconds_of_work = 0.0
            ctypes.CDLL(None).malloc_trim(0)
        return result

    return run
