"""The margins of each stratum, which cost much less than its table where strata are many.

Only strata of at least two observations are in use.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctgpu._counting.keys import PairRows
from ctgpu._support.keys import group_by
from ctgpu._support.numerics import reciprocal
from ctgpu._support.threads import on_threads
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import shape_keys

# With up to this many cells for each row of data, it is quicker to count the cells of all strata.
_CELLS_PER_ROW = 2
# Smaller blocks of pairs would keep threads waiting for the interpreter's lock.
_ENTRIES_AT_ONCE = 2**19


class StratumMargins(NamedTuple):
    """Pairs of one shape. A stratum that is not in use has margins of 0."""

    x: np.ndarray  # [pair, stratum, level]
    y: np.ndarray
    sizes: np.ndarray  # [pair, stratum]
    per_other: np.ndarray  # [pair, stratum]: 1 over the size without one observation
    table: np.ndarray  # [pair, x, y]: of the strata in use together
    own_products: np.ndarray  # [pair, x, y]: each row's product with itself, times `per_other`
    observations: np.ndarray  # [pair]: including those of the strata that are not in use

    def products(self, factors: np.ndarray) -> np.ndarray:
        """Sum the outer products of the strata's margins, times `factors`. Return [pair, x, y]."""
        return (self.x * factors[..., None]).mT @ self.y

    def reproduced(self) -> np.ndarray:
        """The table that the strata alone would give.

        It leaves out each row's product with itself, or thin strata would absorb a real link.
        """
        return self.products(self.per_other) - self.own_products


# Takes the places of some pairs, their margins, and the margins of the same rows without controls.
Measure: TypeAlias = Callable[[np.ndarray, StratumMargins, StratumMargins], Any]
# Takes the places of some pairs and the sizes [pair, stratum] of their strata, and marks pairs.
Filter: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def measure_margins(
    codes: Codes,
    levels: np.ndarray,
    pairs: np.ndarray,
    controls: np.ndarray,
    measure: Measure,
    is_wanted: Filter | None,
) -> list[tuple[np.ndarray, Any]]:
    """Return the places of each block of pairs, and what `measure` makes of the block."""

    def of_block(ids: np.ndarray) -> tuple[np.ndarray, Any] | None:
        rows = PairRows.of(codes, levels, pairs[ids], controls[ids])
        if not _has_few_cells(rows):
            sizes = rows.sums([rows.strata], [rows.stratum_count])
            if is_wanted:
                if not len(wanted := np.flatnonzero(is_wanted(ids, _in_use(rows, sizes)[0]))):
                    return None
                ids, rows, sizes = ids[wanted], rows.take(wanted), sizes[wanted]
            rows = rows.with_strata_among(sizes > 0)
        margins = _margins_of(rows)
        return ids, measure(ids, margins, _without_controls(rows, margins, codes.strata))

    threads = None if len(pairs) * codes.values.shape[1] > 2 * _ENTRIES_AT_ONCE else 1
    blocks = on_threads(of_block, _blocks(codes, levels, pairs, controls), threads)
    return [measured for _, measured in blocks if measured]


def _blocks(
    codes: Codes, levels: np.ndarray, pairs: np.ndarray, controls: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield blocks of pairs that have one shape and similar numbers of strata."""
    rows, shapes = codes.values.shape[1], levels[pairs]
    given = 1 if codes.strata is None else codes.strata.max() + 1
    strata = given * np.where(controls < 0, 1.0, levels[controls]).prod(axis=1)
    entries = np.maximum(strata.clip(max=rows) * shapes.max(axis=1), shapes.prod(axis=1))
    for ids in group_by(shape_keys(shapes)):
        ids = ids[np.argsort(strata[ids], kind="stable")]
        for places in group_by(entries[ids].clip(min=rows).cumsum() // _ENTRIES_AT_ONCE):
            yield ids[places]


def _survey_weights(rows: PairRows) -> np.ndarray | None:
    """A survey's row is one weighted observation. A row with a count is many of weight 1."""
    return rows.weights if rows.weights is not None and rows.weights.dtype.kind == "f" else None


def _has_few_cells(rows: PairRows) -> bool:
    cells = rows.stratum_count * rows.shape[0] * rows.shape[1]
    return cells <= _CELLS_PER_ROW * rows.x.shape[1] and _survey_weights(rows) is None


def _margins_of(rows: PairRows) -> StratumMargins:
    (height, width), strata, cells = rows.shape, rows.stratum_count, None
    if _has_few_cells(rows):
        cells = rows.sums([rows.strata, rows.x, rows.y], [strata, height, width])
        cells = cells.reshape(len(cells), strata, -1).astype(float)
        # NumPy sums over a short axis far more slowly than it multiplies matrices.
        x = cells @ np.eye(height).repeat(width, axis=0)
        y = cells @ np.tile(np.eye(width), (height, 1))
    else:
        x = rows.sums([rows.strata, rows.x], [strata, height]).astype(float)
        y = rows.sums([rows.strata, rows.y], [strata, width]).astype(float)
    all_sizes = x @ np.ones(height)
    sizes, per_other = _in_use(rows, all_sizes)
    x[sizes == 0] = y[sizes == 0] = 0
    if cells is not None:
        pooled = np.stack([sizes > 0, per_other], axis=1) @ cells
        table, own_products = pooled.swapaxes(0, 1).reshape(2, -1, height, width)
    else:
        of_rows, weights = rows.of_strata(per_other), _survey_weights(rows)
        used, axes = replace(rows, is_counted=rows.is_counted & (of_rows > 0)), [rows.x, rows.y]
        table = used.sums(axes, [height, width]).astype(float)
        own_products = used.sums(
            axes, [height, width], of_rows if weights is None else of_rows * weights
        )
    return StratumMargins(x, y, sizes, per_other, table, own_products, all_sizes.sum(axis=1))


def _in_use(rows: PairRows, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `sizes` and `per_other` of `StratumMargins`."""
    others = sizes - 1.0
    if (weights := _survey_weights(rows)) is not None:
        squares = rows.sums([rows.strata], [rows.stratum_count], weights)
        others = sizes - squares * reciprocal(sizes)
    is_used = others > 1e-9 * sizes
    return sizes * is_used, reciprocal(others * is_used)


def _without_controls(
    rows: PairRows, margins: StratumMargins, given: np.ndarray | None
) -> StratumMargins:
    """The margins of the rows that are in use, within the `given` strata alone."""
    if given is not None:
        is_used = rows.is_counted & rows.of_strata(margins.sizes > 0)
        strata = np.broadcast_to(given, is_used.shape)
        return _margins_of(replace(rows, strata=strata, is_counted=is_used))
    table = margins.table
    x, y = np.einsum("pxy->px", table), np.einsum("pxy->py", table)
    sizes = x.sum(axis=1, keepdims=True)
    per_other = reciprocal(sizes - 1)
    own_products = table * per_other[..., None]
    return StratumMargins(
        x[:, None], y[:, None], sizes, per_other, table, own_products, sizes[:, 0]
    )
