"""A batch of tables of mixed shapes, stored without padding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ctgpu._support.streams import scramble

_CELLS_PER_BLOCK = 2**17
# `Tables` with at most this many cells in all cache their blocks for the next pass.
_KEPT_CELLS = 2**20


def group_by(keys: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each distinct key, in rising order."""
    if len(keys) and keys.min() == keys.max():
        return [np.arange(len(keys))]
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def opens(*keys: np.ndarray) -> np.ndarray:
    """Mark the entries that open a run: the first, and each at which some key changes."""
    differs = np.zeros(len(keys[0]), bool)
    differs[:1] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return differs


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate `arange(start, start + length)` for each start and length."""
    return (starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum())


def shape_keys(shapes: np.ndarray) -> np.ndarray:
    """Return one integer for each shape [table, 2]."""
    return (shapes[:, 0] << 32) + shapes[:, 1]


@dataclass(frozen=True, eq=False)
class Tables:
    counts: np.ndarray  # int64 [cell]: table after table, each in reading order
    shapes: np.ndarray  # int64 [table, 2]

    @classmethod
    def from_array(cls, counts: np.ndarray) -> "Tables":
        """Wrap counts [table, row, column]."""
        shapes = np.tile(np.array(counts.shape[1:], np.int64), (len(counts), 1))
        return cls(counts.astype(np.int64).ravel(), shapes)

    @classmethod
    def from_list(cls, tables: Sequence[np.ndarray]) -> "Tables":
        shapes = np.array([table.shape for table in tables], np.int64)
        return cls(np.concatenate([table.ravel() for table in tables], dtype=np.int64), shapes)

    def take(self, ids: np.ndarray) -> "Tables":
        if self._are_all(ids):
            return self
        if self._is_uniform:
            return Tables(
                self.counts.reshape(len(self), -1).take(ids, axis=0).ravel(), self.shapes[ids]
            )
        return Tables(self.counts[ranges(self.offsets[ids], self.sizes[ids])], self.shapes[ids])

    def _are_all(self, ids: np.ndarray) -> bool:
        return len(ids) == len(self) and bool((ids[1:] > ids[:-1]).all())

    def __reduce__(self) -> tuple[type["Tables"], tuple[np.ndarray, np.ndarray]]:
        """Pickle the counts and shapes, without the cached properties."""
        return Tables, (self.counts, self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)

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

    @cached_property
    def totals(self) -> np.ndarray:
        totals, filled = np.zeros(len(self), self.counts.dtype), self.sizes > 0
        totals[filled] = np.add.reduceat(self.counts, self.offsets[:-1][filled])
        return totals

    def cell_numbers(self) -> np.ndarray:
        """Each cell's place within its own table."""
        return ranges(np.zeros_like(self.sizes), self.sizes)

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
        if (ids is None or self._are_all(ids)) and len(self.counts) <= _KEPT_CELLS:
            return iter(self._kept_blocks)
        return self._blocks(np.arange(len(self)) if ids is None else ids)

    @cached_property
    def _kept_blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(self._blocks(np.arange(len(self))))

    def _blocks(self, ids: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for positions, shape in self.by_shape(ids):
            counts = self.windows(shape)[self.offsets[ids[positions]]]
            yield positions, np.ascontiguousarray(counts.transpose(1, 2, 0))

    @cached_property
    def rarest(self) -> np.ndarray:
        """Each table's smallest row or column total."""
        rarest = np.zeros(len(self), np.int64)
        for ids, counts in self.blocks():
            rarest[ids] = np.minimum(*(counts.sum(axis=axis).min(axis=0) for axis in (0, 1)))
        return rarest

    def without_empty_levels(self) -> "Tables":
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
        return Tables(np.delete(self.counts, np.concatenate([np.zeros(0, int), *gappy])), shapes)

    @cached_property
    def fingerprints(self) -> np.ndarray:
        """Hash each table, whatever the order of its levels and whichever way round it is."""
        hashes = np.zeros(len(self), np.uint64)
        for ids, signed in self.blocks():
            counts = signed.astype(np.uint64)
            margins = scramble(counts.sum(axis=1))[:, None] + scramble(counts.sum(axis=0))[None]
            hashes[ids] = scramble(margins + counts).sum(axis=(0, 1))
        return hashes
