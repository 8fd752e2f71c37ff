"""Fit work into a kernel's calls: by a few classes of size, and within the device's memory."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from ctgpu._kernels.inputs import KernelSpec
from ctgpu._support.keys import group_by
from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import EXACT_PRODUCTS_N, MAX_N, SMALL_N
from ctgpu._support.tuning import tuning
from ctgpu._tables.margins import standard_design
from ctgpu._tables.tables import Tables

_N_LIMITS = np.array([SMALL_N, EXACT_PRODUCTS_N, MAX_N])
_CELL_FACTORS = 8 ** np.arange(10)
Size = TypeVar("Size", bound=Hashable)
Result = TypeVar("Result")

_MOST_HALVINGS = 6

# Work and sizes that a device had no memory for, so that later tasks do not fail the same way.
_too_large: set[tuple[str, Hashable, Any]] = set()


def n_limit(n: np.ndarray | float) -> np.ndarray:
    return _N_LIMITS[np.searchsorted(_N_LIMITS[:-1], n)]


def cell_limit(cells: np.ndarray | int) -> np.ndarray:
    limits = tuning.first_class_cells * _CELL_FACTORS
    return limits[np.searchsorted(limits, cells)]


def by_spec(tables: Tables, wanted: KernelSpec) -> Iterator[tuple[KernelSpec, np.ndarray]]:
    """Yield the tables of each class, with the `wanted` spec sized for them."""
    largest_n, cells = n_limit(tables.totals), cell_limit(tables.sizes)
    wanted = replace(wanted, fixed=standard_design(wanted.fixed))
    for ids in group_by(largest_n + cells):
        yield replace(wanted, largest_n=int(largest_n[ids[0]]), cells=int(cells[ids[0]])), ids


def padded(array: np.ndarray, length: int, dtype: type | None = None) -> np.ndarray:
    """Fill up the first axis with zeros."""
    longer = np.zeros((length, *array.shape[1:]), dtype or array.dtype)
    longer[: len(array)] = array
    return longer


def halvings(largest: int) -> list[int]:
    return [largest >> times for times in range(min(_MOST_HALVINGS + 1, largest.bit_length()))]


def within_memory(
    work: str, device: Any, attempt: Callable[[Size], Result], sizes: Iterable[Size]
) -> Result:
    """Return `attempt(size)` for the first of the falling `sizes` that the device has memory for.

    An attempt must give the same result at every size, and leave its inputs as they were. It must
    also fetch its result, since an accelerator may not report a failure until then.
    """
    *larger, smallest = sizes
    untried, failure = (size for size in larger if (work, size, device) not in _too_large), None
    for size in chain(untried, [smallest]):
        try:
            return attempt(size)
        # JAX raises a subclass of RuntimeError in a program's first call, and ValueError later on.
        except (RuntimeError, ValueError) as error:
            if not ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()):
                raise
            # The traceback would keep the buffers alive.
            failure = error.with_traceback(None)
            _too_large.add((work, size, device))
    # Memory may be free again by the next job.
    _too_large.clear()
    use_cpu = Message("use ", Argument("device", "cpu"))
    other_fix = "allow the process more" if device.platform == "cpu" else use_cpu
    raise MemoryError(
        f"{device} ran out of memory in {work}, even with the smallest call. Free some of its "
        "memory, merge rare levels, or " + other_fix
    ) from failure
