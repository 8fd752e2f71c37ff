"""Look-ups, branches and loops over lanes, for the code that runs in a kernel and in NumPy alike.

A kernel works on all lanes for as long as any lane needs it. NumPy drops the finished lanes. JAX is
imported only for its own arrays.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ctgpu._support.numerics import Array, namespace

# A counter, the result [lane], and any further arrays [lane].
State: TypeAlias = tuple[Array, ...]
# Dropping lanes copies every array, which pays only if at most this share of the lanes is kept.
_WORTH_DROPPING = 0.7


def look_up(array: Array, index: Array) -> Array:
    """`array[index]`, where an index beyond the end takes the last entry."""
    if (xp := namespace(array, index)) is np:
        return array.take(index, axis=0, mode="clip")
    from ctgpu._kernels.indexing import at

    return at(xp.asarray(array), index)


def update_where(
    mask: Array, update: Callable[[Array, Any], Array], values: Array, given: Any
) -> Array:
    """Return `update(values, given)`, which must change only the lanes of `mask`."""
    if namespace(values) is not np:
        from jax import lax

        from ctgpu._kernels.indexing import anywhere

        return lax.cond(anywhere(mask), lambda old: update(old, given), lambda old: old, values)
    if len(lanes := np.flatnonzero(mask)) > _WORTH_DROPPING * len(mask):
        return update(values, given)
    if len(lanes):
        values[lanes] = update(*_of_lanes((values, given), lanes))
    return values


def repeat(
    step: Callable[[State, Any], State],
    state: State,
    given: Any,
    is_going: Callable[[State], Array],
    times: int | None = None,
) -> Array:
    """Repeat `step(state, given)` until no lane is going, and return the result.

    A kernel can ask for a fixed number of `times` instead. A step must leave finished lanes alone.
    """
    if namespace(state[1]) is np:
        return _repeat_in_numpy(step, state, given, is_going)
    from jax import lax

    from ctgpu._kernels.indexing import anywhere, fold

    if times is not None:
        return fold(times, lambda _, state: step(state, given), state)[1]
    return lax.while_loop(
        lambda state: anywhere(is_going(state)), lambda state: step(state, given), state
    )[1]


def _repeat_in_numpy(
    step: Callable[[State, Any], State],
    state: State,
    given: Any,
    is_going: Callable[[State], Array],
) -> np.ndarray:
    while len(lanes := np.flatnonzero(is_going(state))) > _WORTH_DROPPING * len(state[1]):
        state = step(state, given)
    if len(lanes):
        going, given = _of_lanes((state, given), lanes)
        state[1][lanes] = _repeat_in_numpy(step, going, given, is_going)
    return state[1]


def _of_lanes(value: Any, lanes: np.ndarray) -> Any:
    """Take some lanes of nested tuples of arrays [lane]. A plain number stands for all lanes."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_of_lanes(item, lanes) for item in value])
    return value.take(lanes) if getattr(value, "ndim", 0) else value
