"""The views through which a kernel scores its null tables."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctgpu._kernels.indexing import at, fold, once, put
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._kernels.scoring import Entry, KernelView
from ctgpu._statistics.view import CellValue, Component, Level, LevelFacts, RunningTerm
from ctgpu._support.numerics import Array

_BOTH_ORDERED = np.ones((1, 2), bool)


class SerialView(KernelView):
    """One table's block of draws, for a CPU, which loops over the cells. Results are [draw]."""

    def __init__(
        self,
        spec: KernelSpec,
        n: Array,
        shape: tuple[Array, Array],
        cells: tuple[Array, Array],
        first: Array = 0,
        ordered: Array = (True, True),
    ) -> None:
        """`cells` are counts [cell, draw], and their rows' and columns' totals [cell, 2, draw].

        This table's cells are in reading order, from index `first` on.
        """
        self._first, self._ordered = first, ordered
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

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        # Transposing a table leaves the sum the same. So the lines run along the shorter side,
        # which keeps the array of sums from earlier lines small.
        is_wide, zero = self._width > self._height, jnp.zeros(self._counts.shape[1])
        no_total = jnp.zeros(self._totals.shape[2])

        def turned(of_rows: Array, of_columns: Array) -> tuple[Array, Array]:
            return jnp.where(is_wide, of_columns, of_rows), jnp.where(is_wide, of_rows, of_columns)

        (lines, places), ordered = turned(self._height, self._width), turned(*self._ordered)

        def entry_at(line: Array, place: Array) -> tuple[Entry, Array, Array]:
            entry = self._entry(jnp.where(is_wide, place * lines + line, line * places + place))
            return entry, *turned(entry.row_total, entry.column_total)

        # The facts of each place are worked out once, and not for every cell and draw.
        def add_place(place: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            level = Level(entry_at(0, place)[2], state[1], ordered[1])
            listed = (
                put(of_all, (own + no_total)[None], place)
                for of_all, own in zip(state[0], facts(level), strict=True)
            )
            return tuple(listed), level.before + level.total

        shortest = math.isqrt(len(self._counts))
        blank = facts(Level(no_total, no_total, ordered[1]))
        empty = (jnp.zeros((shortest, len(no_total))),) * len(blank)
        of_places, _ = fold(places, add_place, (empty, no_total))

        def add_line(line: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            total, all_above, earlier_lines = state
            level = Level(entry_at(line, 0)[1], earlier_lines, ordered[0])
            along = facts(level)

            def add_cell(place: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
                total, all_above, corner, left = state
                across = getattr(blank, "_make", tuple)(at(one, place) for one in of_places)

                def read() -> tuple[Array, Array]:
                    cell = self._cell(entry_at(line, place)[0])
                    return at(all_above, place), value(cell, along, across)

                # Read first, or XLA would copy all of `all_above` to write one entry.
                above, own = once(read, place >= 0)
                total += term(Component(corner, above, left, own), along, across)
                all_above = put(all_above, (above + own)[None], place)
                return total, all_above, corner + above, left + own

            total, all_above, *_ = fold(places, add_cell, (total, all_above, zero, zero))
            return total, all_above, earlier_lines + level.total

        return fold(lines, add_line, (zero, jnp.zeros((shortest, len(zero))), no_total))[0]


class PageView(KernelView):
    """Many tables of any shapes side by side, for an accelerator.

    Each table's cells are dealt out to consecutive *groups* of equal size. A sum goes first over
    each group, and then over a table's groups. Every group gets its table's total, so results are
    [group, draw].
    """

    def __init__(
        self,
        spec: KernelSpec,
        n: Array,
        shape: tuple[Array, Array],
        cells: Entry,
        leaders: Array,
        ordered: Array = _BOTH_ORDERED,
    ) -> None:
        """`cells` are [member, group, draw]. `leaders` [group] names its table's first group.

        Spare cells have a row beyond their table's height.
        """
        self._height, self._width = (side[:, None] for side in shape)
        self._cells, self._leaders, self._ordered = cells, leaders, ordered
        super().__init__(spec, n)

    def _add(self, term: Callable[[Entry], Array]) -> Array:
        terms = jnp.where(self._cells.row < self._height, term(self._cells), 0.0)
        by_group = terms.sum(axis=0, dtype=float)
        by_table = jnp.zeros_like(by_group).at[self._leaders].add(by_group, indices_are_sorted=True)
        return at(by_table, self._leaders)

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        cells, (members, groups, _) = self._cells, self._cells.count.shape
        is_real, first = cells.row < self._height, members * self._leaders[:, None]
        # Sums over the whole page would round as floats. So they are made in whole multiples of a
        # unit, and may wrap around. The unit is a power of 2 that leaves room for 2n.
        unit = jnp.ldexp(1.0, jnp.frexp(self.n)[1] - 61)

        def earlier(values: Array, line_start: Array, place: Array) -> Array:
            """For each value, add up the values that come before it in its row or column."""
            slots = jnp.where(is_real, line_start + place, members * groups)[..., 0]
            units = jnp.round(values / unit).astype(jnp.int64)
            laid_out = jnp.zeros((members * groups, units.shape[-1]), jnp.int64)
            laid_out = laid_out.at[slots].set(units, mode="drop")
            before = laid_out.cumsum(axis=0) - laid_out
            return (at(before, slots) - at(before, line_start[..., 0])) * unit

        in_row = (first + cells.row * self._width, cells.column)
        in_column = (first + cells.column * self._height, cells.row)
        row = Level(cells.row_total, earlier(cells.row_total, *in_column), self._ordered[:, :1])
        column = Level(
            cells.column_total, earlier(cells.column_total, *in_row), self._ordered[:, 1:]
        )
        row, column = facts(row), facts(column)
        own = value(self._cell(cells), row, column)
        above = earlier(own, *in_column)
        sums = Component(earlier(above, *in_row), above, earlier(own, *in_row), own)
        return self._add(lambda _: term(sums, row, column))
