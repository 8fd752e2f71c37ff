"""A batch of contingency tables of mixed shapes, with or without strata."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ctgpu._support.keys import distinct_combinations, group_by, opens, ranges
from ctgpu._support.records import joined
from ctgpu._support.streams import scramble, substream

_CELLS_PER_BLOCK = 2**17
# `Tables` with at most this many cells in all cache their blocks for the next pass.
_KEPT_CELLS = 2**20


class Cells(NamedTuple):
    """Counts in coordinate form: a list of the cells that are not empty.

    Arrays are [cell]. Cells are sorted by table, stratum, row and column, and no cell is listed
    twice.
    """

    table: np.ndarray
    stratum: np.ndarray  # the numbers need not be consecutive
    row: np.ndarray
    column: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Cells":
        """From counts [table, stratum, row, column]."""
        table, stratum, row, column = np.nonzero(counts)
        return cls(table, stratum, row, column, counts[counts > 0])

    def added(self, other: "Cells") -> "Cells":
        *keys, count = joined([self, other])
        order = np.lexsort(keys[::-1])
        firsts = np.flatnonzero(opens(*(key[order] for key in keys)))
        table, stratum, row, column = (key[order[firsts]] for key in keys)
        return Cells(table, stratum, row, column, np.add.reduceat(count[order], firsts))


class OccupiedLevels(NamedTuple):
    """The levels of one variable that occur in each group of cells."""

    levels: np.ndarray  # group after group, rising within each
    firsts: np.ndarray  # [group]: where its levels start in `levels`
    sizes: np.ndarray  # [group]
    ranks: np.ndarray  # [cell]: the place of its level among those of its group

    @classmethod
    def of(cls, groups: np.ndarray, levels: np.ndarray, group_count: int) -> "OccupiedLevels":
        (owners, distinct), places = distinct_combinations(groups, levels)
        sizes = np.bincount(owners, minlength=group_count)
        firsts = sizes.cumsum() - sizes
        return cls(distinct, firsts, sizes, places - firsts[groups])


def shape_keys(shapes: np.ndarray) -> np.ndarray:
    """Return one integer for each shape [table, 2]."""
    return (shapes[:, 0] << 32) + shapes[:, 1]


class Stratification(NamedTuple):
    """How partial tables make up tables. A table's *pooled* table adds up all its strata."""

    places: np.ndarray  # [cell of a partial table]: the pooled table's cell, in reading order
    n_partials: np.ndarray  # [table]
    pooled_shapes: np.ndarray  # [table, 2]
    totals: np.ndarray  # [table]: n, including strata that have no partial table
    # [partial]: the number of its stratum, until `without_empty_levels` reorders the strata
    numbers: np.ndarray | None = None
    # Each table's row totals and then its column totals, including strata that have no partial
    # table. `without_empty_levels` records them for tables that say which sides are ordered.
    level_totals: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Tables:
    """Each table is stored as its partial tables, one for each stratum, without padding.

    A plain table has one stratum, and is its own partial table. With strata, a partial table has
    only the levels that occur in its stratum.
    """

    counts: np.ndarray  # [cell]: partial table after partial table, each in reading order
    shapes: np.ndarray  # int64 [partial, 2]
    strata: Stratification | None = None  # None if all tables are plain
    # [table, 2]: whether the rows, and the columns, have an order. None if no test asks.
    ordered: np.ndarray | None = None

    @classmethod
    def from_array(cls, counts: np.ndarray) -> "Tables":
        """Wrap counts [table, row, column]."""
        shapes = np.tile(np.array(counts.shape[1:], np.int64), (len(counts), 1))
        return cls(counts.astype(np.int64).ravel(), shapes)

    @classmethod
    def from_strata(cls, counts: np.ndarray) -> "Tables":
        """Wrap counts [table, stratum, row, column]."""
        return cls.from_cells(Cells.of(counts), np.tile(counts.shape[2:], (len(counts), 1)))

    @classmethod
    def from_cells(cls, cells: Cells, pooled_shapes: np.ndarray) -> "Tables":
        is_first = opens(cells.table, cells.stratum)
        partial, owners = is_first.cumsum() - 1, cells.table[is_first]
        rows = OccupiedLevels.of(partial, cells.row, len(owners))
        columns = OccupiedLevels.of(partial, cells.column, len(owners))
        shapes = np.column_stack([rows.sizes, columns.sizes])
        partials = cls(np.zeros(rows.sizes @ columns.sizes, cells.counts.dtype), shapes)
        row_starts = partials.offsets[partial] + rows.ranks * columns.sizes[partial]
        partials.counts[row_starts + columns.ranks] = cells.counts

        # Each row of a partial table has a cell for each of that table's columns.
        of_row = np.arange(len(owners)).repeat(rows.sizes)
        pooled_row_starts = rows.levels * pooled_shapes[owners[of_row], 1]
        pooled_columns = columns.levels[ranges(columns.firsts[of_row], columns.sizes[of_row])]
        strata = Stratification(
            places=pooled_row_starts.repeat(columns.sizes[of_row]) + pooled_columns,
            n_partials=np.bincount(owners, minlength=len(pooled_shapes)),
            pooled_shapes=pooled_shapes,
            totals=np.bincount(cells.table, cells.counts, len(pooled_shapes)).astype(
                cells.counts.dtype
            ),
            numbers=cells.stratum[is_first],
        )
        return replace(partials, strata=strata)

    def __len__(self) -> int:
        return len(self.pooled_shapes)

    def __reduce__(self) -> tuple[type["Tables"], tuple[Any, ...]]:
        """Pickle the fields without the cached properties."""
        return Tables, (self.counts, self.shapes, self.strata, self.ordered)

    def with_order(self, ordered: np.ndarray | None) -> "Tables":
        if ordered is None:
            return self
        return replace(self, ordered=np.broadcast_to(ordered, (len(self), 2)))

    @cached_property
    def ordered_sides(self) -> np.ndarray:
        """[table, 2]: the sides that have an order and enough levels for it to matter."""
        return (self.pooled_shapes > 2) & (True if self.ordered is None else self.ordered)

    def level_totals(self) -> list[list[np.ndarray]]:
        """For each table, the totals of its rows and of its columns, over all strata."""
        stored = self.strata.level_totals if self.strata else None
        totals = self._level_totals() if stored is None else stored
        sides = np.split(totals, self.pooled_shapes.cumsum()[:-1])
        return [sides[first : first + 2] for first in range(0, 2 * len(self), 2)]

    def _level_totals(self) -> np.ndarray:
        table, sizes = self.owners.repeat(self.sizes), self.pooled_shapes
        firsts = sizes.cumsum().reshape(-1, 2) - sizes
        levels = np.column_stack(np.divmod(self.places, sizes[table, 1])) + firsts[table]
        return np.bincount(levels.ravel(), self.counts.repeat(2), sizes.sum())

    @property
    def partials(self) -> "Tables":
        """The partial tables, as a batch of plain tables."""
        return self._unstratified if self.strata else self

    @cached_property
    def _unstratified(self) -> "Tables":
        return Tables(self.counts, self.shapes)

    @property
    def pooled_shapes(self) -> np.ndarray:
        return self.strata.pooled_shapes if self.strata else self.shapes

    @cached_property
    def n_partials(self) -> np.ndarray:
        return self.strata.n_partials if self.strata else np.ones(len(self), np.int64)

    @cached_property
    def places(self) -> np.ndarray:
        """As in `Stratification`."""
        return self.strata.places if self.strata else self.cell_numbers()

    @cached_property
    def firsts(self) -> np.ndarray:
        """The index of each table's first partial table, followed by the count of them all."""
        return np.append(0, self.n_partials.cumsum())

    @cached_property
    def owners(self) -> np.ndarray:
        """The table that each partial table belongs to."""
        return np.arange(len(self)).repeat(self.n_partials)

    @cached_property
    def totals(self) -> np.ndarray:
        if self.strata:
            return self.strata.totals
        totals, filled = np.zeros(len(self), self.counts.dtype), self.sizes > 0
        totals[filled] = np.add.reduceat(self.counts, self.offsets[:-1][filled])
        return totals

    @cached_property
    def fingerprints(self) -> np.ndarray:
        """Hash each table, whatever the order of its levels and whichever way round it is."""
        if self.strata:
            return self.reduce(scramble(self.partials.fingerprints))
        hashes = np.zeros(len(self), np.uint64)
        for ids, signed in self.blocks():
            counts = signed.astype(np.uint64)
            margins = scramble(counts.sum(axis=1))[:, None] + scramble(counts.sum(axis=0))[None]
            hashes[ids] = scramble(margins + counts).sum(axis=(0, 1))
        return hashes

    def reduce(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """From values [partial, ...] to [table, ...], with 0 where there is no partial table."""
        if not self.strata:
            return values
        reduced = np.zeros((len(self), *values.shape[1:]), values.dtype)
        reduced[self.n_partials > 0] = how.reduceat(values, self.firsts[:-1][self.n_partials > 0])
        return reduced

    def take(self, ids: np.ndarray) -> "Tables":
        if self._are_all(ids):
            return self
        return self._take(ids).with_order(None if self.ordered is None else self.ordered[ids])

    def _take(self, ids: np.ndarray) -> "Tables":
        if self.strata:
            partials, numbers = ranges(self.firsts[ids], self.n_partials[ids]), self.strata.numbers
            if (level_totals := self.strata.level_totals) is not None:
                levels = self.pooled_shapes.sum(axis=1)
                level_totals = level_totals[ranges((levels.cumsum() - levels)[ids], levels[ids])]
            strata = Stratification(
                self.places[ranges(self.offsets[partials], self.sizes[partials])],
                self.n_partials[ids],
                self.pooled_shapes[ids],
                self.totals[ids],
                None if numbers is None else numbers[partials],
                level_totals,
            )
            return replace(self.partials.take(partials), strata=strata)
        if self._is_uniform:
            by_table = self.counts.reshape(len(self), -1)
            return Tables(by_table.take(ids, axis=0).ravel(), self.shapes[ids])
        return Tables(self.counts[ranges(self.offsets[ids], self.sizes[ids])], self.shapes[ids])

    def _are_all(self, ids: np.ndarray) -> bool:
        return len(ids) == len(self) and bool((ids[1:] > ids[:-1]).all())

    def added(self, other: "Tables") -> "Tables":
        """Add the counts of the same pairs in further rows."""
        if not self.strata:
            return replace(other, counts=self.counts + other.counts)
        if not len(self.counts):
            return other
        cells = self.cells().added(other.cells())
        return Tables.from_cells(cells, self.pooled_shapes).with_order(other.ordered)

    def cells(self) -> Cells:
        filled = np.flatnonzero(self.counts)
        partial = np.arange(len(self.shapes)).repeat(self.sizes)[filled]
        table = self.owners[partial]
        row, column = np.divmod(self.places[filled], self.pooled_shapes[table, 1])
        return Cells(table, self._stratum_numbers[partial], row, column, self.counts[filled])

    def by_stratum(self, table: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one table's counts [stratum, row, column], and the numbers of those strata."""
        if not self.strata:
            return self[table][None], np.zeros(1, np.int64)
        first, stop = self.firsts[table : table + 2]
        cells, shape = slice(self.offsets[first], self.offsets[stop]), self.pooled_shapes[table]
        counts = np.zeros((stop - first, shape.prod()), self.counts.dtype)
        strata = np.arange(stop - first).repeat(self.sizes[first:stop])
        counts[strata, self.places[cells]] = self.counts[cells]
        return counts.reshape(stop - first, *shape), self._stratum_numbers[first:stop]

    def stacks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the ids and the counts [table, stratum, row, column] of tables that are alike."""
        if not self.strata:
            yield from ((ids, np.moveaxis(counts, -1, 0)[:, None]) for ids, counts in self.blocks())
            return
        _, kinds = distinct_combinations(self.n_partials, *self.pooled_shapes.T)
        for ids in group_by(kinds):
            some = self.take(ids)
            strata, shape = int(some.n_partials[0]), some.pooled_shapes[0].tolist()
            counts = np.zeros((len(ids) * max(strata, 1), shape[0] * shape[1]), self.counts.dtype)
            counts[np.arange(len(some.shapes)).repeat(some.sizes), some.places] = some.counts
            if counts.size:
                yield ids, counts.reshape(len(ids), -1, *shape)

    @property
    def _stratum_numbers(self) -> np.ndarray:
        numbers = self.strata.numbers if self.strata else np.zeros(len(self), np.int64)
        assert numbers is not None
        return numbers

    def without_empty_levels(self) -> "Tables":
        """Return the tables as they are tested, with no trace of their labels."""
        if self.strata:
            return self if self.strata.numbers is None else self._with_informative_strata()
        if self.rarest.all():
            return self
        shapes, gappy = np.zeros_like(self.shapes), []
        for ids, counts in self.blocks():
            filled = counts > 0
            rows, columns = filled.max(axis=1), filled.max(axis=0)
            shapes[ids] = np.column_stack([rows.sum(axis=0), columns.sum(axis=0)])
            if not (rows.all() and columns.all()):
                i, j, table = np.nonzero(~(rows[:, None] & columns[None]))
                gappy.append(self.offsets[ids[table]] + i * len(columns) + j)
        if not gappy and np.array_equal(shapes, self.shapes):
            return self
        counts = np.delete(self.counts, np.concatenate([np.zeros(0, int), *gappy]))
        return replace(self, counts=counts, shapes=shapes)

    def _with_informative_strata(self) -> "Tables":
        """Keep the strata in which both variables vary, since the others add nothing to a test.

        The pooled tables lose their empty levels, and each table's strata are sorted by their
        counts.
        """
        table = self.owners.repeat(self.sizes)
        levels = np.divmod(self.places, self.pooled_shapes[table, 1])
        rows, columns = (OccupiedLevels.of(table, side, len(self)) for side in levels)
        places = (rows.ranks * columns.sizes[table] + columns.ranks).astype(np.int32)

        cell_hashes = substream(scramble(places.astype(np.uint64)), self.counts)
        layouts = np.add.reduceat(cell_hashes, self.offsets[:-1])
        ids = np.flatnonzero(np.minimum(*self.shapes.T) > 1)
        varying = self.partials.take(ids)
        order = np.lexsort((layouts[ids], varying.fingerprints, varying.totals, self.owners[ids]))
        level_totals = None if self.ordered is None else self._level_totals()
        strata = Stratification(
            places=places[ranges(self.offsets[ids[order]], varying.sizes[order])],
            n_partials=np.bincount(self.owners[ids], minlength=len(self)),
            pooled_shapes=np.column_stack([rows.sizes, columns.sizes]),
            totals=self.totals,
            level_totals=None if level_totals is None else level_totals[level_totals > 0],
        )
        return replace(varying.take(order), strata=strata, ordered=self.ordered)

    # What follows is about the layout of `counts`, so there a "table" is a partial table.

    def __getitem__(self, index: int) -> np.ndarray:
        return self.counts[self.offsets[index] : self.offsets[index + 1]].reshape(
            self.shapes[index]
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.shapes[:, 0] * self.shapes[:, 1]

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.concatenate([[0], self.sizes.cumsum()])

    @cached_property
    def _is_uniform(self) -> bool:
        return len(self.counts) > 0 and not np.ptp(shape_keys(self.shapes))

    def cell_numbers(self) -> np.ndarray:
        """Each cell's place within its own table."""
        return ranges(np.zeros_like(self.sizes), self.sizes)

    def cell_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's row among the rows of all tables, and its column among all columns."""
        heights, widths = self.shapes.T
        of_rows, first_columns = widths.repeat(heights), (widths.cumsum() - widths).repeat(heights)
        return np.arange(len(of_rows)).repeat(of_rows), ranges(first_columns, of_rows)

    def cell_columns(self) -> np.ndarray:
        return self.cell_numbers() % self.shapes[:, 1].repeat(self.sizes)

    def by_shape(
        self, ids: np.ndarray, most_cells: int = _CELLS_PER_BLOCK
    ) -> Iterator[tuple[np.ndarray, tuple[int, int]]]:
        """Yield blocks of positions in `ids`, each with the shape that its tables share.

        A block has at most `most_cells` cells, or else a single table. Tables without cells are
        skipped.
        """
        if self._is_uniform:
            groups = [np.arange(len(ids))] if len(ids) else []
        else:
            groups = group_by(shape_keys(self.shapes)[ids])
        for group in groups:
            height, width = self.shapes[ids[group[0]]].tolist()
            if cells := height * width:
                step = max(most_cells // cells, 1)
                for start in range(0, len(group), step):
                    yield group[start : start + step], (height, width)

    def windows(self, shape: tuple[int, int]) -> np.ndarray:
        """Return a view of the counts whose entry `offsets[t]` is table t, if t has `shape`."""
        cells, size = shape[0] * shape[1], self.counts.itemsize
        strides = (size, shape[1] * size, size)
        return as_strided(self.counts, (len(self.counts) - cells + 1, *shape), strides)

    def blocks(self, ids: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield positions in `ids` (all tables by default), and counts [row, column, table]."""
        if (ids is None or self.partials._are_all(ids)) and len(self.counts) <= _KEPT_CELLS:
            return iter(self._kept_blocks)
        return self._blocks(np.arange(len(self.shapes)) if ids is None else ids)

    @cached_property
    def _kept_blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(self._blocks(np.arange(len(self.shapes))))

    def _blocks(self, ids: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for positions, shape in self.by_shape(ids):
            counts = self.windows(shape)[self.offsets[ids[positions]]]
            yield positions, np.ascontiguousarray(counts.transpose(1, 2, 0))

    @cached_property
    def rarest(self) -> np.ndarray:
        """Each table's smallest row or column total."""
        rarest = np.zeros(len(self.shapes), np.int64)
        for ids, counts in self.blocks():
            rarest[ids] = np.minimum(*(counts.sum(axis=axis).min(axis=0) for axis in (0, 1)))
        return rarest
