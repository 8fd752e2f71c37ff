"""Units of work, as plain data that can travel to a thread or to another machine."""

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


def padded_sides(shapes: np.ndarray) -> np.ndarray:
    """Round each side up to `NARROW_SIDE`, or to a power of two of at least `GRID_SIDE`."""
    wide = np.maximum(2 ** np.ceil(np.log2(shapes)).astype(np.int64), GRID_SIDE)
    return np.where(shapes <= NARROW_SIDE, NARROW_SIDE, wide)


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
class Task:
    """Count the exceedances [table, score] among the draws numbered `starts` up to `stop`."""

    recipe: Recipe
    sampler: str  # "cellwise" or "urn" for own draws, "replay" or "grid" for shared ones
    questions: Questions  # shared draws have one key and one n
    starts: np.ndarray  # [table]
    stop: int

    @property
    def shares_draws(self) -> bool:
        return self.sampler in ("replay", "grid")


def boundaries(totals: np.ndarray) -> np.ndarray:
    """Return the running totals [table, level + 1] of margins, from 0 to n."""
    return np.pad(totals.cumsum(axis=1).astype(np.int64), ((0, 0), (1, 0)))
