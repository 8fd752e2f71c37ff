"""Which pairs of columns a screen tests, and how they are cut into blocks.

A pair is known by its *number*, its place in the list of all pairs. That list is never made when
it would hold every pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# The weight of the columns along a side of a block, and the blocks that a job must fill to be cut.
_SIDE, _FEWEST_BLOCKS = 640, 4


@dataclass(frozen=True)
class Pairing:
    levels: np.ndarray  # [column]
    listed: np.ndarray | None = None  # [pair, 2]; None for every pair
    # Columns, or else the listed pairs, in the order of the blocks, and where that order is cut.
    order: np.ndarray | None = None
    cuts: np.ndarray | None = None

    def __len__(self) -> int:
        count = len(self.levels)
        return count * (count - 1) // 2 if self.listed is None else len(self.listed)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The number of each column's pair with the next."""
        later = np.arange(len(self.levels))[::-1]
        return later.cumsum() - later

    def columns(self, numbers: np.ndarray | None = None) -> np.ndarray:
        """Return the columns [pair, 2] of some pairs, or of all."""
        numbers = np.arange(len(self)) if numbers is None else numbers
        if self.listed is not None:
            return self.listed[numbers]
        x = np.searchsorted(self._firsts[:-1], numbers, "right") - 1
        return np.column_stack([x, numbers - self._firsts[x] + x + 1])

    def numbers(self, pairs: np.ndarray) -> np.ndarray | None:
        """Undo `columns`. None if any of these pairs, taken this way round, is not in the list."""
        x, y = pairs.T.astype(np.int64)
        if self.listed is None:
            return self._firsts[x] + y - x - 1 if (x < y).all() else None
        known = self.listed[:, 0].astype(np.int64) * len(self.levels) + self.listed[:, 1]
        order, wanted = np.argsort(known), x * len(self.levels) + y
        numbers = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
        return numbers if (known[numbers] == wanted).all() else None

    def total(self, sizes: np.ndarray) -> float:
        """Add up, over all pairs, the product of the two columns' sizes."""
        sizes = sizes.astype(np.float64)
        if self.listed is None:
            return float(sizes.sum() ** 2 - (sizes**2).sum()) / 2
        return float(sizes[self.listed].prod(axis=1).sum())

    def largest(self) -> np.ndarray:
        """The columns of the pair with the most cells."""
        if self.listed is None:
            return np.sort(np.argsort(-self.levels, kind="stable")[:2])
        return self.listed[self.levels[self.listed].prod(axis=1).argmax()]

    def in_blocks(self, weights: np.ndarray, ranks: np.ndarray) -> "Pairing":
        """Cut a large job, with columns of like `ranks` together.

        A pair costs the product of its columns' weights.
        """
        if self.total(weights) <= _FEWEST_BLOCKS * _SIDE**2:
            return self
        if self.listed is None:
            order = np.argsort(ranks)
            loads = weights[order] / _SIDE
        else:
            order = np.lexsort(np.sort(ranks[self.listed], axis=1).T)
            loads = weights[self.listed[order]].prod(axis=1) / _SIDE**2
        bands = (loads.cumsum() - loads / 2) // 1
        return replace(self, order=order, cuts=np.flatnonzero(np.diff(bands)) + 1)

    @property
    def is_cut(self) -> bool:
        return self.order is not None

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the numbers of each block's pairs."""
        if self.order is None or self.cuts is None:
            yield np.arange(len(self))
            return
        bands = np.split(self.order, self.cuts)
        if self.listed is not None:
            yield from bands
            return
        # Blocks on the diagonal are half the size, which suits the end of a job.
        for gap in range(len(bands) - 1, -1, -1):
            for one, other in zip(bands, bands[gap:], strict=False):
                x, y = np.minimum.outer(one, other), np.maximum.outer(one, other)
                numbers = self._firsts[x] + y - x - 1
                if (
                    numbers := numbers.ravel() if gap else numbers[np.triu_indices(len(x), 1)]
                ).size:
                    yield numbers
