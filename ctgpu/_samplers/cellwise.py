"""Samplers that fill a table cell by cell, at a cost that does not grow with n.

All samplers of null tables share one signature. They overwrite the top-left `shape` of `out`:

    streams [draw], rows [row], columns [column], shape, out [row, column, draw] -> out

Margins come smallest first, so that the widest cell is the remainder, then zeros as padding.
`shape` may be larger than the table, and the draws do not depend on it. An `out` of 16-bit
integers promises that n is at most `SMALL_N`.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from ctgpu._samplers import laws
from ctgpu._samplers.counts import draw_count
from ctgpu._samplers.indexing import Shape, at, fold, fold_cells, put
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream

Sampler: TypeAlias = Callable[[Array, Array, Array, Shape, Array], Array]


def _draw_cell(streams: Array, i: Array, j: Array, law: laws.Law, out: Array) -> Array:
    return draw_count(substream(streams, (i << 32) + j), law, small=out.dtype == jnp.uint16)


def both_fixed(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """Permutation tables by conditional hypergeometric draws (Patefield 1981)."""
    last_row, last_column = shape[0] - 1, shape[1] - 1
    ones = jnp.ones(streams.shape)
    from_row = _suffix_sums(rows) + rows

    def fill_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def fill_cell(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            out, column_left, row_left, pool = state
            available = at(column_left, j)
            count = _draw_cell(streams, i, j, laws.hypergeometric(row_left, available, pool), out)
            column_left = put(column_left, available - count, j)
            return put(out, count, i, j), column_left, row_left - count, pool - available

        start: tuple[Array, ...] = (*state, at(rows, i) * ones, at(from_row, i) * ones)
        out, column_left, rest, _ = fold(last_column, fill_cell, start)
        column_left = put(column_left, at(column_left, last_column) - rest, last_column)
        return put(out, rest, i, last_column), column_left

    out, column_left = fold(last_row, fill_row, (out, columns[:, None] * ones))
    return put(out, column_left, last_row)


def rows_fixed(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """Each row multinomial, with its own total and the pooled column shares."""
    later = _suffix_sums(columns)

    def law(i: Array, j: Array, left: Array) -> tuple[laws.Law, Array]:
        left = jnp.where(j == 0, at(rows, i), left)
        return laws.binomial(left, at(columns, j), at(later, j)), left

    return _fill(streams, shape, out, 0.0, law)


def total_fixed(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """One multinomial, with the products of the margins as weights."""
    n, later_rows, later_columns = rows.sum(), _suffix_sums(rows), _suffix_sums(columns)

    def law(i: Array, j: Array, left: Array) -> tuple[laws.Law, Array]:
        later = at(rows, i) * at(later_columns, j) + at(later_rows, i) * n
        return laws.binomial(left, at(rows, i) * at(columns, j), later), left

    return _fill(streams, shape, out, n, law)


def none_fixed(streams: Array, rows: Array, columns: Array, shape: Shape, out: Array) -> Array:
    """Independent Poisson cells with the expected counts as means."""
    n = jnp.maximum(rows.sum(), 1)

    def law(i: Array, j: Array, left: Array) -> tuple[laws.Law, Array]:
        return laws.poisson(at(rows, i) * at(columns, j) / n), left

    return _fill(streams, shape, out, 0.0, law)


def multinomial(streams: Array, n: Array, weights: Array, shape: Shape, out: Array) -> Array:
    """Tables of n observations from any cell weights [row, column], for power studies."""
    later = _suffix_sums(weights.ravel()).reshape(weights.shape)

    def law(i: Array, j: Array, left: Array) -> tuple[laws.Law, Array]:
        return laws.binomial(left, at(weights, i, j), at(later, i, j)), left

    return _fill(streams, shape, out, n, law)


def _suffix_sums(values: Array) -> Array:
    """The sum of the entries after each one."""
    return lax.cumsum(jnp.append(values[1:], 0), reverse=True)


def _fill(
    streams: Array,
    shape: Shape,
    out: Array,
    trials: Array,
    law_of_cell: Callable[[Array, Array, Array], tuple[laws.Law, Array]],
) -> Array:
    """Draw each cell from a law that may depend on how many trials are left."""

    def fill_cell(i: Array, j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        out, left = state
        law, left = law_of_cell(i, j, left)
        count = _draw_cell(streams, i, j, law, out)
        return put(out, count, i, j), left - count

    return fold_cells(shape, fill_cell, (out, trials * jnp.ones(streams.shape)))[0]


# Fixed columns are fixed rows of the transposed table.
BY_DESIGN: dict[str, Sampler] = {
    "both": both_fixed,
    "rows": rows_fixed,
    "total": total_fixed,
    "none": none_fixed,
}
