"""Permutation tables by drawing observations from an urn, in narrow integers.

Picture the n observations sorted by column, with a boundary after each column. Row by row, draw
one of the observations that remain, by its rank. It lies below a boundary exactly when its rank is
less than the number that remain below it, so the permutation itself is never stored.

A draw costs O(n). That pays for one table with few observations per cell, and for many tables
with the same n, which can use the same ranks.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ctgpu._samplers.indexing import Shape, anywhere, at, fold, put
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream

_STEP = 16
# A replayed step has no hashing to do and few boundaries, so it takes more observations.
REPLAY_STEP = 32
_REPLAY_BOUNDARIES = 4


def own_urn(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """One small table's null tables, with the signature of the samplers in `cellwise`."""
    ranks = partial(_ranks, streams, rows.sum().astype(jnp.int64), _STEP)

    def store(out: Array, i: Array, below: Array) -> Array:
        return put(out, below - jnp.pad(below[:-1], ((1, 0), (0, 0))), i)

    return _walk_rows(ranks, rows, jnp.cumsum(columns), shape, store, out)


def record_ranks(streams: Array, n: Array, ranks: Array) -> Array:
    """Fill `ranks` [observation, draw], which needs room for `REPLAY_STEP` more than n."""

    def record(step: Array, ranks: Array) -> Array:
        more = _ranks(streams, n, REPLAY_STEP, step * REPLAY_STEP).astype(ranks.dtype)
        return lax.dynamic_update_slice_in_dim(ranks, more, step * REPLAY_STEP, 0)

    return fold(n // REPLAY_STEP + 1, record, ranks)


def replayed_urn(ranks: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """One table's null tables from recorded ranks, summed along each row, for `replayed_cell`."""

    def ranks_from(position: Array) -> Array:
        return lax.dynamic_slice_in_dim(ranks, position, REPLAY_STEP, allow_negative_indices=False)

    def follow(chunk: Array, out: Array) -> Array:
        first = chunk * _REPLAY_BOUNDARIES

        def store(out: Array, i: Array, below: Array) -> Array:
            return lax.dynamic_update_slice(out, below.astype(out.dtype)[None], (i, first, 0))

        ends = lax.dynamic_slice_in_dim(column_ends, first, _REPLAY_BOUNDARIES)
        return _walk_rows(ranks_from, rows, ends, shape, store, out)

    column_ends = jnp.cumsum(columns)
    return fold((shape[1] - 2) // _REPLAY_BOUNDARIES + 1, follow, out)


def replayed_cell(sums: Array, rows: Array, shape: Shape, i: Array, j: Array) -> Array:
    """Cell (i, j) [draw]. The last column's sum is the row's total, so it was not followed."""
    through = jnp.where(j == shape[1] - 1, at(rows, i).astype(sums.dtype), at(sums, i, j))
    return through - jnp.where(j == 0, 0, at(sums, i, jnp.maximum(j - 1, 0)))


def grid_urn(streams: Array, row_ends: Array, column_ends: Array, grid: Array) -> Array:
    """Count the observations past each row boundary and below each column boundary.

    One walk serves every table whose boundaries are among these. Boundaries [boundary] rise from 0
    and are padded with n. `grid` is [row boundary, column boundary, draw], and its rows for
    boundary n must be 0 already.
    """
    n = row_ends[-1]
    ranks = partial(_ranks, streams, n, _STEP)

    def record(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below = _take(ranks, state[1], at(row_ends, i), at(row_ends, i + 1))
        return put(state[0], below, i + 1), below

    below = column_ends.astype(grid.dtype)[:, None] * jnp.ones(streams.shape, grid.dtype)
    return fold(jnp.sum(row_ends < n) - 1, record, (put(grid, below, 0), below))[0]


def grid_cell(grid: Array, row_marks: Array, column_marks: Array, i: Array, j: Array) -> Array:
    """Cell (i, j) [draw] of the table whose boundaries lie at these indices of the grid."""
    top, bottom = at(row_marks, i), at(row_marks, i + 1)
    left, right = at(column_marks, j), at(column_marks, j + 1)
    from_top = at(grid, top, right) - at(grid, top, left)
    return from_top - (at(grid, bottom, right) - at(grid, bottom, left))


def _ranks(streams: Array, n: Array, size: int, position: Array) -> Array:
    """Ranks [observation, draw] of `size` observations from `position`, among those that remain.

    With 32 random bits behind a rank, each comparison's probability is right to 2⁻³².
    """
    positions = (position + jnp.arange(size))[:, None]
    bits = substream(streams, positions) >> 32
    return (bits * (n - positions).astype(jnp.uint64)) >> 32


def _walk_rows(
    ranks_from: Callable[[Array], Array],
    rows: Array,
    column_ends: Array,
    shape: Shape,
    store: Callable[[Array, Array, Array], Array],
    out: Array,
) -> Array:
    """Call `store(out, i, counts [boundary, draw] of row i below each boundary)` for each row."""
    ends = jnp.cumsum(rows).astype(jnp.int64)

    def fill_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        out, before = state
        after = _take(ranks_from, before, at(ends, i) - at(rows, i).astype(jnp.int64), at(ends, i))
        return store(out, i, before - after), after

    below = column_ends.astype(jnp.int16)[:, None] * jnp.ones(out.shape[-1], jnp.int16)
    out, below = fold(shape[0] - 1, fill_row, (out, below))
    return store(out, shape[0] - 1, below)


def _take(ranks_from: Callable[[Array], Array], below: Array, start: Array, stop: Array) -> Array:
    """Draw observations `start` to `stop`, and update the counts below [boundary, draw]."""
    size = jax.eval_shape(ranks_from, start).shape
    no_picks = jnp.full(size, np.iinfo(below.dtype).max, below.dtype)

    def picks(position: Array) -> Array:
        wanted = (position + jnp.arange(size[0]) < stop)[:, None]
        return jnp.where(wanted, ranks_from(position).astype(below.dtype), no_picks)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, below = state
        # Always true here. Without the branch XLA may hash again for every boundary.
        for rank in lax.cond(anywhere(position < stop), picks, lambda _: no_picks, position):
            below = below - (rank < below).astype(below.dtype)
        return position + size[0], below

    return lax.while_loop(lambda state: anywhere(state[0] < stop), step, (start, below))[1]
