"""What a kernel is told, as plain data. Planning needs these and no JAX.

Samplers and scoring meet in one buffer on the device, `sums` [slot, draw]. A slot holds the number
of observations before some row boundary and some column boundary of a null table, so any cell
follows from four slots. Each boundary has a *mark*, and a slot is the sum of two marks.

The host plans a kernel's work as a flat list of steps, each for several *lanes* side by side.
Lists are padded to the compiled length, which an accelerator runs in full.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import Array
from ctgpu._tables.margins import Margins

# The mark of a boundary whose sums are not drawn. It leads to slot 0, which stays 0.
EDGE = -(2**29)
# Observations in one run of recorded ranks.
RUN = 32
PARTICLES = 64


@dataclass(frozen=True)
class Recipe:
    """What tables must have in common to be resampled together."""

    fixed: str
    small: bool  # n is at most `SMALL_N`
    cells: int  # no table has more
    scores: tuple[str, ...] = ()
    random_ties: bool = False
    stratified: bool = False  # tables are strata, whose scores are added up

    @property
    def count_type(self) -> np.dtype:
        return np.dtype(np.uint16 if self.small else np.float64)

    @property
    def rank_type(self) -> np.dtype:
        return np.dtype(np.int16 if self.small else np.int32)


class Questions(NamedTuple):
    """For each table: how many of its null tables score at least as high as it does?"""

    keys: Array  # uint64 [table]
    margins: Margins
    low: Array  # [table, score]: from here to `high` is a tie
    high: Array  # [table, score]
    tie_share: Array  # [table]: the chance that a tie counts, under `random_ties`

    def take(self, ids: np.ndarray) -> "Questions":
        return Questions(*(field.take(ids, axis=0) for field in self))


class Runs(NamedTuple):
    """Runs of ranks to record, each [step, lane]. The very first has n = 0, for idle lanes."""

    keys: Array
    firsts: Array  # the number of the first draw
    positions: Array  # of the first observation
    n: Array


class Walk(NamedTuple):
    """Steps that take observations from urns. A span is the steps of one set of lanes."""

    runs: Runs
    run_steps: Array
    ends: Array  # [span, lane, boundary]: the observations below each column boundary
    origins: Array  # [span]: the slot to go on from, or `EDGE` for a full urn
    span_starts: Array  # [span + 1]
    spans: Array
    starts: Array  # [step, lane]: the first of the recorded ranks to take
    stops: Array  # [step, lane]
    targets: Array  # [step]: the first slot to write


class Fill(NamedTuple):
    """Steps that each draw one cell in every lane, into consecutive slots."""

    keys: Array  # [step, lane]: each cell has its own
    firsts: Array  # [step, lane]: the number of the first draw
    neighbours: Array  # [step, 4, lane]: slots of the corner, above, left and the row above's end
    constants: Array  # [step, constant, lane]


class Items(NamedTuple):
    """Blocks of draws to score, each for one table. Arrays are [group, lane, ...]."""

    n: Array
    shorter_side: Array
    last_marks: Array  # [group, lane, 2]
    firsts: Array  # the number of the block's first draw
    starts: Array  # the draws that count
    stops: Array
    keys: Array
    tie_share: Array
    low: Array
    high: Array


class Scoring(NamedTuple):
    """Steps that each score one cell in every lane, group of lanes after group.

    Levels are in their observed order, and the shorter side runs fastest.
    """

    rows: Array  # [step, lane, 3]: the marks before and after the cell's row, and its total
    columns: Array  # [step, lane, 3]
    group_starts: Array  # [group + 1]
    groups: Array
    items: Items


class Level(NamedTuple):
    """The tables of a level of splitting: those above `high`, and a share of those tied there."""

    low: Array
    high: Array
    tie_share: Array  # of the tables with scores above `low` and up to `high`


class Chains(NamedTuple):
    """Markov chains for splitting. A lane holds `PARTICLES` tables with the same margins.

    Arrays are [group, lane, ...]. Cells are in reading order with the shorter side across, and
    stratum after stratum.
    """

    counts: Array  # [particle, cell]
    states: Array  # [particle, 1]: the score; or [particle, k], whose squares add up to it
    facts: Array  # [cell, 5]: its row's, column's and stratum's total and the stratum's shape
    weights: Array  # [cell, k]: what a count adds to the state; None unless strata are pooled
    keys: Array
    level: Array  # [3]: the fields of `Level`
    moves: Array  # how many of the following are real
    blocks: Array  # [move, 4]: the cells of one diagonal, then of the other
    strides: Array  # [move]: as `swaps.propose` takes them
