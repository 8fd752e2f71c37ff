"""Moves for sparse tables, in which two random observations exchange their columns.

Where few cells are occupied, few 2×2 blocks can move, but any two observations can exchange. All
permutations are equally likely, so only the level decides whether an exchange is kept.
"""

import numpy as np

from ctgpu._kernels.inputs import Level
from ctgpu._statistics.statistic import Statistic
from ctgpu._statistics.view import BlockView
from ctgpu._support.streams import substream, uniform
from ctgpu._tables.tables import Tables

_CELLS_PER_OBSERVATION, _MOST_EXCHANGES = 4, 512


def exchange_counts(cells: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The exchanges at each level: n / 2 up to a limit for a sparse table, and otherwise 0."""
    return np.where(cells >= _CELLS_PER_OBSERVATION * n, (n // 2).clip(max=_MOST_EXCHANGES), 0)


def exchange(
    statistic: Statistic,
    partials: Tables,
    facts: np.ndarray,
    particles: tuple[np.ndarray, np.ndarray],
    level: Level,
    streams: np.ndarray,
) -> None:
    """Move one table's counts [particle, cell] and additive scores [particle] in place.

    `facts` are as in `Chains`, and `streams` [exchange, particle] decide what is tried.
    """
    (counts, scores), n = particles, int(partials.totals.sum())
    everyone, cells = np.arange(len(counts)), len(partials.counts)
    column_of = partials.cell_columns()
    # An observation keeps its row, so only its column differs between particles.
    row_starts = (np.arange(cells) - column_of).repeat(partials.counts)
    columns = np.tile(column_of, len(counts)).repeat(counts[:, :cells].ravel()).reshape(-1, n)
    ones = (uniform(substream(streams, 0)) * n).astype(np.intp)
    partial = np.arange(len(partials)).repeat(partials.totals)[ones]
    within = (uniform(substream(streams, 1)) * partials.totals[partial]).astype(np.intp)
    others = (partials.totals.cumsum() - partials.totals)[partial] + within
    signs = np.array([[1], [1], [-1], [-1]])

    def share(scores: np.ndarray) -> np.ndarray:
        return np.where(scores > level.high, 1, level.tie_share * (scores > level.low))

    for one, other, chance in zip(ones, others, uniform(substream(streams, 2)), strict=True):
        top, bottom = row_starts[one], row_starts[other]
        left, right = columns[everyone, one], columns[everyone, other]
        block = np.stack([top + right, bottom + left, top + left, bottom + right])
        before = counts[everyone, block].astype(float)
        after_and_before = np.stack([before + signs, before], axis=1)
        view = BlockView(after_and_before, facts.T[:, block], exact_products=True)
        after = scores + np.subtract(*statistic.score(view))
        kept = (top != bottom) & (left != right) & (chance * share(scores) < share(after))
        moved = everyone[kept]
        counts[moved, block[:, kept]] += signs.astype(counts.dtype)
        columns[moved, one[kept]], columns[moved, other[kept]] = right[kept], left[kept]
        scores[kept] = after[kept]
