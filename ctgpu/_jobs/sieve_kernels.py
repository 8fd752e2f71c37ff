"""The kernels of the sieve: count two bands of columns against each other, and mark each pair.

A column is stored as a bitmap for each level. A row's bit is set if the row has that level or an
earlier level. So the bits that two bitmaps share are a *corner* of the pair's table: the sum of the
cells above and to the left. The last bitmaps give the margins. No table leaves the device.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._jobs.sieve_driver import PROMISING, SET_ASIDE, UNTESTABLE, TiledBitmaps
from ctgpu._jobs.sieve_guesses import MOST_LEVELS, MarginSums, TableSums, approximations
from ctgpu._kernels.indexing import at, fold, once, put
from ctgpu._support.numerics import Array


class PairSums(NamedTuple):
    """Arrays are [left column, right column]."""

    cells: TableSums
    x: MarginSums
    y: MarginSums


def _shared_bits(left: Array, right: Array) -> Array:
    """Count the shared bits [left column, right column] of two arrays [word, column]."""
    counts = (
        lax.population_count(one[:, None] & other) for one, other in zip(left, right, strict=True)
    )
    return reduce(jnp.add, counts).astype(jnp.int32)


def _added(sums: Any, terms: Any) -> Any:
    return jax.tree.map(jnp.add, sums, terms)


def _marks(sums: PairSums, n: Array, chords: Array) -> Array:
    # USP needs four observations. A pair with fewer passes the sieve, so that the host deals with
    # it.
    passes = n < 4
    for value, dof in approximations(*sums, n):
        passes |= value >= reduce(jnp.minimum, (start + slope * dof for start, slope in chords.T))
    varies = (sums.x.differing > 0) & (sums.y.differing > 0)
    return jnp.where(varies, jnp.where(passes, PROMISING, SET_ASIDE), UNTESTABLE).astype(jnp.int8)


def sieve_tiles(
    marks: Array, left: TiledBitmaps, right: TiledBitmaps, is_one_band: Array, chords: Array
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

    def mark(corners: Array) -> Array:
        def corner(i: Array, j: Array) -> Array:
            return at(corners, i * side + j)

        def row(i: Array) -> Array:
            return (corner(i + 1, width) - corner(i, width)).astype(float)

        def column(j: Array) -> Array:
            return (corner(height, j + 1) - corner(height, j)).astype(float)

        n, zero = once(lambda: corner(height, width).astype(float), always), jnp.zeros(shape)
        per_n = once(lambda: 1 / jnp.maximum(n, 1), always)

        def add_cell(number: Array, sums: TableSums) -> TableSums:
            i, j = jnp.divmod(number, width)
            count = (corner(i + 1, j + 1) - corner(i + 1, j)) - (corner(i, j + 1) - corner(i, j))
            return _added(sums, TableSums.of_cell(count.astype(float), row(i), column(j), n, per_n))

        def of_side(levels: Array, total: Callable[[Array], Array]) -> MarginSums:
            def add_level(level: Array, sums: MarginSums) -> MarginSums:
                return _added(sums, MarginSums.of_level(total(level), n))

            return fold(levels, add_level, MarginSums(zero, zero, zero, zero))

        cells = fold(height * width, add_cell, TableSums(zero, zero, zero))
        return _marks(PairSums(cells, of_side(height, row), of_side(width, column)), n, chords)

    def sieve_row(one: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.where(is_one_band, one * shape[0] // shape[1], 0)

        def sieve_tile(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            corners, other = count_corners(one, first + number, state[1]), first + number
            return put(state[0], mark(corners)[None], one * marks.shape[1] + other), corners

        return fold(right.tiles - first, sieve_tile, state)

    state = marks.reshape(-1, *shape), jnp.zeros((side * side, *shape), jnp.int32)
    return fold(left.tiles, sieve_row, state)[0].reshape(marks.shape)


def add_shared_bits(_nothing: None, so_far: Array, left: Array, right: Array) -> Array:
    """For an accelerator: add some words [word, column] to one corner of all pairs of two bands."""
    return so_far + _shared_bits(left, right)


class Around(NamedTuple):
    """The corners that give one cell in the tables of all pairs of columns.

    Each tuple holds the corner before the cell and the corner after it.
    """

    above: tuple[Array, Array]
    below: tuple[Array, Array]
    row_ends: tuple[Array, Array]
    column_ends: tuple[Array, Array]
    n: Array


def add_cell(
    buffers: tuple[PairSums, Array], around: Around, i: Array, j: Array, chords: Array
) -> tuple[PairSums, Array]:
    """For an accelerator: add cell (i, j) to the sums. The marks are valid after the last cell."""
    above, below, row, column = (after - before for before, after in around[:4])
    count, row, column, n = (
        whole.astype(float) for whole in (below - above, row, column, around.n)
    )
    terms = PairSums(
        TableSums.of_cell(count, row, column, n, 1 / jnp.maximum(n, 1)),
        MarginSums.of_level(row * (j == 0), n),
        MarginSums.of_level(column * (i == 0), n),
    )
    sums = _added(jax.tree.map(lambda old: jnp.where(i + j > 0, old, 0), buffers[0]), terms)
    return sums, _marks(sums, n, chords)
