"""Tables that are split into strata, stored by what is occupied."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ctgpu._support.streams import scramble, substream
from ctgpu._tables.ragged import Tables, opens, ranges


class Occupied(NamedTuple):
    """Cells with a count. Arrays are [cell], sorted by the first four, which never all repeat."""

    table: np.ndarray
    stratum: np.ndarray  # any numbers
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
    """A *part* is a stratum with two rows and two columns or more. Others add nothing to a test.

    The *pooled* table adds up all strata. No part and no pooled table has an empty level.
    """

    parts: Tables  # table after table, in an order that follows from their counts
    places: np.ndarray  # [cell of a part]: the pooled table's cell, in reading order
    n_parts: np.ndarray  # [table]
    shapes: np.ndarray  # [table, 2]: of the pooled table
    totals: np.ndarray  # [table]: with the strata that are no parts

    @classmethod
    def from_cells(cls, cells: Occupied, count: int) -> "Strata":
        firsts = opens(cells.table, cells.stratum)
        strata, owners = firsts.cumsum() - 1, cells.table[firsts]
        rows, columns, shapes = _without_gaps(strata, cells, len(owners))
        pooled_rows, pooled_columns, pooled_shapes = _without_gaps(cells.table, cells, count)
        shapes[shapes.min(axis=1) < 2] = 0
        parts = Tables(np.zeros(shapes[:, 0] @ shapes[:, 1], np.int64), shapes)
        used = parts.sizes[strata] > 0
        where = (parts.offsets[strata] + rows * shapes[strata, 1] + columns)[used]
        parts.counts[where] = cells.counts[used]
        places = np.zeros(len(parts.counts), np.int32)
        of_cell = np.arange(len(owners)).repeat(parts.sizes)
        own_places = np.divmod(ranges(0 * parts.sizes, parts.sizes), shapes[of_cell, 1])
        shares = (pooled_rows * pooled_shapes[cells.table, 1], pooled_columns)
        for axis, (levels, share) in enumerate(zip((rows, columns), shares, strict=True)):
            firsts = shapes[:, axis].cumsum() - shapes[:, axis]
            by_level = np.zeros(shapes[:, axis].sum(), np.int32)
            by_level[(firsts[strata] + levels)[used]] = share[used]
            places += by_level[firsts[of_cell] + own_places[axis]]
        ids = np.flatnonzero(parts.sizes)
        layouts = np.add.reduceat(
            substream(scramble(places.astype(np.uint64)), parts.counts), parts.offsets[ids]
        )
        ids = ids[np.lexsort((layouts, parts.fingerprints[ids], parts.totals[ids], owners[ids]))]
        return cls(
            parts.take(ids),
            places[ranges(parts.offsets[ids], parts.sizes[ids])],
            np.bincount(owners[ids], minlength=count),
            pooled_shapes,
            np.bincount(cells.table, cells.counts, count).astype(np.int64),
        )

    @classmethod
    def of_one_each(cls, tables: Tables) -> "Strata":
        places = ranges(0 * tables.sizes, tables.sizes)
        return cls(tables, places, np.ones(len(tables), np.int64), tables.shapes, tables.totals)

    def __len__(self) -> int:
        return len(self.n_parts)

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each table's first part, and then the number of parts."""
        return np.append(0, self.n_parts.cumsum())

    @cached_property
    def owners(self) -> np.ndarray:
        """Each part's table."""
        return np.arange(len(self)).repeat(self.n_parts)

    def reduce(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """From values [part, ...] to [table, ...], with 0 for a table that has no part."""
        found = np.zeros((len(self), *values.shape[1:]), values.dtype)
        found[self.n_parts > 0] = how.reduceat(values, self.firsts[:-1][self.n_parts > 0])
        return found

    def take(self, ids: np.ndarray) -> "Strata":
        parts = ranges(self.firsts[ids], self.n_parts[ids])
        places = self.places[ranges(self.parts.offsets[parts], self.parts.sizes[parts])]
        return Strata(
            self.parts.take(parts), places, self.n_parts[ids], self.shapes[ids], self.totals[ids]
        )

    @cached_property
    def fingerprints(self) -> np.ndarray:
        return self.reduce(scramble(self.parts.fingerprints))

    def pooled(self, index: int) -> np.ndarray:
        """One table's counts [row, column], added up over its parts."""
        cells = slice(*self.parts.offsets[self.firsts[index : index + 2]])
        height, width = self.shapes[index]
        counts = np.bincount(self.places[cells], self.parts.counts[cells], height * width)
        return counts.astype(np.int64).reshape(height, width)

    def arrays(self) -> dict[str, np.ndarray]:
        own = {"places": self.places, "n_parts": self.n_parts, "totals": self.totals}
        return self.parts.arrays() | own | {"pooled_shapes": self.shapes}


Testable: TypeAlias = Tables | Strata


def from_arrays(arrays: dict[str, np.ndarray]) -> Testable:
    """Undo `arrays()`."""
    tables = Tables(arrays["counts"], arrays["shapes"])
    if "places" not in arrays:
        return tables
    return Strata(
        tables, *(arrays[name] for name in ("places", "n_parts", "pooled_shapes", "totals"))
    )


def _without_gaps(
    groups: np.ndarray, cells: Occupied, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the rows and columns that occur in each group. Return these and the shapes."""
    found, shapes = [], np.zeros((count, 2), np.int64)
    for axis, levels in enumerate((cells.row, cells.column)):
        span = int(levels.max(initial=0)) + 1
        keys = groups.astype(np.int64) * span + levels
        if count * span <= 8 * len(keys):
            present = np.bincount(keys) > 0
            distinct, ranks = np.flatnonzero(present), (present.cumsum() - 1)[keys]
        else:
            distinct, ranks = np.unique(keys, return_inverse=True)
        shapes[:, axis] = sizes = np.bincount(distinct // span, minlength=count)
        found.append(ranks - (sizes.cumsum() - sizes)[groups])
    return found[0], found[1], shapes
