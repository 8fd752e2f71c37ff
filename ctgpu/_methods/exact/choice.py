"""Choose the tables that are tested exactly, by the cost of the exact test."""

import numpy as np

from ctgpu._engine.costs import PER_LISTED_OUTCOME, PER_STEPPED_OUTCOME, cellwise_seconds
from ctgpu._methods.exact.enumeration import most_outcomes, reach
from ctgpu._methods.exact.fourfold_driver import TABLES_PER_BLOCK
from ctgpu._settings import Settings
from ctgpu._support.tuning import tuning
from ctgpu._tables.tables import Tables

# The most cells that `method="exact"` lists for one table: a minute or two of work.
_MAX_LISTED_CELLS = 2 * 10**9
# A listed table costs about as much as this many drawn ones.
_DRAWS_PER_OUTCOME = 2
_TYPICAL_ADAPTIVE_DRAWS = 2000
# Changing these constants changes which tables are tested exactly, and how.
# A job may take this many more seconds, if that makes the tests of its 2×2 tables exact.
_WORTH_EXACTNESS = 5.0
_USUAL_SURPRISE = 10.0


def listing_costs(tables: Tables, ids: np.ndarray) -> np.ndarray:
    """For each of `ids`, a bound on its outcomes, weighted by the effort of listing an outcome."""
    outcomes = np.zeros(len(ids))
    for group, counts in tables.blocks(ids):
        if counts.shape[:2] != (2, 2):
            outcomes[group] = most_outcomes(counts.sum(axis=1), counts.sum(axis=0))
    # A partly filled table is copied once for every free cell. That matters in long thin tables.
    return outcomes * (1 + (tables.shapes[ids] - 1).prod(axis=1) / 50)


def can_list(tables: Tables, ids: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return costs * tables.sizes[ids] <= _MAX_LISTED_CELLS


def choose_exact(tables: Tables, ids: np.ndarray, settings: Settings, job_size: int) -> np.ndarray:
    """Return the `ids` that get an exact test. The whole job has `job_size` tables."""
    if settings.stratified:
        return ids[:0] if settings.alternative == "two-sided" else ids
    if settings.method == "exact":
        return ids
    if settings.fixed != "both" or settings.method != "auto":
        return ids[:0]
    draws = settings.n_resamples or _TYPICAL_ADAPTIVE_DRAWS
    down, across = (side[ids] - 1 for side in tables.shapes.T)
    chosen = down * across == 1
    a, b, c, d = fourfold_counts(tables, ids[chosen]).reshape(-1, 4).T.astype(float)
    seconds = fourfold_seconds(a + b, a + c, a + b + c + d)
    chosen[chosen] = is_exactness_worth(seconds, settings, job_size)
    # A lower bound on the logarithm of the number of outcomes. It rules out most tables cheaply.
    least = down * across * np.log1p(tables.rarest[ids] / np.maximum(down, across))
    small = np.flatnonzero((down * across > 1) & (least <= np.log(draws / _DRAWS_PER_OUTCOME + 1)))
    costs = listing_costs(tables, ids[small])
    chosen[small] = (costs * _DRAWS_PER_OUTCOME <= draws) & can_list(tables, ids[small], costs)
    return ids[chosen]


def fourfold_counts(tables: Tables, ids: np.ndarray) -> np.ndarray:
    return tables.counts.take(tables.offsets[ids, None] + np.arange(4)).reshape(-1, 2, 2)


def fourfold_seconds(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The kernel's seconds for unremarkable 2×2 tables, from n and the first cell's totals."""
    return 2 * reach(row, column, n, _USUAL_SURPRISE) * PER_STEPPED_OUTCOME


def is_exactness_worth(seconds: np.ndarray, settings: Settings, job_size: int) -> np.ndarray:
    """Whether exact 2×2 tests that take `seconds` each would be hardly slower than resampling.

    The adjustment "dbh" rests on their exact laws, whatever those cost.
    """
    resampling = (settings.n_resamples or _TYPICAL_ADAPTIVE_DRAWS) * cellwise_seconds(1, 1)
    return (job_size * (seconds - resampling) <= _WORTH_EXACTNESS) | (settings.adjust == "dbh")


def repays_compiling(reaches: np.ndarray, repeats: float) -> bool:
    """Whether the kernel saves more time on 2×2 tables than it takes to compile.

    `reaches` are the tables' reaches in rising order. The job has `repeats` such sets of tables.
    """
    on_host = 2 * reaches.sum() * PER_LISTED_OUTCOME
    by_kernel = 2 * reaches[::-TABLES_PER_BLOCK].sum() * TABLES_PER_BLOCK * PER_STEPPED_OUTCOME
    return bool(repeats * (on_host - by_kernel) > tuning.fourfold_compile_seconds)
