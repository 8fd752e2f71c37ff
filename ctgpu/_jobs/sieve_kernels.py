"""The kernels of the sieve: count two bands of columns against each other, and mark each pair.

A column is stored as a bitmap for each level. A row's bit is set if the row has that level or an
earlier level. So the bits that two bitmaps share are a *corner* of the pair's table: the sum of the
cells above and to the left. The last bitmaps give the margins. No table leaves the device.

A kernel must mark every pair that the host's guesses would pass, and may mark a few more.
"""

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._jobs.sieve_driver import PROMISING, SET_ASIDE, UNTESTABLE, Extent, TiledBitmaps
from ctgpu._jobs.sieve_guesses import (
    MOST_LEVELS,
    MarginSums,
    TableSums,
    approximations,
    deviation_of,
    smaller,
)
from ctgpu._kernels.indexing import at, fold, once, put
from ctgpu._support.numerics import Array

# Where χ² hardly varies, one of the guesses magnifies its rounding, so the kernels round it up.
_PEARSON_ROUNDING = 1e-4
# The most promising pairs that one call of an accelerator lists.
_MOST_LISTED = 2**16
_MARKS_PER_RUN = 32


class PairSums(NamedTuple):
    """Arrays are [left column, right column]."""

    cells: TableSums
    x: MarginSums
    y: MarginSums


def _added(sums: Any, terms: Any) -> Any:
    return jax.tree.map(jnp.add, sums, terms)


def _marks(sums: PairSums, n: Array, chords: Array, is_real: Array) -> Array:
    cells = sums.cells._replace(pearson=sums.cells.pearson * (1 + _PEARSON_ROUNDING))
    # USP needs four observations. A pair with fewer passes, so that the host deals with it.
    passes = n < 4
    for value, dof in approximations(cells, sums.x, sums.y, n):
        passes |= value >= reduce(smaller, (start + slope * dof for start, slope in chords.T))
    varies = (sums.x.differing > 0) & (sums.y.differing > 0)
    marks = jnp.where(varies, jnp.where(passes, PROMISING, SET_ASIDE), UNTESTABLE)
    return jnp.where(is_real, marks, SET_ASIDE).astype(jnp.int8)


def _is_real(extent: Extent, left: Array, right: Array) -> Array:
    """From places in the left band, and in the right band, to a mask [left, right]."""
    first_right = jnp.where(extent.is_one_band, left + 1, 0)
    first_right = jnp.where(left < extent.left_columns, first_right, extent.right_columns)
    return (right >= first_right[:, None]) & (right < extent.right_columns)


def _shared_bits(left: Array, right: Array) -> Array:
    """Count the shared bits [left column, right column] of two arrays [word, column]."""
    counts = (
        lax.population_count(one[:, None] & other) for one, other in zip(left, right, strict=True)
    )
    return reduce(jnp.add, counts).astype(jnp.int32)


def sieve_tiles(
    has_gaps: bool,
    marks: Array,
    left: TiledBitmaps,
    right: TiledBitmaps,
    extent: Extent,
    chords: Array,
) -> Array:
    """For a CPU: fill in marks [left tile, right tile, left column, right column], tile by tile.

    When a band is sieved against itself, the tiles below the diagonal are skipped.
    """
    shape, always = marks.shape[2:], left.tiles > 0
    height, width, side = left.levels, right.levels, MOST_LEVELS + 1

    def count_corners(one: Array, other: Array, corners: Array) -> Array:
        def count(number: Array, corners: Array) -> Array:
            i, j = jnp.divmod(number, width)
            down, across = one * height + i, other * width + j
            # In a column without gaps, the last bitmap has every row's bit set. Any other bitmap
            # shares all its bits with that bitmap, so the corner needs no counting.
            is_all_right = (j == width - 1) & ~right.has_gaps
            is_all_left = (i == height - 1) & ~left.has_gaps & ~is_all_right
            known = is_all_right * at(left.totals, down)[:, None] + is_all_left * at(
                right.totals, across
            )

            def add(step: Array, shared: Array) -> Array:
                words = (
                    at(left.words, down * left.steps + step),
                    at(right.words, across * left.steps + step),
                )
                return shared + _shared_bits(*once(lambda: words, always))

            shared = fold(jnp.where(is_all_right | is_all_left, 0, left.steps), add, known)
            return put(corners, shared[None], (i + 1) * side + j + 1)

        return fold(height * width, count, corners)

    def mark(corners: Array, is_real: Array) -> Array:
        def corner(i: Array, j: Array) -> Array:
            return at(corners, i * side + j)

        def cell(i: Array, j: Array) -> Array:
            return (corner(i + 1, j + 1) - corner(i + 1, j)) - (corner(i, j + 1) - corner(i, j))

        # Without gaps, the pairs of a column share its totals, and so the work on those totals.
        shared = slice(None) if has_gaps else slice(1)

        def row(i: Array) -> Array:
            return (corner(i + 1, width) - corner(i, width))[:, shared]

        def column(j: Array) -> Array:
            return (corner(height, j + 1) - corner(height, j))[shared]

        n = once(lambda: corner(height, width)[shared, shared], always)
        per_n = once(lambda: 1 / jnp.maximum(n, 1), always)

        def add_row(i: Array, sums: tuple[TableSums, MarginSums]) -> tuple[TableSums, MarginSums]:
            total = once(lambda: row(i), always)

            def add_cell(j: Array, cells: TableSums) -> TableSums:
                margins = total, column(j), n, per_n
                deviation = once(lambda: deviation_of(cell(i, j), *margins), always)
                return _added(cells, TableSums.of_cell(deviation, *margins))

            return fold(width, add_cell, sums[0]), _added(sums[1], MarginSums.of_level(total, n))

        def add_column(j: Array, sums: MarginSums) -> MarginSums:
            return _added(sums, MarginSums.of_level(column(j), n))

        zero = jnp.zeros(shape, chords.dtype)
        no_rows, no_columns = (MarginSums(*[side] * 4) for side in (zero[:, shared], zero[shared]))
        cells, x = fold(height, add_row, (TableSums(zero, zero, zero), no_rows))
        return _marks(PairSums(cells, x, fold(width, add_column, no_columns)), n, chords, is_real)

    def sieve_row(one: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.where(extent.is_one_band, one * shape[0] // shape[1], 0)

        def sieve_tile(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            corners, other = count_corners(one, first + number, state[1]), first + number
            down, across = (jnp.arange(length, dtype=jnp.int32) for length in shape)
            is_real = _is_real(extent, one * shape[0] + down, other * shape[1] + across)
            return put(
                state[0], mark(corners, is_real)[None], one * marks.shape[1] + other
            ), corners

        return fold(right.tiles - first, sieve_tile, state)

    state = marks.reshape(-1, *shape), jnp.zeros((side * side, *shape), chords.dtype)
    return fold(left.tiles, sieve_row, state)[0].reshape(marks.shape)


def sieve_product(
    _nothing: None, left: Array, right: Array, extent: Extent, chords: Array, skipped: Array
) -> tuple[Array, Array, Array]:
    """For an accelerator: count bitmaps [level, column, byte] by a matrix product, which is exact.

    Return the flat places of the promising pairs after the first `skipped`, the number of all
    promising pairs, and the number of untestable pairs.
    """
    levels, width, _ = left.shape
    down, across = (
        jnp.unpackbits(band, axis=2).astype(jnp.int8).reshape(levels * width, -1)
        for band in (left, right)
    )
    shared = jnp.matmul(down, across.T, preferred_element_type=jnp.int32)
    sums, n = _sums_of(shared.reshape(levels, width, levels, width), chords.dtype)
    places = jnp.arange(width, dtype=jnp.int32)
    marks = lax.optimization_barrier(_marks(sums, n, chords, _is_real(extent, places, places)))
    return *_listed(marks == PROMISING, skipped), (marks == UNTESTABLE).sum(dtype=jnp.int32)


def _sums_of(corners: Array, dtype: Any) -> tuple[PairSums, Array]:
    """From corners [row, left column, column, right column] to the sums of all tables, and n."""
    levels = len(corners)

    def between(corners: Array) -> list[Array]:
        """The differences of neighbours along the middle axis of three."""
        ends = [0, *(corners[:, j].astype(dtype) for j in range(levels))]
        return [after - before for before, after in pairwise(ends)]

    columns, n = between(corners[-1]), corners[-1, :, -1].astype(dtype)
    per_n = 1 / jnp.maximum(n, 1)

    def add_row(i: Array, sums: tuple[TableSums, MarginSums]) -> tuple[TableSums, MarginSums]:
        in_row = at(corners, i) - jnp.where(i > 0, at(corners, jnp.maximum(i - 1, 0)), 0)
        cells, row = sums[0], in_row[:, -1].astype(dtype)
        for count, column in zip(between(in_row), columns, strict=True):
            margins = row, column, n, per_n
            cells = _added(cells, TableSums.of_cell(deviation_of(count, *margins), *margins))
        return cells, _added(sums[1], MarginSums.of_level(row, n))

    zero = jnp.zeros_like(n)
    nothing = TableSums(zero, zero, zero), MarginSums(zero, zero, zero, zero)
    # One launch could take all rows, but compiling it would take long for many levels.
    cells, x = lax.fori_loop(0, levels, add_row, nothing, unroll=levels <= 3)
    y = reduce(_added, (MarginSums.of_level(column, n) for column in columns))
    return PairSums(cells, x, y), n


def _listed(mask: Array, skipped: Array) -> tuple[Array, Array]:
    """Return the flat places of a mask's true entries after the first `skipped`, and their count.

    `jnp.nonzero` would make a running total of every entry, and then scatter every entry.
    """
    runs = mask.reshape(-1, min(_MARKS_PER_RUN, mask.size))
    ends = runs.sum(axis=1, dtype=jnp.int32).cumsum(dtype=jnp.int32)
    ranks = skipped + jnp.arange(min(_MOST_LISTED, mask.size), dtype=jnp.int32)
    run = jnp.searchsorted(ends, ranks, "right", method="scan_unrolled").astype(jnp.int32)
    later_in_run = at(ends, run) - ranks
    from_the_end = lax.cumsum(at(runs, run).astype(jnp.int32), axis=1, reverse=True)
    place_in_run = (from_the_end >= later_in_run[:, None]).sum(axis=1, dtype=jnp.int32) - 1
    return run * runs.shape[1] + place_in_run, ends[-1]
