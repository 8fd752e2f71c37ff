"""Whether a piece of work runs in NumPy or in a kernel. Both give the same result."""

import math
import sys
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from ctgpu._engine.devices import is_cpu
from ctgpu._support.forks import has_lost_threads_of
from ctgpu._support.tuning import tuning

# The estimated seconds that NumPy has spent in this process on the work of each program.
_spent: dict[Hashable, float] = defaultdict(float)


def runner_for(device: Any, program: Hashable, seconds: float, seconds_to_come: float) -> Any:
    """Return a `Runner` if the program repays compiling, or None to leave the work to NumPy.

    In NumPy the work would take `seconds`, and the rest of its job `seconds_to_come`. The work of
    earlier calls counts too, so a run of small calls loses at most about one compilation.
    """
    if is_cpu(device) and not tuning.simulated_accelerator_bytes:
        if not _repays_compiling(program, max(seconds, seconds_to_come)):
            _spent[program] += seconds
            return None
        # The program's later work stays with the kernel.
        _spent[program] = math.inf
    from ctgpu._engine.compiling import Runner

    return Runner(device)


def _repays_compiling(program: Hashable, seconds_to_come: float) -> bool:
    """Importing JAX takes as long as compiling again, but serves all programs."""
    if has_lost_threads_of("JAX"):
        # No kernel can run in this forked process, so earlier calls must not make a small job fail.
        return seconds_to_come > tuning.compile_seconds
    in_all = sum(list(_spent.values())) + seconds_to_come
    repays_import = "jax" in sys.modules or in_all >= 2 * tuning.compile_seconds
    return repays_import and _spent[program] + seconds_to_come > tuning.compile_seconds
