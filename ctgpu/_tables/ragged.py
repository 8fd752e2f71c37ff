"""A batch of tables of mixed shapes, stored without padding."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctgpu._support.streams import scramble

_CELLS_PER_BLOCK = 2**17


def group_by(keys: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each distinct key, in rising order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def shape_keys(shapes: np.ndarray) -> np.ndarray:
    """Return one integer for each shape [table, 2]."""
    return (shapes[:, 0] << 32) + shapes[:, 1]


@dataclass(frozen=True)
class Tables:
    counts: np.ndarray  # int64 [cell]: table after table, each in reading order
    shapes: np.ndarray  # int64 [table, 2]

    @classmethod
    def from_array(cls, counts: np.ndarray) -> "Tables":
        """Wrap counts [table, row, column]."""
        shapes = np.tile(np.array(counts.shape[1:], np.int64), (len(counts), 1))
        return cls(counts.astype(np.int64).ravel(), shapes)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.counts[self.offsets[index] : self.offsets[index + 1]].reshape(
            self.shapes[index]
        )

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.concatenate([[0], self.shapes.prod(axis=1).cumsum()])

    @cached_property
    def totals(self) -> np.ndarray:
        totals = np.zeros(len(self), np.int64)
        for ids, counts in self.blocks():
            totals[ids] = counts.sum(axis=(0, 1))
        return totals

    def cell_indices(self, ids: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield positions in `ids`, and indices into `counts` [row, column, table].

        Each block has one shape and a bounded size. Tables without cells are passed over.
        """
        for group in group_by(shape_keys(self.shapes[ids])):
            shape = self.shapes[ids[group[0]]]
            if cells := shape.prod():
                within = np.arange(cells).reshape(*shape, 1)
                step = max(_CELLS_PER_BLOCK // cells, 1)
                for start in range(0, len(group), step):
                    positions = group[start : start + step]
                    yield positions, self.offsets[ids[positions]] + within

    def blocks(self, ids: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield positions in `ids` (all tables by default), and counts [row, column, table]."""
        for positions, indices in self.cell_indices(np.arange(len(self)) if ids is None else ids):
            yield positions, self.counts[indices]

    def without_empty_levels(self) -> "Tables":
        keep, shapes = np.zeros(len(self.counts), bool), np.zeros_like(self.shapes)
        for ids, indices in self.cell_indices(np.arange(len(self))):
            counts = self.counts[indices]
            rows, columns = counts.any(axis=1), counts.any(axis=0)
            keep[indices] = rows[:, None] & columns[None]
            shapes[ids] = np.column_stack([rows.sum(axis=0), columns.sum(axis=0)])
        return self if np.array_equal(shapes, self.shapes) else Tables(self.counts[keep], shapes)

    def fingerprints(self) -> np.ndarray:
        """Hash each table, whatever the order of its levels and whichever way round it is."""
        hashes = np.zeros(len(self), np.uint64)
        for ids, signed in self.blocks():
            counts = signed.astype(np.uint64)
            margins = scramble(counts.sum(axis=1))[:, None] + scramble(counts.sum(axis=0))[None]
            hashes[ids] = scramble(margins + counts).sum(axis=(0, 1))
        return hashes
