"""How a sample was drawn, and the sums of its weights in a pair's cells, group by group."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, opens
from ctgpu._support.numerics import reciprocal
from ctgpu._tables.codes import Codes

# Use a sparse matrix if a dense matrix would have more entries than this for each row of data.
_ENTRIES_PER_ROW = 4


@dataclass(frozen=True)
class Design:
    """A sample's clusters and strata.

    Rows are added up by *group*. A row's group is its cluster or, in a design without clusters, its
    sampling stratum.
    """

    strata: np.ndarray  # [group]: the sampling strata, which are not those of `given`
    clusters: np.ndarray  # [stratum]: the number of clusters
    has_clusters: bool
    rows: int

    def dof_of(self, group_weights: np.ndarray, rows: int) -> int:
        """Return the degrees of freedom of a subset of rows: clusters minus strata.

        As in R, only clusters and strata with rows in the subset count.
        """
        has_rows = group_weights > 0
        clusters = np.count_nonzero(has_rows) if self.has_clusters else rows
        return int(clusters - np.count_nonzero(np.bincount(self.strata[has_rows])))

    @cached_property
    def centring(self) -> np.ndarray:
        """1 / (m − 1) for a stratum of m clusters, or 0 (no centring) if m is 1."""
        return reciprocal(self.clusters - 1)

    @cached_property
    def inflation(self) -> np.ndarray:
        """m / (m − 1) for each group, or 1 for a single cluster."""
        return 1 + self.centring[self.strata]

    def by_stratum(self, of_groups: Any) -> Any:
        """Add up values [group, ...], which may be sparse."""
        if isinstance(of_groups, np.ndarray):
            return np.add.reduceat(of_groups, self._first_groups)
        return self._membership @ of_groups

    @cached_property
    def _first_groups(self) -> np.ndarray:
        return np.searchsorted(self.strata, np.arange(len(self.clusters)))

    @cached_property
    def _membership(self) -> Any:
        from scipy import sparse

        groups = np.arange(len(self.strata))
        return sparse.csr_array((np.ones(len(groups)), (self.strata, groups)))

    def summable(self, values: np.ndarray, least_units: int = 1) -> np.ndarray:
        """Round values of at most 2, so that sums over rows are exact in any order."""
        unit = 2.0 ** (self.rows.bit_length() - 52)
        return np.rint(values / unit).clip(min=least_units) * unit


@dataclass(frozen=True)
class SampledRows:
    """Arrays are [row]. The weights and their powers are rounded by `Design.summable`."""

    codes: np.ndarray  # [column, row]: from 0, with −1 for a missing value
    given: np.ndarray | None  # as the `strata` of `Codes`
    groups: np.ndarray
    weights: np.ndarray  # as shares of the largest
    squares: np.ndarray
    inflated_squares: np.ndarray
    higher_powers: np.ndarray  # [2, row]: the third and the fourth

    @classmethod
    def of(cls, codes: Codes, design: Design) -> "SampledRows":
        weights, groups = codes.weights, codes.groups
        assert weights is not None and groups is not None
        terms = weights, weights**2, weights**2 * design.inflation[groups]
        # The higher powers may round to 0. Rounding them up would make light rows look heavy.
        higher = design.summable(np.array([weights**3, weights**4]), least_units=0)
        weights, squares, inflated = map(design.summable, terms)
        return cls(codes.values, codes.strata, groups, weights, squares, inflated, higher)


@dataclass(frozen=True)
class CellIndex:
    """Where a pair's cells lie, in reading order. Arrays are [cell].

    Here a stratum is a combination of levels of the given columns and the controls. With several
    strata, only the occupied cells are listed. With one stratum, every cell is listed.
    """

    shape: tuple[int, int]
    stratum: np.ndarray
    x: np.ndarray
    y: np.ndarray
    given: np.ndarray  # [stratum]: the number of its combination of given levels

    @property
    def strata(self) -> int:
        return len(self.given)

    @cached_property
    def pooled_places(self) -> np.ndarray:
        return self.x * self.shape[1] + self.y

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """From values [cell] to their sums [x, y]."""
        height, width = self.shape
        return np.bincount(self.pooled_places, values, height * width).reshape(self.shape)

    def of_strata(self, values: Any) -> Any:
        """From values [any, cell], which may be sparse, to their sums [any, stratum]."""
        from scipy import sparse

        if self.strata == 1:
            return (values @ np.ones(len(self.x)))[:, None]
        if isinstance(values, np.ndarray):
            return np.add.reduceat(values, np.flatnonzero(opens(self.stratum)), axis=1)
        cells = np.arange(len(self.x))
        return values @ sparse.csr_array((np.ones(len(cells)), (cells, self.stratum)))

    def by_stratum(self, values: np.ndarray) -> np.ndarray:
        """From values [cell] to [stratum, x, y]."""
        tables = np.zeros((self.strata, *self.shape))
        tables[self.stratum, self.x, self.y] = values
        return tables

    def margins(self, values: np.ndarray) -> list[np.ndarray]:
        """From values [cell] to their sums [stratum, level], for x and for y."""
        return [
            np.bincount(keys, values, self.strata * size).reshape(-1, size)
            for keys, size in zip(self._margin_places, self.shape, strict=True)
        ]

    @cached_property
    def indicators(self) -> list[np.ndarray]:
        """Whether a cell has a level [cell, level], for x and for y."""
        return [np.eye(self.shape[0])[self.x], np.eye(self.shape[1])[self.y]]

    @cached_property
    def _margin_places(self) -> list[np.ndarray]:
        return [self.stratum * self.shape[0] + self.x, self.stratum * self.shape[1] + self.y]


class CellSums(NamedTuple):
    """The sums for one pair. Arrays with an axis of groups may be dense or sparse."""

    cells: CellIndex
    weights: Any  # [group, cell]
    rows: np.ndarray  # [cell]
    squares: np.ndarray  # [cell]
    inflated_squares: np.ndarray  # [cell]: 0 if there are clusters
    group_weights: Any  # [group, stratum]
    group_squares: Any  # [group, stratum]
    higher_powers: np.ndarray  # [2, stratum]

    def added(self, other: "CellSums") -> "CellSums":
        """Add the sums of another batch of rows. Neither may have strata."""
        sums: Any = map(operator.add, self[1:], other[1:])
        return CellSums(self.cells, *sums)

    @property
    def totals(self) -> np.ndarray:
        """The weight of each cell."""
        return np.ones(self.weights.shape[0]) @ self.weights


def shares_within(totals: np.ndarray) -> np.ndarray:
    """Divide totals by their sum along the last axis."""
    return totals * reciprocal(totals.sum(axis=-1, keepdims=True))


def cell_sums(
    rows: SampledRows, ends: np.ndarray, controls: np.ndarray, levels: np.ndarray, design: Design
) -> CellSums:
    """Sum the pair of columns `ends` within `controls`.

    `levels` has every column's number of levels.
    """
    (x, y), (height, width) = rows.codes[ends], levels[ends].clip(min=1).tolist()
    is_used = np.bitwise_or.reduce(rows.codes[[*ends, *controls]]) >= 0
    used = slice(None) if is_used.all() else np.flatnonzero(is_used)
    places, cells = x[used].astype(np.intp) * width + y[used], _all_cells(height, width)
    if len(places) and (rows.given is not None or len(controls)):
        given = np.zeros(len(places), int) if rows.given is None else rows.given[used]
        occupied, numbered = distinct_combinations(given, *rows.codes[controls][:, used], places)
        is_first = opens(*occupied[:-1])
        cells = replace(cells, given=occupied[0][is_first])
        if cells.strata > 1:
            levels_of_cells = np.divmod(occupied[-1], width)
            cells = CellIndex(cells.shape, is_first.cumsum() - 1, *levels_of_cells, cells.given)
            places = numbered
    shape = len(design.strata), len(cells.x)
    keys = rows.groups[used] * shape[1] + places

    def by_cell(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, terms, shape[1])

    def by_group(terms: np.ndarray) -> Any:
        from scipy import sparse

        if shape[0] * shape[1] > _ENTRIES_PER_ROW * len(x):
            return sparse.csr_array((terms, (rows.groups[used], places)), shape)
        return np.bincount(keys, terms, shape[0] * shape[1]).reshape(shape)

    weights, squares = by_group(rows.weights[used]), by_group(rows.squares[used])
    inflated = np.zeros(shape[1]) if design.has_clusters else by_cell(rows.inflated_squares[used])
    higher_powers = np.array([by_cell(power[used]) for power in rows.higher_powers])
    of_strata = map(cells.of_strata, (weights, squares, higher_powers))
    return CellSums(cells, weights, by_cell(None), squares.sum(axis=0), inflated, *of_strata)


@lru_cache(64)
def _all_cells(height: int, width: int) -> CellIndex:
    x, y = np.divmod(np.arange(height * width), width)
    return CellIndex((height, width), np.zeros_like(x), x, y, np.zeros(1, int))
