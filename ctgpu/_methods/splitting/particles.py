"""The tables that splitting works on, and the levels that their scores set."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctgpu._methods.resampling.running import null_tables
from ctgpu._statistics.names import lookup
from ctgpu._statistics.pooling import Pooling, poolings_of
from ctgpu._statistics.view import HostView
from ctgpu._support.keys import places_in_runs
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream
from ctgpu._tables.arrangement import arranged_cells
from ctgpu._tables.margins import diagonal_tables
from ctgpu._tables.tables import Tables

# The chains of splitting that move side by side.
PARTICLES = 64
# How many pilot particles pass a threshold. Keeping a third costs least for a given error.
KEPT = PARTICLES // 3
# Scores tie if they differ by less than this share of the particles' largest score. That is far
# more than any rounding error.
_TIED_AMONG_PARTICLES = 1e-9
# The urn compiles sooner, so it draws a partial table even if that takes this many more seconds.
_URN_SLACK = 0.002
_CELLS_AT_ONCE = 2**10


class Level(NamedTuple):
    """A level of splitting: the tables that score above `high`, and a share of the tied tables."""

    low: Array
    high: Array
    tie_share: Array  # of the tables with scores above `low` and up to `high`

    def share_of(self, scores: np.ndarray) -> np.ndarray:
        """The share of the tables with each of these scores that the level holds."""
        return np.where(scores > self.high, 1, self.tie_share * (scores > self.low))


def pilot_error(levels: np.ndarray | int) -> np.ndarray:
    """How far the pilot's ln P of a level may be from a sound estimate: about 4 standard errors."""
    return 2 + 4 * np.sqrt(levels / KEPT)


def largest_score(scores: np.ndarray) -> np.ndarray:
    return np.abs(scores, where=np.isfinite(scores), out=np.zeros_like(scores)).max(axis=1)


def next_level(scores: np.ndarray, current: Level, rounding: np.ndarray) -> Level:
    """Return a level that about `KEPT` particles pass.

    If few particles score above the cut, the level also keeps a share of the particles tied at it.

    If a table has rare categories, nearly all null tables tie, and the next higher score is too
    unlikely to be found. Thinning the tie, level after level, lets the chains cross that gap.
    """
    cut = np.sort(scores, axis=1)[:, -KEPT - 1]
    width = _TIED_AMONG_PARTICLES * largest_score(scores) + rounding
    is_same_tie = cut <= current.high
    low = np.where(is_same_tie, current.low, np.maximum(cut - width, current.high))
    high = np.where(is_same_tie, current.high, cut + width)
    above, from_low = (np.count_nonzero(scores > edge[:, None], axis=1) for edge in (high, low))
    is_thinned = (2 * above < KEPT) & (from_low > KEPT)
    share_so_far = np.where(is_same_tie, current.tie_share, 1)
    share = share_so_far * (KEPT - above) / (from_low - above).clip(min=1)
    return Level(np.where(is_thinned, low, high), high, np.where(is_thinned, share, 1))


class Particles:
    """A particle is a table's counts, stratum after stratum.

    Its *state* starts with its score. For a pooled statistic, the contrasts follow whose squares
    add up to that score, so that a move need not score the whole table again.
    """

    def __init__(self, score: str, strata: Tables) -> None:
        self._statistic, partials = lookup(score), strata.partials
        order = Tables(np.empty_like(partials.counts), np.sort(partials.shapes)[:, ::-1].copy())
        for ids, counts in partials.blocks():
            cells = arranged_cells(np.moveaxis(counts, 2, 0), self._statistic.ordered)
            starts = partials.offsets[ids]
            order.windows(cells.shape[1:])[starts] = starts[:, None, None] + cells
        arranged = Tables(partials.counts[order.counts], order.shapes)
        self._places = strata.places[order.counts]
        moved = strata.strata and strata.strata._replace(places=self._places)
        self.strata = replace(arranged, strata=moved)
        self._ends = arranged.offsets[strata.firsts].tolist()
        self._poolings: list[Pooling] = []
        if self._statistic.contrasts or (strata.strata and self._statistic.pooled):
            self._poolings = poolings_of(strata, self._statistic)
        self.factors = [
            tuple(factor[self._places[self._cells(table)]] for factor in pooling.factors())
            for table, pooling in enumerate(self._poolings)
        ]

    def _cells(self, table: int) -> slice:
        return slice(*self._ends[table : table + 2])

    def observed(self, table: int) -> np.ndarray:
        return self.strata.partials.counts[self._cells(table)]

    def partials_of(self, table: int) -> Tables:
        shapes = self.strata.partials.shapes[slice(*self.strata.firsts[table : table + 2])]
        return Tables(self.observed(table), shapes)

    def extreme(self, table: int) -> np.ndarray:
        """Return a particle whose diagonals hold as many observations as the margins allow."""
        cells = []
        for partial in range(*self.strata.firsts[table : table + 2]):
            counts = self.strata.partials[partial]
            cells.append(diagonal_tables(counts.sum(axis=1), counts.sum(axis=0)).ravel())
        return np.concatenate(cells)

    def draw(self, keys: np.ndarray, count: int) -> list[np.ndarray]:
        """Return null particles [particle, cell] for each table.

        The CPU draws them, since so few draws would not repay a GPU's program.
        """
        keys = substream(keys[self.strata.owners], places_in_runs(self.strata.owners))
        drawn = null_tables(self.strata.partials, "both", keys, range(count), None, _URN_SLACK)
        return [drawn[start:stop].T for start, stop in pairwise(self._ends)]

    def states(self, table: int, counts: np.ndarray, shape: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return the states [particle, k] of a table's `counts` [particle, cell], padded or not.

        Any contrasts are cut or padded to `shape`.
        """
        partials, scores = self.partials_of(table), np.zeros(len(counts))
        departures = np.zeros((len(partials.counts), len(counts)))
        for alike, size in partials.by_shape(np.arange(len(partials)), _CELLS_AT_ONCE):
            cells = np.arange(size[0] * size[1])[:, None] + partials.offsets[alike]
            view = HostView(counts.T[cells].reshape(*size, -1))
            view.any_order = True
            if self._poolings:
                departures[cells] = view.cells.deviation.reshape(*cells.shape, -1)
            else:
                scores += self._statistic.score(view).reshape(len(alike), -1).sum(axis=0)
        laid_out = np.zeros((*shape, len(counts)))
        if self._poolings:
            pooled = np.zeros((self._poolings[table].cells, len(counts)))
            np.add.at(pooled, self._places[self._cells(table)], departures)
            contrasts = self._poolings[table].applied(pooled)
            scores = np.square(contrasts).sum(axis=(0, 1))
            laid_out[: len(contrasts), : contrasts.shape[1]] = contrasts[: shape[0], : shape[1]]
        return np.column_stack([scores, laid_out.reshape(-1, len(counts)).T])

    def scores(self, table: int, counts: np.ndarray) -> np.ndarray:
        return self.states(table, counts)[:, 0]
