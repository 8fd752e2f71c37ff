"""Add up the weights in a pair's cells, group by group."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, opens
from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.design import Design, SampledRows

# Use a sparse matrix if a dense matrix would have more entries than this for each row of data.
_ENTRIES_PER_ROW = 4


@dataclass(frozen=True)
class Cells:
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

    cells: Cells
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
            cells, places = (
                Cells(cells.shape, is_first.cumsum() - 1, *levels_of_cells, cells.given),
                numbered,
            )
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
def _all_cells(height: int, width: int) -> Cells:
    x, y = np.divmod(np.arange(height * width), width)
    return Cells((height, width), np.zeros_like(x), x, y, np.zeros(1, int))
