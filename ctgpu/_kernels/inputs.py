"""What a kernel is told, as plain data. Planning needs these and no JAX."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import Array
from ctgpu._tables.margins import Margins

# Tables are padded to at least this many levels a side, so most jobs need one compilation.
NARROW_SIDE = 16
# Boundaries a side in the grid of shared draws.
GRID_SIDE = 128
# The most observations whose ranks are recorded for replay.
MAX_REPLAYED_N = 2**12
# Draws that a kernel makes side by side, at most. A wider grid falls out of the cache.
BLOCK = 1024
GRID_BLOCK = 512


@dataclass(frozen=True)
class Recipe:
    """What is compiled into a kernel."""

    fixed: str
    sides: tuple[int, int]
    small: bool  # n is at most `SMALL_N`
    scores: tuple[str, ...] = ()
    random_ties: bool = False
    block: int = BLOCK

    @property
    def has_urn(self) -> bool:
        return self.fixed == "both" and self.small and self.sides[1] == NARROW_SIDE

    @property
    def tables_per_grid(self) -> int:
        return 2**15 // max(self.sides)


class Questions(NamedTuple):
    """For each table: how many of its null tables score at least as high as it does?"""

    keys: Array  # uint64 [table]
    margins: Margins
    low: Array  # [table, score]: from here to `high` is a tie
    high: Array  # [table, score]
    tie_share: Array  # [table]: the chance that a tie counts, under `random_ties`

    def take(self, ids: np.ndarray | slice) -> "Questions":
        margins = self.margins.take(ids)
        return Questions(
            self.keys[ids], margins, self.low[ids], self.high[ids], self.tie_share[ids]
        )


@dataclass(frozen=True)
class Layout:
    wide: bool  # items run side by side under `vmap`, or else one after another
    items: int
    width: int  # draws side by side within an item
