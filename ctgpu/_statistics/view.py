"""The sums that a statistic may ask of a block of tables, and the views that compute them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ctgpu._support.numerics import (
    EXACT_PRODUCTS_N,
    Array,
    cross_difference,
    namespace,
    running_sums,
)


class Cell(NamedTuple):
    observed: Array
    expected: Array
    deviation: Array  # observed − expected, to full relative precision


class Component(NamedTuple):
    """One 2×2 table of the partition: a cell, and the sums above it and to its left."""

    corner: Array
    above: Array
    left: Array
    cell: Array


class Level(NamedTuple):
    """The row or the column of a cell."""

    total: Array
    before: Array  # the total of the earlier levels
    is_ordered: Array  # whether its side has an order


# What a statistic needs to know of each level, as a tuple of arrays.
LevelFacts: TypeAlias = Callable[[Level], Any]
# Each takes the facts of a cell's row and column, in either order.
CellValue: TypeAlias = Callable[[Cell, Any, Any], Array]
RunningTerm: TypeAlias = Callable[[Component, Any, Any], Array]


class TableView(Protocol):
    """Tables as float64 sums. Every result has one entry per table."""

    fixed: str
    n: Array

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        """Add up a term over the cells outside empty rows and columns."""

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        """Add up a function of the row totals. It must be 0 for an empty row."""

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        """Add up a function of the column totals. It must be 0 for an empty column."""

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        """Add up a term over the partition. It must be 0 where a margin is empty."""

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> Array:
        """Add up a term of each cell and of the places of the cell's row and column.

        The two places may be passed in either order. The term must be 0 where a margin is empty.
        """

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        """Add up, over all cells, a term of the sums of `value` above and left of the cell.

        No sum of values may exceed 2n in size. The term must be 0 where a margin is empty.
        """


def make_cell(count: Array, row: Array, column: Array, n: Array, small: bool) -> Cell:
    """Describe a cell from its margins. `small` promises that their products are exact."""
    per_n = 1 / n.clip(min=1)
    excess = count * n - row * column if small else cross_difference(count, n, row, column)
    return Cell(count, row * column * per_n, excess * per_n)


def components(counts: np.ndarray) -> Component:
    """Partition counts [row, column, ...] into fields [row − 1, column − 1, ...]."""
    down, across = running_sums(counts, 0), running_sums(counts, 1)
    corners = running_sums(down, 1)
    return Component(corners[:-1, :-1], down[:-1, 1:], across[1:, :-1], counts[1:, 1:])


def running_terms(
    cells: Cell,
    totals: tuple[np.ndarray, np.ndarray],
    ordered: np.ndarray,
    facts: LevelFacts,
    value: CellValue,
    term: RunningTerm,
) -> np.ndarray:
    """The terms [row, column, ...] of `sum_running`. `totals` and `ordered` are by side."""
    row, column = (
        facts(Level(side, side.cumsum(axis=axis) - side, ordered[axis]))
        for axis, side in enumerate(totals)
    )
    values = value(cells, row, column)
    padded = np.zeros((values.shape[0] + 1, values.shape[1] + 1, *values.shape[2:]))
    padded[1:, 1:] = values
    return term(components(padded), row, column)


class HostView:
    """A `TableView` of NumPy counts [row, column, table]."""

    def __init__(
        self, counts: np.ndarray, fixed: str = "both", ordered: np.ndarray | None = None
    ) -> None:
        """`ordered` [table, 2] says whether rows and columns have an order. By default both do."""
        self.fixed, self.ordered = fixed, np.ones((1, 2), bool) if ordered is None else ordered
        self.any_order = False  # whether a sum's rounding may depend on the order of the levels
        self.counts = np.ascontiguousarray(counts, dtype=np.float64)
        self.rows, self.columns = self.counts.sum(axis=1), self.counts.sum(axis=0)
        self.n = self.rows.sum(axis=0)

    @cached_property
    def cells(self) -> Cell:
        small = self.n.max() <= EXACT_PRODUCTS_N
        return make_cell(self.counts, self.rows[:, None], self.columns[None], self.n, small)

    def sum(self, term: Callable[[Cell], Array]) -> np.ndarray:
        terms = term(self.cells)
        if not (self.rows.all() and self.columns.all()):
            terms = np.where(self.cells.expected > 0, terms, 0.0)
        return self._add(terms)

    def sum_rows(self, term: Callable[[Array], Array]) -> np.ndarray:
        return self._add(term(self.rows))

    def sum_columns(self, term: Callable[[Array], Array]) -> np.ndarray:
        return self._add(term(self.columns))

    def sum_components(self, term: Callable[[Component], Array]) -> np.ndarray:
        return self._add(term(components(self.counts)))

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> np.ndarray:
        return self._add(term(self.cells, *np.indices(self.counts.shape[:2])[..., None]))

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> np.ndarray:
        totals = self.rows[:, None], self.columns[None]
        return self._add(running_terms(self.cells, totals, self.ordered.T, facts, value, term))

    def _add(self, terms: np.ndarray) -> np.ndarray:
        """Sum over all axes but the last.

        Unless `any_order` is set, a table's sum rounds alike in any block and any order of levels.
        """
        if self.any_order:
            return terms.reshape(-1, self.n.size).sum(axis=0, dtype=np.float64)
        by_table = np.array(terms.reshape(-1, self.n.size).T, dtype=np.float64, order="C")
        by_table.sort(axis=1)
        return by_table.sum(axis=1)


class CellByCell:
    """The base of the views that serve only additive scores."""

    fixed = "both"

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        raise TypeError("a sum over the partition is not additive")

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> Array:
        raise TypeError("a score that depends on the places of cells is not additive")

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        raise TypeError("a score of running sums is not additive")


class BlockView(CellByCell):
    """A view of the four cells that a move changes, which is enough for an additive score.

    Such a score sums over the margins only to count the levels, or for a constant that cancels.
    """

    def __init__(self, cells: Array, facts: Array, exact_products: bool) -> None:
        """`facts` [5, cell, ...] are the row total, column total, n, height and width."""
        rows, columns, n, height, width = facts
        self.n, self._height, self._width = n[0], height[0], width[0]
        corners = zip(cells, rows, columns, strict=True)
        self._cells = [make_cell(*corner, self.n, exact_products) for corner in corners]

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        return sum(map(term, self._cells))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._height * term(namespace(self.n).ones(()))

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._width * term(namespace(self.n).ones(()))


class CellsView(CellByCell):
    """A view of each cell separately, at each of `counts`.

    An additive score of this view is not summed, and has the axes [row, column, count].
    """

    def __init__(self, counts: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        self._rows, self._columns = rows.astype(np.float64), columns.astype(np.float64)
        self.n = self._rows.sum(keepdims=True)
        self._cells = make_cell(
            counts, self._rows[:, None, None], self._columns[:, None], self.n, small=True
        )

    def sum(self, term: Callable[[Cell], Array]) -> np.ndarray:
        return term(Cell(*np.broadcast_arrays(*self._cells)))

    def sum_rows(self, term: Callable[[Array], Array]) -> np.ndarray:
        return term(self._rows).sum(keepdims=True)

    def sum_columns(self, term: Callable[[Array], Array]) -> np.ndarray:
        return term(self._columns).sum(keepdims=True)
