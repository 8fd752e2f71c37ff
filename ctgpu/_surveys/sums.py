"""Add up the weights in a pair's cells, group by group."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.records import joined
from ctgpu._surveys.design import Design, SampledRows

# A sparse matrix pays once a dense one would have so many entries for each row.
_ENTRIES_PER_ROW = 4


class WeightedTable(NamedTuple):
    counts: np.ndarray  # [x, y]: weighted, and scaled to add up to the rows
    rows: np.ndarray  # [x, y]
    effective_n: float  # Kish's: the rows of equal weight that would be as precise


class CellSums(NamedTuple):
    """For one pair. Cells are in reading order, with every level in its place."""

    shape: tuple[int, int]
    weights: Any  # [group, cell], dense or sparse
    rows: np.ndarray  # [cell]
    squares: np.ndarray  # [cell]
    inflated_squares: np.ndarray  # [cell]: 0 if there are clusters
    fourth_powers: float  # of all the pair's rows

    def added(self, other: "CellSums") -> "CellSums":
        return CellSums(self.shape, *(a + b for a, b in zip(self[1:], other[1:], strict=True)))

    def margins_by_group(self) -> list[Any]:
        """The weights [group, level] of x, and those of y."""
        from scipy import sparse

        if not sparse.issparse(self.weights):
            by_cell = self.weights.reshape(-1, *self.shape)
            return [by_cell.sum(axis=2), by_cell.sum(axis=1)]
        cells = np.arange(len(self.rows))
        return [
            self.weights @ sparse.csr_array((np.ones(len(cells)), (cells, levels)))
            for levels in np.divmod(cells, self.shape[1])
        ]

    def table(self) -> WeightedTable:
        weights, rows = self.weights.sum(axis=0).reshape(self.shape), self.rows.reshape(self.shape)
        if not rows.any():
            return WeightedTable(weights, rows, 0)
        total = weights.sum()
        return WeightedTable(weights / total * rows.sum(), rows, total**2 / self.squares.sum())


def cell_sums(rows: SampledRows, ends: np.ndarray, levels: np.ndarray, design: Design) -> CellSums:
    """For the columns `ends`, where all columns have these numbers of `levels`."""
    from scipy import sparse

    (x, y), (height, width) = rows.codes[ends], levels[ends].clip(min=1).tolist()
    size, groups = height * width, len(design.strata)
    cells = x.astype(np.intp) * width + y
    # Rows that lack a value go to a spare cell at the end.
    cells[(x | y) < 0] = size

    def by_cell(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(cells, terms, size + 1)[:size]

    if groups * size <= _ENTRIES_PER_ROW * len(cells):
        weights = np.bincount(rows.groups * (size + 1) + cells, rows.weights, groups * (size + 1))
        weights = weights.reshape(groups, size + 1)
    else:
        weights = sparse.csr_array((rows.weights, (rows.groups, cells)), (groups, size + 1))
    inflated = np.zeros(size) if design.has_clusters else by_cell(rows.inflated_squares)
    fourth_powers = float(rows.fourth_powers.sum(where=cells < size))
    by_rows = by_cell(None), by_cell(rows.squares), inflated, fourth_powers
    return CellSums((height, width), weights[:, :size], *by_rows)


@dataclass(frozen=True)
class Sample:
    """A sample's rows, in memory or else read anew for each list of pairs."""

    design: Design
    levels: np.ndarray  # [column]
    batches: Callable[[], Iterable[SampledRows]]
    held: SampledRows | None = None

    def in_memory(self) -> "Sample":
        return replace(self, held=joined(list(self.batches()), axis=-1))

    def sums(self, pairs: np.ndarray) -> Iterator[CellSums]:
        """For columns [pair, 2]."""

        def of_batch(rows: SampledRows) -> Iterator[CellSums]:
            return (cell_sums(rows, ends, self.levels, self.design) for ends in pairs)

        def add(totals: Iterable[CellSums], more: Iterable[CellSums]) -> Iterator[CellSums]:
            return iter(list(map(CellSums.added, totals, more)))

        if self.held is not None or not len(pairs):
            return of_batch(self.held) if self.held else iter([])
        return reduce(add, map(of_batch, self.batches()))

    def tables(self, pairs: np.ndarray) -> Iterator[WeightedTable]:
        return map(CellSums.table, self.sums(pairs))
