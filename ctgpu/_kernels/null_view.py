"""The `TableView` that statistics see inside a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ctgpu._kernels.inputs import Recipe
from ctgpu._samplers.indexing import at, fold
from ctgpu._statistics.view import Cell, Component, make_cell
from ctgpu._support.numerics import Array


class _Entry(NamedTuple):
    """A cell in each lane. Arrays broadcast to [lane, draw]."""

    count: Array
    row: Array
    column: Array
    starts_row: Array
    starts_column: Array
    number: Array  # within its table


@dataclass
class KernelView:
    """A block of null tables in each lane. Results broadcast to [lane, draw].

    Padding cells lie in an empty row and column, so they add nothing.
    """

    recipe: Recipe
    totals: Array  # [lane]
    shorter_side: Array  # [lane]
    counts: Array  # [cell, part, lane, draw]
    rows: Array  # as in `Scoring`
    columns: Array
    first: Array  # the step of the first cell
    cells: Array

    def __post_init__(self) -> None:
        self.fixed = self.recipe.fixed
        self.n = self.totals.astype(jnp.float64)[:, None]
        if self.fixed == "none":
            self.n = self._add(lambda entry: entry.count)

    def _entry(self, counts: Array, rows: Array, columns: Array, number: Array) -> _Entry:
        parts = [counts[..., part, :, :] for part in range(counts.shape[-3])]
        if self.fixed == "both":
            parts += [rows[..., 2:], columns[..., 2:]]
        count, row, column = (part.astype(jnp.float64) for part in parts)
        return _Entry(count, row, column, columns[..., :1] < 0, rows[..., :1] < 0, number)

    def _at(self, cell: Array) -> _Entry:
        levels = at((self.rows, self.columns), self.first + cell)
        return self._entry(at(self.counts, cell), levels[0], levels[1], cell)

    def _add(self, term: Callable[[_Entry], Array]) -> Array:
        if isinstance(self.cells, int):
            numbers = jnp.arange(self.cells)[:, None, None]
            entry = self._entry(self.counts, self.rows, self.columns, numbers)
            return term(entry).sum(axis=0, dtype=float)
        # A CPU vectorises a loop over the cells, but not a reduction.
        zero = jnp.zeros(jax.eval_shape(lambda: term(self._at(0))).shape)
        return fold(self.cells, lambda cell, total: total + term(self._at(cell)), zero)

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        def in_cell(entry: _Entry) -> Array:
            cell = make_cell(entry.count, entry.row, entry.column, self.n, self.recipe.small)
            return jnp.where(cell.expected > 0, term(cell), 0.0)

        return self._add(in_cell)

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> Array:
        def in_cell(entry: _Entry) -> Array:
            cell = make_cell(entry.count, entry.row, entry.column, self.n, self.recipe.small)
            line, place = jnp.divmod(entry.number, self.shorter_side[:, None])
            return jnp.where(cell.expected > 0, term(cell, line, place), 0.0)

        return self._add(in_cell)

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._add(lambda entry: jnp.where(entry.starts_row, term(entry.row), 0.0))

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._add(lambda entry: jnp.where(entry.starts_column, term(entry.column), 0.0))

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        capacity, _, lanes, width = self.counts.shape

        def add(cell: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            total, line_sums, corner, left = state
            entry, place = self._at(cell), cell % self.shorter_side
            corner, left = (jnp.where(place[:, None] == 0, 0.0, sum_) for sum_ in (corner, left))
            here = line_sums.at[jnp.arange(lanes), place]
            above = here.get()
            value = term(Component(corner, above, left, entry.count))
            total += jnp.where(entry.row > 0, value, 0.0)
            line_sums = here.set(above + entry.count, unique_indices=True)
            return total, line_sums, corner + above, left + entry.count

        zero = jnp.zeros((lanes, width))
        start = (zero, jnp.zeros((lanes, math.isqrt(capacity), width)), zero, zero)
        return fold(self.cells, add, tuple(start))[0]
