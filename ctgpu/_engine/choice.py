"""Whether a piece of work runs in NumPy or in a kernel. Both give the same result."""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ctgpu._engine.devices import is_cpu
from ctgpu._support.forks import has_lost_threads_of
from ctgpu._support.tuning import tuning

# The seconds that NumPy has spent in this process on the work of each program.
_spent: dict[Hashable, float] = defaultdict(float)


def runner_for(device: Any, program: Hashable, seconds_to_come: float) -> Any:
    """Return a `Runner` if the program repays compiling, or None to leave the work to NumPy.

    `seconds_to_come` estimates NumPy's time for the rest of the job. The time of earlier calls
    counts too, so a run of small calls loses about as much as importing and compiling take.
    """
    if is_cpu(device) and not tuning.simulated_accelerator_bytes:
        if not _repays_compiling(program, seconds_to_come):
            return None
        # The program's later work stays with the kernel.
        _spent[program] = math.inf
    from ctgpu._engine.compiling import Runner

    return Runner(device)


@contextmanager
def in_numpy(program: Hashable) -> Iterator[None]:
    """Count this thread's time against a program."""
    start = time.thread_time()
    yield
    _spent[program] += time.thread_time() - start


def _repays_compiling(program: Hashable, seconds_to_come: float) -> bool:
    """Importing JAX takes as long as compiling again, but serves all programs."""
    if has_lost_threads_of("JAX"):
        # No kernel can run in this forked process, so earlier calls must not make a small job fail.
        return seconds_to_come > tuning.compile_seconds
    in_all = sum(list(_spent.values())) + seconds_to_come
    repays_import = "jax" in sys.modules or in_all >= 2 * tuning.compile_seconds
    return repays_import and _spent[program] + seconds_to_come > tuning.compile_seconds
