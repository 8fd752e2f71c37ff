"""Units of work, as plain data that can travel to a thread or to another machine."""

from dataclasses import dataclass

import numpy as np

from ctgpu._kernels.inputs import GRID_SIDE, NARROW_SIDE, Questions, Recipe


def padded_sides(shapes: np.ndarray) -> np.ndarray:
    """Round each side up to `NARROW_SIDE`, or to a power of two of at least `GRID_SIDE`."""
    wide = np.maximum(2 ** np.ceil(np.log2(shapes)).astype(np.int64), GRID_SIDE)
    return np.where(shapes <= NARROW_SIDE, NARROW_SIDE, wide)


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
