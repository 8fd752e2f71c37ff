"""Loops and indexing with traced bounds, so that one compilation serves every table shape."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from ctgpu._support.numerics import Array

Shape: TypeAlias = tuple[Array, Array]
State = TypeVar("State")


def fold(count: Array, step: Callable[[Array, State], State], start: State) -> State:
    """Run `step(i, state)` for i below `count`."""
    return cast(State, lax.fori_loop(0, count, step, start))


def fold_cells(shape: Shape, step: Callable[[Array, Array, State], State], start: State) -> State:
    """Run `step(i, j, state)` over the cells in reading order."""

    def fold_row(i: Array, state: State) -> State:
        return fold(shape[1], lambda j, state: step(i, j, state), state)

    return fold(shape[0], fold_row, start)


def at(array: Array, *index: Array) -> Array:
    """`array[index]`, without the code for negative indices."""
    rest = array.shape[len(index) :]
    sizes = (1,) * len(index) + rest
    block = lax.dynamic_slice(array, _corner(array, index), sizes, allow_negative_indices=False)
    return block.reshape(rest)


def put(array: Array, value: Array, *index: Array) -> Array:
    """`array.at[index].set(value)`, without the code for negative indices."""
    block = value.astype(array.dtype).reshape((1,) * len(index) + value.shape)
    corner = _corner(array, index)
    return lax.dynamic_update_slice(array, block, corner, allow_negative_indices=False)


def _corner(array: Array, index: tuple[Array, ...]) -> list[Array]:
    return [jnp.asarray(i, jnp.int64) for i in (*index, *[0] * (array.ndim - len(index)))]


@custom_vmap
def anywhere(mask: Array) -> Array:
    """Like `jnp.any`, but across a `vmap` too.

    Spare iterations leave finished draws alone, so loops can run on one unbatched condition.
    A batched one would copy the whole state on every step and run both arms of every `cond`.
    """
    return jnp.sum(mask, dtype=jnp.int32) > 0


@anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False
