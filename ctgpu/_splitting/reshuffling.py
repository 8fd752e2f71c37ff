"""Bring a large table from far beyond a threshold to just above it, by reversible steps.

Moves on 2×2 blocks cannot do that. For a column of 100 levels against a relabelled copy, only one
block in 5,000 can move at all. A step here picks each observation with some chance, and permutes
the picked observations within their strata. The step keeps the margins and the null law. It shrinks
every departure from independence by a share of about that chance.
"""

from collections.abc import Callable

import numpy as np

from ctgpu._tables.tables import Tables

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
