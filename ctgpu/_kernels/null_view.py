"""The `TableView` that statistics see inside a kernel."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from ctgpu._samplers.indexing import Shape, at, fold, fold_cells, put
from ctgpu._statistics.view import Cell, Component, make_cell
from ctgpu._support.numerics import Array
from ctgpu._tables.margins import Margins


@dataclass
class KernelView:
    """Null tables for one observed table. Loops stop at `shape`, so padding costs nothing."""

    fixed: str
    small: bool
    margins: Margins  # of the observed table
    shape: Shape
    count_at: Callable[[Array, Array], Array]  # (row, column) -> [draw]
    width: int

    def __post_init__(self) -> None:
        # Each total gains a [draw] axis where the design lets it vary.
        self.rows, self.columns = self.margins.rows, self.margins.columns
        self.n = self.rows.sum()
        if self.fixed != "both":
            self.columns = self._totals(1, len(self.columns), lambda j, i: self._count(i, j))
        if self.fixed in ("total", "none"):
            self.rows = self._totals(0, len(self.rows), self._count)
        if self.fixed == "none":
            self.n = self.sum_rows(lambda total: total)

    def _totals(self, axis: int, size: int, count: Callable[[Array, Array], Array]) -> Array:
        """Return [level, draw] for one axis, from `count(level, level of the other axis)`."""

        def add_level(level: Array, totals: Array) -> Array:
            zero = jnp.zeros(self.width)
            total = fold(self.shape[1 - axis], lambda other, sum_: sum_ + count(level, other), zero)
            return put(totals, total, level)

        return fold(self.shape[axis], add_level, jnp.zeros((size, self.width)))

    def _count(self, i: Array, j: Array) -> Array:
        return self.count_at(i, j).astype(jnp.float64)

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        def add(i: Array, j: Array, total: Array) -> Array:
            row, column = at(self.rows, i), at(self.columns, j)
            cell = make_cell(self._count(i, j), row, column, self.n, self.small)
            return total + jnp.where(cell.expected > 0, term(cell), 0.0)

        return fold_cells(self.shape, add, jnp.zeros(self.width))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._sum_margin(self.rows, self.shape[0], term)

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._sum_margin(self.columns, self.shape[1], term)

    def _sum_margin(self, totals: Array, size: Array, term: Callable[[Array], Array]) -> Array:
        zero = jnp.zeros(jnp.broadcast_shapes(totals.shape[1:], self.n.shape))
        return fold(size, lambda i, total: total + term(at(totals, i)), zero)

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        def add(i: Array, j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            total, column_sums, corner, left = state
            corner, left = (jnp.where(j == 0, 0.0, running) for running in (corner, left))
            above = at(column_sums, j)
            count = self._count(at(self.margins.row_places, i), at(self.margins.column_places, j))
            total += term(Component(corner, above, left, count))
            return total, put(column_sums, above + count, j), corner + above, left + count

        zero = jnp.zeros(self.width)
        start: tuple[Array, ...] = (zero, jnp.zeros((len(self.columns), self.width)), zero, zero)
        return fold_cells(self.shape, add, start)[0]
