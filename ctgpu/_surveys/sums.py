"""Add up the weights in a pair's cells, group by group."""

import operator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._surveys.design import Design, SampledRows

# A sparse matrix pays once a dense one would have so many entries for each row.
_ENTRIES_PER_ROW = 4
# NumPy sums over a short axis far more slowly than it multiplies matrices.
_MOST_CELLS_BY_PRODUCT = 256


class CellSums(NamedTuple):
    """For one pair. Cells are in reading order, with every level in its place."""

    shape: tuple[int, int]
    weights: Any  # [group, cell], dense or sparse
    rows: np.ndarray  # [cell]
    squares: np.ndarray  # [cell]
    inflated_squares: np.ndarray  # [cell]: 0 if there are clusters
    fourth_powers: float  # of all the pair's rows

    def added(self, other: "CellSums") -> "CellSums":
        sums: Any = map(operator.add, self[1:], other[1:])
        return CellSums(self.shape, *sums)

    def margins_by_group(self) -> list[Any]:
        """The weights [group, level] of x, and those of y."""
        from scipy import sparse

        cells, is_sparse = np.arange(len(self.rows)), sparse.issparse(self.weights)
        if not is_sparse and len(cells) > _MOST_CELLS_BY_PRODUCT:
            by_cell = self.weights.reshape(-1, *self.shape)
            return [by_cell.sum(axis=2), by_cell.sum(axis=1)]
        margins = []
        for levels, count in zip(np.divmod(cells, self.shape[1]), self.shape, strict=True):
            if is_sparse:
                belongs = sparse.csr_array((np.ones(len(cells)), (cells, levels)))
            else:
                belongs = np.eye(count)[levels]
            margins.append(self.weights @ belongs)
        return margins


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
