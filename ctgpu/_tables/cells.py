"""Tables that are split into strata, stored without their empty levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ctgpu._support.keys import distinct_combinations
from ctgpu._support.streams import scramble, substream
from ctgpu._tables.tables import Tables, opens, ranges


class Occupied(NamedTuple):
    """The cells that are not empty.

    Arrays are [cell]. Cells are sorted by table, stratum, row and column, and no cell is listed
    twice.
    """

    table: np.ndarray
    stratum: np.ndarray  # the numbers need not be consecutive
    row: np.ndarray
    column: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Occupied":
        """From counts [table, stratum, row, column]."""
        table, stratum, row, column = np.nonzero(counts)
        return cls(table, stratum, row, column, counts[counts > 0])

    @classmethod
    def joined(cls, several: Sequence["Occupied"]) -> "Occupied":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def by_stratum(self, table: int, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """One table's counts [stratum, row, column], and the numbers of those strata."""
        cells = slice(*np.searchsorted(self.table, [table, table + 1]))
        strata, places = np.unique(self.stratum[cells], return_inverse=True)
        counts = np.zeros((len(strata), *shape), self.counts.dtype)
        counts[places, self.row[cells], self.column[cells]] = self.counts[cells]
        return counts, strata

    def added(self, other: "Occupied") -> "Occupied":
        if not len(self.counts) or not len(other.counts):
            return self if len(self.counts) else other
        *keys, count = Occupied.joined([self, other])
        order = np.lexsort(keys[::-1])
        firsts = np.flatnonzero(opens(*(key[order] for key in keys)))
        table, stratum, row, column = (key[order[firsts]] for key in keys)
        return Occupied(table, stratum, row, column, np.add.reduceat(count[order], firsts))


@dataclass(frozen=True, eq=False)
class Strata:
    """Stratified tables, stored as their partial tables.

    A *partial table* is the table of a stratum in which both variables vary. Other strata add
    nothing to a test. The *pooled* table adds up all strata. No partial table and no pooled table
    has an empty level.
    """

    partials: Tables  # table after table, in an order that follows from their counts
    places: np.ndarray  # [cell of a partial table]: the pooled table's cell, in reading order
    n_partials: np.ndarray  # [table]
    shapes: np.ndarray  # [table, 2]: of the pooled table
    totals: np.ndarray  # [table]: n, including strata that have no partial table

    @classmethod
    def from_cells(cls, cells: Occupied, count: int) -> "Strata":
        """Gather the cells of `count` tables.

        1. Make a table of each stratum, without its empty levels, unless it has a single row or
           column.
        2. Find where each of its cells lies in the pooled table.
        3. Sort each table's strata by their counts, so that their labels leave no trace.
        """
        is_first = opens(cells.table, cells.stratum)
        strata, owners = is_first.cumsum() - 1, cells.table[is_first]
        rows, columns, shapes = _without_gaps(strata, cells, len(owners))
        shapes[shapes.min(axis=1) < 2] = 0
        partials = Tables(np.zeros(shapes[:, 0] @ shapes[:, 1], cells.counts.dtype), shapes)
        used = partials.sizes[strata] > 0
        where = partials.offsets[strata] + rows * shapes[strata, 1] + columns
        partials.counts[where[used]] = cells.counts[used]

        # A cell's place in the pooled table is the start of its row plus its column. Looking up
        # these two by level gives the empty cells their places too.
        pooled_rows, pooled_columns, pooled_shapes = _without_gaps(cells.table, cells, count)
        pooled_offsets = (pooled_rows * pooled_shapes[cells.table, 1], pooled_columns)
        stratum_of_cell = np.arange(len(owners)).repeat(partials.sizes)
        levels_of_cell = np.divmod(partials.cell_numbers(), shapes[stratum_of_cell, 1])
        places = np.zeros(len(partials.counts), np.int32)
        for axis, levels in enumerate((rows, columns)):
            first_levels = shapes[:, axis].cumsum() - shapes[:, axis]
            offset_by_level = np.zeros(shapes[:, axis].sum(), np.int32)
            offset_by_level[(first_levels[strata] + levels)[used]] = pooled_offsets[axis][used]
            places += offset_by_level[first_levels[stratum_of_cell] + levels_of_cell[axis]]

        ids = np.flatnonzero(partials.sizes)
        cell_hashes = substream(scramble(places.astype(np.uint64)), partials.counts)
        layouts = np.add.reduceat(cell_hashes, partials.offsets[ids])
        sort_keys = (layouts, partials.fingerprints[ids], partials.totals[ids], owners[ids])
        ids = ids[np.lexsort(sort_keys)]
        return cls(
            partials=partials.take(ids),
            places=places[ranges(partials.offsets[ids], partials.sizes[ids])],
            n_partials=np.bincount(owners[ids], minlength=count),
            shapes=pooled_shapes,
            totals=np.bincount(cells.table, cells.counts, count).astype(cells.counts.dtype),
        )

    @classmethod
    def of_one_each(cls, tables: Tables) -> "Strata":
        places = tables.cell_numbers()
        return cls(tables, places, np.ones(len(tables), np.int64), tables.shapes, tables.totals)

    def __len__(self) -> int:
        return len(self.n_partials)

    @cached_property
    def firsts(self) -> np.ndarray:
        """The index of each table's first partial table, followed by the count of them all."""
        return np.append(0, self.n_partials.cumsum())

    @cached_property
    def owners(self) -> np.ndarray:
        """The table that each partial table belongs to."""
        return np.arange(len(self)).repeat(self.n_partials)

    def reduce(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """From values [partial, ...] to [table, ...], with 0 where there is no partial table."""
        reduced = np.zeros((len(self), *values.shape[1:]), values.dtype)
        reduced[self.n_partials > 0] = how.reduceat(values, self.firsts[:-1][self.n_partials > 0])
        return reduced

    def take(self, ids: np.ndarray) -> "Strata":
        partials = ranges(self.firsts[ids], self.n_partials[ids])
        places = self.places[ranges(self.partials.offsets[partials], self.partials.sizes[partials])]
        return Strata(
            self.partials.take(partials),
            places,
            self.n_partials[ids],
            self.shapes[ids],
            self.totals[ids],
        )

    @cached_property
    def fingerprints(self) -> np.ndarray:
        return self.reduce(scramble(self.partials.fingerprints))


Testable: TypeAlias = Tables | Strata


def _without_gaps(
    groups: np.ndarray, cells: Occupied, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Renumber from 0 the rows and the columns that occur in each group.

    Return each cell's row, each cell's column and each group's shape.
    """
    places, shapes = [], np.zeros((count, 2), np.int64)
    for axis, levels in enumerate((cells.row, cells.column)):
        (owners, _), ranks = distinct_combinations(groups, levels)
        shapes[:, axis] = sizes = np.bincount(owners, minlength=count)
        places.append(ranks - (sizes.cumsum() - sizes)[groups])
    return places[0], places[1], shapes
