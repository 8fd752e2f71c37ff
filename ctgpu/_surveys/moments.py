"""All that the tests need to know of a pair's rows, for many tables side by side."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._support.records import mapped
from ctgpu._surveys.covariance import (
    MOST_DENSE_CELLS,
    Covariance,
    DenseCovariance,
    SparseCovariance,
    covariance_of,
    written_out,
)
from ctgpu._surveys.guard import PairsOfRows, SideSums, pairs_of_rows, side_sums
from ctgpu._surveys.sums import CellSums, Design, shares_within

# With strata, a covariance is always a dense matrix, which limits the size of a table.
MOST_CELLS_WITH_STRATA = 2500
_ENTRIES_AT_ONCE = 2**22


class Moments(NamedTuple):
    """Arrays start with an axis of tables, which have one shape. Tables are in units of weight."""

    weights: np.ndarray  # [x, y]
    expected: np.ndarray  # [x, y]: under independence within the strata
    baseline: np.ndarray  # [x, y]: as `expected`, but within the given strata alone
    design_dof: np.ndarray  # clusters less strata, among those with any of the table's rows
    cluster_squares: np.ndarray  # Σ of the clusters' squared weights, or 0 without clusters
    level_squares: tuple[np.ndarray, ...]  # [level]: the same within each level of x, and of y
    sides: tuple[SideSums, ...]
    pairs: PairsOfRows


def moments_of(tables: Iterable[CellSums], design: Design) -> tuple[Moments, Covariance]:
    """Return the tables' moments and covariance. A large table must come alone.

    With strata, the covariance is that of the departures. Without strata, it is that of the cells,
    which gives the same traces once a form is centred.
    """
    moments, matrices = [], []
    for sums in tables:
        moments.append(_moments(sums, design))
        height, width = sums.cells.shape
        if sums.cells.strata > 1 and height * width <= MOST_CELLS_WITH_STRATA:
            matrices.append(covariance_of(sums, design, _departures(sums, moments[-1])))
        elif height * width <= MOST_DENSE_CELLS:
            matrices.append(written_out(sums, design))
    stacked = mapped(_stacked, *moments)
    if matrices:
        return stacked, DenseCovariance(np.array(matrices))
    return stacked, SparseCovariance.of(sums, design)


def _moments(sums: CellSums, design: Design) -> Moments:
    cells, sides = sums.cells, tuple(side_sums(sums, design))
    x, y = (side.weights for side in sides)
    expected = baseline = _expected(x, y)
    if cells.strata > 1:
        firsts = np.unique(cells.given, return_index=True)[1]
        baseline = _expected(np.add.reduceat(x, firsts), np.add.reduceat(y, firsts))
    group_weights = sums.group_weights.sum(axis=1)
    by_level = (sums.weights @ has_level for has_level in cells.indicators)
    return Moments(
        weights=cells.pooled(sums.totals),
        expected=expected,
        baseline=baseline,
        design_dof=np.array(design.dof_of(group_weights, int(sums.rows.sum()))),
        cluster_squares=design.has_clusters * group_weights @ group_weights,
        level_squares=tuple(design.has_clusters * np.einsum("gl,gl->l", t, t) for t in by_level),
        sides=sides,
        pairs=pairs_of_rows(sums, design),
    )


def _expected(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the weights [x, y] expected under independence, from margins [stratum, level]."""
    return (x * reciprocal(x.sum(axis=1, keepdims=True))).T @ y


def _departures(sums: CellSums, moments: Moments) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of cells, each with the values a b′ minus their mean [cell, pooled cell].

    `guard.py` defines a and b.
    """
    cells = sums.cells
    a, b = (
        has_level - shares_within(side.weights)[cells.stratum]
        for has_level, side in zip(cells.indicators, moments.sides, strict=True)
    )
    mean = (moments.weights - moments.expected) / moments.weights.sum()
    step = max(_ENTRIES_AT_ONCE // (a.shape[1] * b.shape[1]), 1)
    for first in range(0, len(a), step):
        run = slice(first, first + step)
        yield run, (a[run, :, None] * b[run, None] - mean).reshape(len(a[run]), -1)


def _stacked(*of_tables: Any) -> np.ndarray:
    """Stack one field of all tables. A table with fewer strata is padded with empty strata."""
    if not np.ndim(first := of_tables[0]):
        return np.array(of_tables)
    stacked = np.zeros((len(of_tables), max(map(len, of_tables)), *first.shape[1:]))
    for table, values in zip(stacked, of_tables, strict=True):
        table[: len(values)] = values
    return stacked
