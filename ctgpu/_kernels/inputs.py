"""The inputs of the kernels, as plain data, so that planning can use them without JAX.

A kernel gets a list of tables by their margins, and works out every index of a cell itself. Lists
are padded to a few fixed lengths, so that a compiled program serves any data.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ctgpu._support.numerics import EXACT_PRODUCTS_N, SMALL_N, Array

Sampler: TypeAlias = Literal["urn", "cellwise"]
# What a kernel does with the null tables. It either compares them with the observed table, or adds
# their scores or their counts to a separate sum for each draw.
Output: TypeAlias = Literal["exceedances", "scores", "counts"]

# Draws side by side. The first round of adaptive draws fills one block.
BLOCK = 128
# Column boundaries that are followed side by side, as a *chunk*.
CHUNK = 4
# The cells in a group of `PageView`. Nine wastes little on 3×3, 4×4, 5×5 and 6×6 tables.
GROUP = 9


@dataclass(frozen=True)
class KernelSpec:
    """What tables must have in common to go through one compiled program."""

    fixed: str
    largest_n: int = 0  # no table has more observations
    cells: int = 0  # no table has more cells
    scores: tuple[str, ...] = ()
    random_ties: bool = False
    output: Output = "exceedances"
    long_round: bool = False  # whether the only round of draws fills blocks of twice the width

    @property
    def small(self) -> bool:
        return self.largest_n <= SMALL_N

    @property
    def exact_products(self) -> bool:
        return self.largest_n <= EXACT_PRODUCTS_N

    @property
    def count_type(self) -> np.dtype:
        """The narrowest type for a count. Poisson counts may exceed n."""
        if self.small and self.fixed != "none":
            return np.dtype(np.int16)
        return np.dtype(np.int32 if self.exact_products else np.float64)

    @property
    def width(self) -> int:
        """The draws in a block, which are fewer for huge tables."""
        if self.cells > 2**17:
            return BLOCK // 16
        return 2 * BLOCK if self.long_round else BLOCK


class Listed(NamedTuple):
    """Tables to draw. Arrays are [table]."""

    rows: Array  # where the table's row totals start in `TableList.ends`
    columns: Array
    heights: Array
    widths: Array
    keys: Array  # uint64: the key and a draw's number together decide the draw
    ordered: Array  # [table, 2]: whether the rows, and the columns, have an order


class TableList(NamedTuple):
    ends: Array  # as in `Sides`
    places: Array
    tables: Listed


class Walks(NamedTuple):
    """How the urn serves each table of a list. Arrays are [table].

    A *strip* is a run of tables with the same key and the same column totals. The strip's first
    table walks through the urn, and keeps a snapshot after every `strides` observations. All tables
    of the strip use these snapshots.
    """

    ranks: Array  # how many ranks to draw first, or 0 to reuse the previous table's ranks
    lengths: Array  # how many observations to walk first, or 0 after a strip's first table
    strides: Array


class Thresholds(NamedTuple):
    """For each table: how many of its null tables score at least as high as it does?"""

    low: Array  # [table, score]: from here to `high` is a tie
    high: Array  # [table, score]
    tie_shares: Array  # [table]: the chance that a tie counts, under `random_ties`
    starts: Array  # [table]: the first draw that counts


class Targets(NamedTuple):
    """Which sums each table adds to. The sums have a row for each block of draws and target."""

    firsts: Array  # [table]: the first score's target, or the table's first entry in `cells`
    cells: Array  # [cell]: targets for counts, in reading order with levels as observed
    count: Array  # the number of targets


class Draws(NamedTuple):
    """The draws to make, by number."""

    start: Array
    stop: Array
