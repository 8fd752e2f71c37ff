"""Moves that permute observations, for tables in which few 2×2 blocks can move.

Where few cells are occupied, any two observations can still *exchange* their columns. All
permutations are equally likely, so only the level decides whether an exchange is kept.

*Reshuffling* brings a large table from far beyond a threshold to just above it. For a column of 100
levels against a relabelled copy, only one block in 5,000 can move at all. A step picks each
observation with some chance, and permutes the picked observations within their strata. The step
keeps the margins and the null law, and shrinks every departure from independence by about that
chance.
"""

from collections.abc import Callable

import numpy as np

from ctgpu._methods.splitting.particles import Level
from ctgpu._statistics.formulas import Statistic
from ctgpu._statistics.view import BlockView
from ctgpu._support.streams import substream, uniform
from ctgpu._tables.tables import Tables

_CELLS_PER_OBSERVATION, _MOST_EXCHANGES = 4, 512
# The chance of picking an observation in each step. Long steps come first, while the table is far
# beyond the threshold, and ever shorter steps follow.
_CHANCES = (
    *(1 - 2.0**-bits for bits in (16, 8, 4, 4, 2, 2)),
    *np.repeat(0.5 ** np.arange(1, 8), 6),
)
# If a step picks at most this many observations per cell, they are permuted one by one.
_LISTED_PER_CELL = 16
# NumPy's hypergeometric laws end at 10⁹.
_MOST_TAKEN = 9e8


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
    for one, other, chance in zip(ones, others, uniform(substream(streams, 2)), strict=True):
        top, bottom = row_starts[one], row_starts[other]
        left, right = columns[everyone, one], columns[everyone, other]
        block = np.stack([top + right, bottom + left, top + left, bottom + right])
        before = counts[everyone, block].astype(float)
        after_and_before = np.stack([before + signs, before], axis=1)
        view = BlockView(after_and_before, facts.T[:, block], exact_products=True)
        after = scores + np.subtract(*statistic.score(view))
        is_allowed = chance * level.share_of(scores) < level.share_of(after)
        kept = (top != bottom) & (left != right) & is_allowed
        moved = everyone[kept]
        counts[moved, block[:, kept]] += signs.astype(counts.dtype)
        columns[moved, one[kept]], columns[moved, other[kept]] = right[kept], left[kept]
        scores[kept] = after[kept]


def reshuffled(
    partials: Tables, is_allowed: Callable[[np.ndarray, np.ndarray], bool], rng: np.random.Generator
) -> np.ndarray:
    """Return the counts of one table's partial tables after all steps.

    A step is kept if `is_allowed(counts before, counts after)`.
    """
    counts = partials.counts
    for chance in np.minimum(_CHANCES, _MOST_TAKEN / partials.totals.max()):
        taken = Tables(rng.binomial(counts, chance), partials.shapes)
        is_few = chance * partials.totals.sum() <= _LISTED_PER_CELL * len(counts)
        proposed = counts - taken.counts + (_one_by_one if is_few else _row_by_row)(taken, rng)
        if is_allowed(counts, proposed):
            counts = proposed
    return counts


def _one_by_one(partials: Tables, rng: np.random.Generator) -> np.ndarray:
    """Permute the columns of the observations within each partial table. Their rows stay."""
    columns = partials.cell_columns()
    cells = np.arange(len(columns)).repeat(partials.counts)
    order = np.argsort(np.arange(len(partials)).repeat(partials.totals) + rng.random(len(cells)))
    return np.bincount(cells - columns[cells] + columns[cells[order]], minlength=len(columns))


def _row_by_row(partials: Tables, rng: np.random.Generator) -> np.ndarray:
    rows = []
    for partial in range(len(partials)):
        remaining = partials[partial].sum(axis=0)
        for total in partials[partial].sum(axis=1):
            rows.append(rng.multivariate_hypergeometric(remaining, total))
            remaining -= rows[-1]
    return np.concatenate(rows)
