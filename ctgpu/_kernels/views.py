"""The `TableView` that statistics see inside a kernel, and the count of their exceedances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ctgpu._kernels.indexing import at, fold, put
from ctgpu._kernels.inputs import KernelSpec, Thresholds
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import Cell, Component, make_cell
from ctgpu._support.numerics import Array
from ctgpu._support.streams import TIE_COINS, substream, uniform


class Entry(NamedTuple):
    """A cell of a block of null tables. Arrays end with an axis for the draws, or broadcast."""

    count: Array
    row_total: Array
    column_total: Array
    row: Array  # the cell's place, with the levels in their observed order
    column: Array


class KernelView(ABC):
    def __init__(self, spec: KernelSpec, n: Array) -> None:
        self.spec, self.fixed, self.n = spec, spec.fixed, n
        if self.fixed == "none":
            self.n = self._add(lambda entry: entry.count)

    @abstractmethod
    def _add(self, term: Callable[[Entry], Array]) -> Array:
        """Add up a term over each table's cells."""

    @abstractmethod
    def sum_components(self, term: Callable[[Component], Array]) -> Array: ...

    def _over_filled_lines(self, term: Callable[[Cell, Entry], Array]) -> Array:
        def in_cell(entry: Entry) -> Array:
            cell = make_cell(
                entry.count, entry.row_total, entry.column_total, self.n, self.spec.exact_products
            )
            value = term(cell, entry)
            # Only a margin that varies can be empty.
            return value if self.fixed == "both" else jnp.where(cell.expected > 0, value, 0.0)

        return self._add(in_cell)

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        return self._over_filled_lines(lambda cell, _: term(cell))

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> Array:
        return self._over_filled_lines(lambda cell, entry: term(cell, entry.row, entry.column))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._add(lambda entry: jnp.where(entry.column == 0, term(entry.row_total), 0.0))

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._add(lambda entry: jnp.where(entry.row == 0, term(entry.column_total), 0.0))

    def scores(self) -> list[Array]:
        return [lookup(name).score(self) for name in self.spec.scores]

    def extreme(self, asked: Thresholds, keys: Array, numbers: Array) -> list[Array]:
        """For each score, whether the draws with these numbers count against the observed table."""
        tie_counts: Array = True
        if self.spec.random_ties:
            coins = uniform(substream(substream(keys, TIE_COINS).reshape(*keys.shape, 1), numbers))
            tie_counts = coins < asked.tie_shares[..., None]
        return [
            (score >= asked.low[..., index, None])
            & (tie_counts | (score > asked.high[..., index, None]))
            for index, score in enumerate(self.scores())
        ]


class SerialView(KernelView):
    """One table's block of draws, for a CPU, which loops over the cells. Results are [draw]."""

    def __init__(
        self,
        spec: KernelSpec,
        n: Array,
        shape: tuple[Array, Array],
        cells: tuple[Array, Array],
        first: Array = 0,
    ) -> None:
        """`cells` are counts [cell, draw], and their rows' and columns' totals [cell, 2, draw].

        This table's cells are in reading order, from index `first` on.
        """
        self._first = first
        (self._height, self._width), (self._counts, self._totals) = shape, cells
        super().__init__(spec, n)

    def _entry(self, number: Array) -> Entry:
        count, totals = at((self._counts, self._totals), self._first + number)
        row_total, column_total = totals.astype(float)
        row, column = jnp.divmod(number, self._width)
        return Entry(count.astype(float), row_total, column_total, row, column)

    def _add(self, term: Callable[[Entry], Array]) -> Array:
        cells = self._height * self._width
        zero = jnp.zeros(jax.eval_shape(lambda: term(self._entry(cells))).shape or (1,))
        return fold(cells, lambda number, total: total + term(self._entry(number)), zero)

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        # Transposing a table leaves its components the same. So the lines run along the shorter
        # side, which keeps the array of sums from earlier lines small.
        is_wide, zero = self._width > self._height, jnp.zeros(self._counts.shape[1])
        lines = jnp.maximum(self._height, self._width)
        places = jnp.minimum(self._height, self._width)

        def add_line(line: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            def add_cell(place: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
                total, all_above, corner, left = state
                number = jnp.where(is_wide, place * lines + line, line * places + place)
                count, above = self._entry(number).count, at(all_above, place)
                total += term(Component(corner, above, left, count))
                all_above = put(all_above, (above + count)[None], place)
                return total, all_above, corner + above, left + count

            return fold(places, add_cell, (*state, zero, zero))[:2]

        shortest = math.isqrt(len(self._counts))
        return fold(lines, add_line, (zero, jnp.zeros((shortest, len(zero)))))[0]


class PageView(KernelView):
    """Many tables of any shapes side by side, for an accelerator.

    Each table's cells are dealt out to consecutive *groups* of equal size. A sum goes first over
    each group, and then over a table's groups. Every group gets its table's total, so results are
    [group, draw].
    """

    def __init__(
        self, spec: KernelSpec, n: Array, shape: tuple[Array, Array], cells: Entry, leaders: Array
    ) -> None:
        """`cells` are [member, group, draw]. `leaders` [group] names its table's first group.

        Spare cells have a row beyond their table's height.
        """
        self._height, self._width = (side[:, None] for side in shape)
        self._cells, self._leaders = cells, leaders
        super().__init__(spec, n)

    def _add(self, term: Callable[[Entry], Array]) -> Array:
        terms = jnp.where(self._cells.row < self._height, term(self._cells), 0.0)
        by_group = terms.sum(axis=0, dtype=float)
        by_table = jnp.zeros_like(by_group).at[self._leaders].add(by_group, indices_are_sorted=True)
        return at(by_table, self._leaders)

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        cells, (members, groups, draws) = self._cells, self._cells.count.shape
        is_real, first = cells.row < self._height, members * self._leaders[:, None]

        def earlier(values: Array, line_start: Array, place: Array) -> Array:
            """For each value, add up the values that come before it in its row or column."""
            slots = jnp.where(is_real, line_start + place, members * groups)[..., 0]
            # In whole numbers, since sums over the whole page could round.
            laid_out = jnp.zeros((members * groups, draws), jnp.int64)
            laid_out = laid_out.at[slots].set(values.astype(jnp.int64), mode="drop")
            before = laid_out.cumsum(axis=0) - laid_out
            return (at(before, slots) - at(before, line_start[..., 0])).astype(float)

        in_row = (first + cells.row * self._width, cells.column)
        above = earlier(cells.count, first + cells.column * self._height, cells.row)
        corner, left = earlier(above, *in_row), earlier(cells.count, *in_row)
        return self._add(lambda _: term(Component(corner, above, left, cells.count)))
