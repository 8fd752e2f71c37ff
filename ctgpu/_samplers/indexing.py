"""Loops and indexing for kernels.

A loop's length is a Python integer on an accelerator, which must never wait for the host, and a
traced one on a CPU, where one compilation should serve every job.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._support.numerics import Array

State = TypeVar("State")


def fold(
    count: Array, step: Callable[[Array, State], State], state: State, unroll: int = 1
) -> State:
    """Run `step(i, state)` for i below `count`. Only a loop of known length is unrolled."""
    if not isinstance(count, int):
        return cast(State, lax.fori_loop(0, count, step, state))
    if count == 1:
        return step(0, state)
    return cast(State, lax.fori_loop(0, count, step, state, unroll=unroll))


def at(arrays: Any, index: Array) -> Any:
    """`array[index]` for each array of a tree, without the code for negative indices."""
    return jax.tree.map(
        lambda array: lax.dynamic_index_in_dim(
            array, index, 0, False, allow_negative_indices=False
        ),
        arrays,
    )


def take(array: Array, indices: Array) -> Array:
    """`array[indices]`, where a negative index means the first entry."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, block: Array, index: Array) -> Array:
    """Overwrite as many entries as `block` has, from `index` on."""
    return lax.dynamic_update_slice_in_dim(
        array, block.astype(array.dtype), index, 0, allow_negative_indices=False
    )


def anywhere(mask: Array) -> Array:
    """`jnp.any`, in a form that a CPU vectorises."""
    return jnp.sum(mask, dtype=jnp.int32) > 0


def once(compute: Callable[[], Array], count: Array) -> Array:
    """Keep XLA from repeating `compute` in each of its users, within a loop of `count` steps."""
    if isinstance(count, int):
        return lax.optimization_barrier(compute())
    # The CPU's compiler drops barriers before it fuses, but cannot see that this always holds.
    result = jax.eval_shape(compute)
    return lax.cond(count > 0, compute, lambda: jnp.zeros(result.shape, result.dtype))
