"""The margins of tables, which are all that a null distribution needs.

In a screen, the tables of one column mostly have that column's totals along one side. So each
distinct *side* is sorted and stored once, and a table is just the numbers of its two sides.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import as_byte_strings, ranges
from ctgpu._support.records import joined
from ctgpu._support.streams import scramble
from ctgpu._tables.tables import Tables


@dataclass(frozen=True, eq=False)
class Sides:
    """Lists of totals, end to end, each sorted with the smallest first.

    The totals 5, 2, 3 have the `ends` 0, 2, 5, 10 and the `places` 2, 0, 1, 0. The last 0 is
    padding, which gives both arrays the same length.
    """

    ends: np.ndarray  # float64: the observations before each boundary between levels
    places: np.ndarray  # int32: where sorting has put each of the observed table's levels
    sizes: np.ndarray  # [side]: the number of levels
    # [side]: a rank by size and then by sorted totals. Sides with equal totals share a rank.
    kinds: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray) -> "Sides":
        """From totals [side, level]."""
        count, size = totals.shape
        ends, places = np.zeros((count, size + 1)), np.zeros((count, size + 1), np.int32)
        order = np.argsort(totals, axis=1, kind="stable")
        rising = np.take_along_axis(totals, order, axis=1)
        ends[:, 1:] = rising.cumsum(axis=1)
        places[np.arange(count)[:, None], order] = np.arange(size)
        kinds = np.unique(as_byte_strings(rising), return_inverse=True)[1]
        return cls(ends.ravel(), places.ravel(), np.full(count, size), kinds)

    @classmethod
    def joined(cls, several: list["Sides"]) -> "Sides":
        """Join groups of sides. Each group must have more levels than the group before it."""
        sides, counts = joined(several), np.array([len(one.sizes) for one in several])
        return replace(sides, kinds=sides.kinds + (counts.cumsum() - counts).repeat(counts))

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each side starts among the `ends`."""
        return (self.sizes + 1).cumsum() - (self.sizes + 1)

    @cached_property
    def n(self) -> np.ndarray:
        return self.ends[self.firsts + self.sizes]

    @cached_property
    def smallest(self) -> np.ndarray:
        return self.ends[self.firsts + 1]

    @cached_property
    def before_largest(self) -> np.ndarray:
        """The observations in all levels but the largest."""
        return self.ends[self.firsts + self.sizes - 1]

    def take(self, ids: np.ndarray) -> "Sides":
        entries = ranges(self.firsts[ids], self.sizes[ids] + 1)
        return Sides(self.ends[entries], self.places[entries], self.sizes[ids], self.kinds[ids])


class Totals(NamedTuple):
    """One side of tables of one shape. Arrays are [table, level]."""

    sorted: np.ndarray
    places: np.ndarray


@dataclass(frozen=True, eq=False)
class Margins:
    """Arrays are [table]."""

    sides: Sides
    rows: np.ndarray  # the number of a side
    columns: np.ndarray
    turned: np.ndarray  # whether the rows are the observed table's columns
    ordered: np.ndarray  # [table, 2]: whether the rows, and the columns, have an order

    @cached_property
    def heights(self) -> np.ndarray:
        return self.sides.sizes[self.rows]

    @cached_property
    def widths(self) -> np.ndarray:
        return self.sides.sizes[self.columns]

    @cached_property
    def n(self) -> np.ndarray:
        return self.sides.n[self.rows]

    def take(self, ids: np.ndarray | slice) -> "Margins":
        by_table = self.rows, self.columns, self.turned, self.ordered
        return Margins(self.sides, *(array[ids] for array in by_table))

    def trimmed(self) -> "Margins":
        """Return these margins without the sides that no table uses."""
        used = np.zeros(len(self.sides.sizes), bool)
        used[self.rows] = used[self.columns] = True
        numbers, sides = used.cumsum() - 1, self.sides.take(np.flatnonzero(used))
        return Margins(sides, numbers[self.rows], numbers[self.columns], self.turned, self.ordered)

    def totals(self) -> tuple[Totals, Totals]:
        """Return the rows and the columns of tables that have one shape."""

        def spelled_out(ids: np.ndarray) -> Totals:
            entries = self.sides.firsts[ids, None] + np.arange(self.sides.sizes[ids[0]] + 1)
            return Totals(np.diff(self.sides.ends[entries]), self.sides.places[entries[:, :-1]])

        return spelled_out(self.rows), spelled_out(self.columns)


def standard_design(fixed: str) -> str:
    """Name the design that holds once tables are turned as `standard_margins` turns them."""
    return "rows" if fixed == "columns" else fixed


def standard_margins(tables: Tables, ids: np.ndarray, fixed: str) -> Margins:
    """Return the margins of the tables `ids`: one or more tables, each without an empty level.

    Tables are turned so that the fixed side, or else the shorter one, is the rows. Draws then
    depend neither on the order of the levels nor on which variable came first.
    """
    by_size = defaultdict(list)
    for positions, counts in tables.blocks(ids):
        for axis, totals in enumerate((counts.sum(axis=1), counts.sum(axis=0))):
            by_size[len(totals)].append((axis, positions, totals))
    numbers, sides_by_size, count = np.empty((2, len(ids)), np.intp), [], 0
    for size in sorted(by_size):
        stored = []
        for axis, positions, totals in by_size[size]:
            distinct, which = _distinct(totals)
            stored.append(totals[:, distinct].T)
            numbers[axis, positions] = count + which
            count += len(distinct)
        sides_by_size.append(Sides.of(np.concatenate(stored)))
    sides, (first, second) = Sides.joined(sides_by_size), numbers
    if fixed in ("rows", "columns"):
        turned = np.full(len(ids), fixed == "columns")
    else:
        turned = sides.kinds[first] > sides.kinds[second]
    rows, columns = np.where(turned, second, first), np.where(turned, first, second)
    ordered = tables.ordered_sides[ids]
    return Margins(
        sides, rows, columns, turned, np.where(turned[:, None], ordered[:, ::-1], ordered)
    )


def _distinct(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop repeated sides from totals [level, side].

    Return the indices of the kept sides, and the position of each side's equal among them.
    A hash table without chaining finds nearly all repeats, at a fraction of the cost of sorting.
    """
    size, count = totals.shape
    sides, bits = np.arange(count), count.bit_length() + 2
    factors = scramble(np.arange(1, size + 1, dtype=np.uint64))
    slots = ((factors @ totals.astype(np.uint64)) >> (64 - bits)).astype(np.intp)
    holders = np.empty(2**bits, np.intp)
    holders[slots] = sides
    holder = holders[slots]
    twins = np.where((totals.take(holder, axis=1) == totals).all(axis=0), holder, sides)
    is_kept = twins == sides
    return np.flatnonzero(is_kept), (is_kept.cumsum() - 1)[twins]


def observed_cells(margins: Margins, offsets: np.ndarray) -> np.ndarray:
    """For each cell of the turned tables, in reading order, return its observed position.

    The observed tables are in reading order too, and `offsets` says where each table starts.
    """
    sizes = margins.heights * margins.widths
    heights, widths = margins.heights.repeat(sizes), margins.widths.repeat(sizes)
    numbers = ranges(0 * sizes, sizes)
    row, column = np.divmod(numbers, widths)
    return offsets.repeat(sizes) + np.where(
        margins.turned.repeat(sizes), column * heights + row, numbers
    )


def diagonal_tables(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From totals [level, ...] to the counts [row, column, ...] that keep closest to the diagonal.

    >>> diagonal_tables(np.array([3, 2]), np.array([1, 4])).tolist()
    [[1, 2], [0, 2]]
    """
    above_and_left = np.minimum(rows.cumsum(axis=0)[:, None], columns.cumsum(axis=0)[None])
    return np.diff(np.diff(above_and_left, axis=0, prepend=0), axis=1, prepend=0)
