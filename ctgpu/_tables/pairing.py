"""Which pairs of columns a screen tests, and how they are cut into blocks.

A pair is known by its *number*, its place in the list of all pairs. That list is never made when
it would hold every pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctgpu._support.keys import cut_by_load
from ctgpu._support.streams import scramble
from ctgpu._support.tuning import tuning

# A job is cut into blocks only if it fills more than this many.
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Pairing:
    levels: np.ndarray  # [column]
    listed: np.ndarray | None = None  # [pair, 2]; None for every pair
    # `order` has the columns (or the listed pairs, if any) in the order of the blocks. `cuts` has
    # the positions at which that order is split.
    order: np.ndarray | None = None
    cuts: np.ndarray | None = None
    ordered: np.ndarray | None = None  # [column]: whether it has an order, if a test asks

    def __len__(self) -> int:
        count = len(self.levels)
        return count * (count - 1) // 2 if self.listed is None else len(self.listed)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """For each column i, the number of the pair (i, i + 1)."""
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
        """Return the numbers of pairs [pair, 2].

        Return None if any pair is not in the list. The pair (y, x) does not count as (x, y).
        """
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
        """Cut a large job into blocks, keeping columns with similar `ranks` together.

        A pair costs the product of its columns' weights.
        """
        if self.total(weights) <= _FEWEST_BLOCKS * tuning.block_side**2:
            return self
        if self.listed is None:
            order = np.argsort(ranks)
            loads = weights[order] / tuning.block_side
        else:
            order = np.lexsort(np.sort(ranks[self.listed], axis=1).T)
            loads = weights[self.listed[order]].prod(axis=1) / tuning.block_side**2
        bands = (loads.cumsum() - loads / 2) // 1
        return replace(self, order=order, cuts=np.flatnonzero(np.diff(bands)) + 1)

    @property
    def is_cut(self) -> bool:
        return self.order is not None

    def blocks(self, with_any: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield the numbers of each block's pairs.

        If the mask `with_any` [column] is given, yield only pairs with a marked column.
        """
        for numbers in self._all_blocks(with_any):
            if with_any is not None:
                numbers = numbers[with_any[self.columns(numbers)].any(axis=1)]
            if len(numbers):
                yield numbers

    def _all_blocks(self, with_any: np.ndarray | None) -> Iterator[np.ndarray]:
        if self.order is None or self.cuts is None:
            yield np.arange(len(self))
            return
        bands = np.split(self.order, self.cuts)
        if self.listed is not None:
            yield from bands
            return
        is_wanted = [with_any is None or with_any[band].any() for band in bands]
        # Blocks on the diagonal are half the size. They come last, as small blocks even out the end
        # of a job.
        for gap in range(len(bands) - 1, -1, -1) if any(is_wanted) else ():
            for first, (one, other) in enumerate(zip(bands, bands[gap:], strict=False)):
                if is_wanted[first] or is_wanted[first + gap]:
                    x, y = np.minimum.outer(one, other), np.maximum.outer(one, other)
                    numbers = self._firsts[x] + y - x - 1
                    yield numbers.ravel() if gap else numbers[np.triu_indices(len(x), 1)]

    def cut_up(self, numbers: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """Cut some pairs of a large job into fresh blocks, keeping similar columns together."""
        assert self.order is not None
        ranks, columns = np.argsort(self.order), self.columns(numbers)
        order = np.lexsort(np.sort(ranks[columns]).T if self.listed is None else [ranks[numbers]])
        loads = weights[columns[order]].prod(axis=1) / tuning.block_side**2
        return [numbers[order[places]] for places in cut_by_load(loads)]

    def sample(self, count: int) -> np.ndarray:
        """Pick up to `count` pairs of a large job.

        The choice does not depend on the order of the columns.
        """
        assert self.order is not None
        places = np.unique(scramble(np.arange(1, count + 1, dtype=np.uint64)) % len(self)).astype(
            int
        )
        if self.listed is not None:
            return self.order[places]
        x, y = np.sort(self.order[self.columns(places)]).T
        return self._firsts[x] + y - x - 1
