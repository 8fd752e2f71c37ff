"""The `TableView` that statistics see of null tables, and the count of their exceedances.

This file needs no JAX. `views.py` has the views of the kernels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._kernels.inputs import KernelSpec, Thresholds
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import (
    Cell,
    CellValue,
    Component,
    LevelFacts,
    RunningTerm,
    make_cell,
    running_terms,
)
from ctgpu._support.numerics import Array, namespace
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
    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array: ...

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        return self.sum_running(
            lambda _: (), lambda cell, *_: cell.observed, lambda part, *_: term(part)
        )

    def _cell(self, entry: Entry) -> Cell:
        return make_cell(
            entry.count, entry.row_total, entry.column_total, self.n, self.spec.exact_products
        )

    def _over_filled_lines(self, term: Callable[[Cell, Entry], Array]) -> Array:
        def in_cell(entry: Entry) -> Array:
            cell = self._cell(entry)
            value = term(cell, entry)
            # Only a margin that varies can be empty.
            if self.fixed == "both":
                return value
            return namespace(self.n).where(cell.expected > 0, value, 0.0)

        return self._add(in_cell)

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        return self._over_filled_lines(lambda cell, _: term(cell))

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> Array:
        return self._over_filled_lines(lambda cell, entry: term(cell, entry.row, entry.column))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._add(
            lambda entry: namespace(self.n).where(entry.column == 0, term(entry.row_total), 0.0)
        )

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._add(
            lambda entry: namespace(self.n).where(entry.row == 0, term(entry.column_total), 0.0)
        )

    def scores(self) -> list[Array]:
        return [lookup(name).score(self) for name in self.spec.scores]


def are_extreme(
    scores: Iterable[Array], asked: Thresholds, keys: Array, numbers: Array, random_ties: bool
) -> list[Array]:
    """For each score, whether the draws with these numbers count against the observed table."""
    tie_counts: Array = True
    if random_ties:
        coins = uniform(substream(substream(keys, TIE_COINS).reshape(*keys.shape, 1), numbers))
        tie_counts = coins < asked.tie_shares[..., None]
    return [
        (score >= asked.low[..., index, None])
        & (tie_counts | (score > asked.high[..., index, None]))
        for index, score in enumerate(scores)
    ]


class ArrayView(KernelView):
    """Null tables of one shape in NumPy. Results are [table, draw]."""

    def __init__(self, spec: KernelSpec, n: Array, cells: Entry, ordered: Array) -> None:
        """`cells` broadcast to [row, column, table, draw], and their counts are integers."""
        self._cells, self._ordered = cells, ordered
        super().__init__(spec, n)

    @cached_property
    def _entries(self) -> Entry:
        return self._cells._replace(count=self._cells.count.astype(float))

    def _add(self, term: Callable[[Entry], Array]) -> Array:
        terms = np.asarray(term(self._entries), float)
        shape = np.broadcast_shapes(terms.shape, (*self._cells.count.shape[:3], 1))
        return np.broadcast_to(terms, shape).sum(axis=(0, 1))

    @cached_property
    def _by_count(self) -> tuple[Cell, np.ndarray] | None:
        """Each cell at every count that it spans, and the place of each drawn count among those.

        Return None unless a look-up would save work. It needs many draws, fixed margins, and terms
        that depend on nothing but their own cell.
        """
        if self.fixed != "both" or not all(lookup(name).additive for name in self.spec.scores):
            return None
        counts, row, column, *_ = self._cells
        least = counts.min(axis=-1, keepdims=True)
        span = int((counts.max(axis=-1, keepdims=True) - least).max()) + 1
        if 2 * span > counts.shape[-1] or counts.dtype.kind != "i":
            return None
        possible = least + np.arange(span, dtype=float)
        cells = make_cell(possible, row, column, self.n, self.spec.exact_products)
        return cells, counts + (span * np.arange(least.size).reshape(least.shape) - least)

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        if self._by_count is None:
            return super().sum(term)
        cells, places = self._by_count
        terms = np.broadcast_to(term(cells), cells.observed.shape).astype(float)
        return terms.take(places, mode="clip").sum(axis=(0, 1))

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        totals = self._cells.row_total, self._cells.column_total
        cells, ordered = self._cell(self._entries), self._ordered.T[..., None]
        return self._add(lambda _: running_terms(cells, totals, ordered, facts, value, term))
