"""Permutation tables by drawing observations from an urn, in narrow integers.

Picture the n observations sorted by column, with a boundary after each column. Row by row, draw
one of the observations that remain, by its rank. It lies below a boundary exactly when its rank is
less than the number that remain below it, so the permutation itself is never stored.

A draw costs O(n). That pays for one table with few observations per cell, and for many tables
with the same n, because one walk can follow the boundaries of them all.
"""

import jax.numpy as jnp
from jax import lax

from ctgpu._numerics import Array
from ctgpu._samplers.indexing import Shape, anywhere, at, fold, put
from ctgpu._streams import substream

_STEP = 16


def own_urn(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """One small table's null tables, with the signature of the samplers in `cellwise`."""
    ends = jnp.cumsum(rows).astype(jnp.int64)

    def fill_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        out, before = state
        stop = at(ends, i)
        after = _take(streams, before, stop - at(rows, i).astype(jnp.int64), stop, ends[-1])
        return put(out, _differences(before - after), i), after

    below = jnp.cumsum(columns).astype(jnp.int16)[:, None] * jnp.ones(streams.shape, jnp.int16)
    out, below = fold(shape[0] - 1, fill_row, (out, below))
    return put(out, _differences(below), shape[0] - 1)


def shared_urn(streams: Array, row_ends: Array, column_ends: Array, grid: Array) -> Array:
    """Count the observations past each row boundary and below each column boundary.

    Boundaries [boundary] rise from 0 and are padded with n. `grid` is [row boundary, column
    boundary, draw], and its rows for boundary n must be 0 already.
    """
    n = row_ends[-1]

    def record(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below = _take(streams, state[1], at(row_ends, i), at(row_ends, i + 1), n)
        return put(state[0], below, i + 1), below

    below = column_ends.astype(grid.dtype)[:, None] * jnp.ones(streams.shape, grid.dtype)
    return fold(jnp.sum(row_ends < n) - 1, record, (put(grid, below, 0), below))[0]


def grid_cell(grid: Array, row_marks: Array, column_marks: Array, i: Array, j: Array) -> Array:
    """Cell (i, j) [draw] of the table whose boundaries lie at these indices of the grid."""
    top, bottom = at(row_marks, i), at(row_marks, i + 1)
    left, right = at(column_marks, j), at(column_marks, j + 1)
    from_top = at(grid, top, right) - at(grid, top, left)
    return from_top - (at(grid, bottom, right) - at(grid, bottom, left))


def _take(streams: Array, below: Array, start: Array, stop: Array, n: Array) -> Array:
    """Draw observations `start` to `stop`, and update the counts below [boundary, draw]."""
    no_picks = jnp.full((_STEP, streams.size), jnp.iinfo(below.dtype).max, below.dtype)

    def ranks_from(position: Array) -> Array:
        # With 32 random bits behind a rank, each comparison's probability is right to 2⁻³².
        positions = (position + jnp.arange(_STEP))[:, None]
        bits = substream(streams, positions) >> 32
        ranks = (bits * (n - positions).astype(jnp.uint64)) >> 32
        return jnp.where(positions < stop, ranks.astype(below.dtype), no_picks)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, below = state
        # Always true here. Without the branch XLA may hash again for every boundary.
        ranks = lax.cond(anywhere(position < stop), ranks_from, lambda _: no_picks, position)
        for rank in ranks:
            below = below - (rank < below).astype(below.dtype)
        return position + _STEP, below

    return lax.while_loop(lambda state: anywhere(state[0] < stop), step, (start, below))[1]


def _differences(cumulative: Array) -> Array:
    return cumulative - jnp.pad(cumulative[:-1], ((1, 0), (0, 0)))
