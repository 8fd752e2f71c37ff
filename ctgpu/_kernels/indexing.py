"""Loops and indexing for kernels. An index may be one number or an array, and is never negative."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ctgpu._support.numerics import Array

State = TypeVar("State")


def fold(count: Array, step: Callable[[Array, State], State], state: State) -> State:
    """Run `step(i, state)` for each i below `count`.

    On an accelerator, `count` must be known at compile time.
    """
    stop = np.int32(count) if isinstance(count, int) else count.astype(jnp.int32)
    return lax.fori_loop(np.int32(0), stop, step, state)


def at(arrays: Any, index: Array) -> Any:
    """`array[index]` for each array of a tree. An index beyond the end takes the last entry."""

    def look_up(array: Array) -> Array:
        if jnp.ndim(index):
            return array.at[index].get(mode="clip", wrap_negative_indices=False)
        return lax.dynamic_index_in_dim(
            array, index, 0, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(look_up, arrays)


def part(array: Array, start: Array, length: int) -> Array:
    """`array[start : start + length]`."""
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def put(array: Array, block: Array, start: Array) -> Array:
    """Overwrite as many entries as `block` has, from `start` on."""
    return lax.dynamic_update_slice_in_dim(
        array, block.astype(array.dtype), start, 0, allow_negative_indices=False
    )


def count_true(mask: Array) -> Array:
    """Count along the last axis, whose length is a power of 2, in a form that a CPU vectorises."""
    counts = mask.astype(jnp.int64)
    while counts.shape[-1] > 4:
        counts = jnp.add(*jnp.split(counts, 2, axis=-1))
    return counts.sum(axis=-1)


def sum_by_halves(terms: Array, axis: int) -> Array:
    """Add up along an axis whose length is a power of 2, in the same order on every device.

    XLA hands a large plain sum to a CPU library. A kernel that is compiled into one native function
    cannot call that library.
    """
    while terms.shape[axis] > 1:
        terms = jnp.add(*jnp.split(terms, 2, axis=axis))
    return terms.squeeze(axis)


def anywhere(mask: Array) -> Array:
    return count_true(mask) > 0


def once(compute: Callable[[], State], always: Array) -> State:
    """Keep XLA's CPU compiler from repeating `compute` in each of its users.

    The compiler drops optimisation barriers before it fuses operations, but it keeps branches. So
    `compute` goes in a branch on `always`, which must be true in a way that the compiler cannot
    see.
    """
    shapes = jax.eval_shape(compute)
    return lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))
