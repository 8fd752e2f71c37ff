"""The method for plain links: an upper bound on the p-value, which needs no draws."""

import math
from dataclasses import replace

import numpy as np

from ctgpu._methods.bound.statistics import log_bounds
from ctgpu._methods.method import Job
from ctgpu._methods.tally import BOUND_ERROR, Ledger, Pending, Tally
from ctgpu._statistics.formulas import chi2
from ctgpu._statistics.results import PValues
from ctgpu._statistics.view import HostView
from ctgpu._support.keys import group_by
from ctgpu._support.numerics import in_any_column
from ctgpu._tables.tables import Tables

_CELLS_AT_ONCE = 2**15
# Bounds are rounded up to a power of ten, so that the order of a table's levels cannot move them.
_POWERS_OF_TEN = np.array([float(f"1e-{digits}") for digits in range(308)])


def by_bound(pending: Pending, job: Job) -> Tally:
    """Close the tests whose bound is at most the level that the rules fix in advance."""
    rules, tally = job.rules, pending.tally
    if not (is_open := tally.running & (rules.bound_levels > 0)).any():
        return tally
    level = rules.bound_levels.max()
    ids = np.flatnonzero(in_any_column(is_open) & _could_reach(pending.tables, level))
    logs, ledger = _log_bounds(pending, ids, job), Ledger(tally)
    for score, is_plain in enumerate((is_open[ids] & (logs <= math.log(level))).T):
        ledger.close(ids[is_plain], score, _rounded_up(logs[is_plain, score]), BOUND_ERROR)
    return ledger.tally


def with_lower_floors(pvalues: PValues, pending: Pending, job: Job) -> PValues:
    """Give each drawn p-value at its floor the table's bound, if that is smaller."""
    may_fall = pvalues.at_floor & (pvalues.n_resamples > 0) & (job.rules.bound_levels > 0)
    ids = np.flatnonzero(in_any_column(may_fall))
    if not len(ids := ids[_could_reach(pending.tables.take(ids), 1)]):
        return pvalues
    bounds = np.ones(may_fall.shape)
    bounds[ids] = _rounded_up(_log_bounds(pending, ids, job))
    falls = may_fall & (bounds < pvalues.pvalue)
    return replace(
        pvalues,
        pvalue=np.where(falls, bounds, pvalues.pvalue),
        stderr=np.where(falls, BOUND_ERROR * bounds, pvalues.stderr),
    )


def _could_reach(tables: Tables, level: float) -> np.ndarray:
    """Rule out the many tables whose χ² is too small for any bound to be worth working out."""
    excess = np.zeros(len(tables.shapes))
    for ids, counts in tables.partials.blocks():
        view = HostView(counts)
        view.any_order = True
        excess[ids] = chi2(view) - 2 * (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return tables.reduce(excess) > -2 * math.log(level)


def _log_bounds(pending: Pending, ids: np.ndarray, job: Job) -> np.ndarray:
    """Return [id, score]."""
    tables, logs = pending.tables, np.zeros((len(ids), len(job.settings.scores)))
    cells = tables.reduce(tables.partials.sizes)[ids]
    for run in group_by(cells.cumsum() // _CELLS_AT_ONCE):
        least = pending.scores.low[ids[run]]
        logs[run] = log_bounds(tables.take(ids[run]), least, job.settings)
    return logs


def _rounded_up(logs: np.ndarray) -> np.ndarray:
    digits = (-logs / math.log(10)).clip(0, len(_POWERS_OF_TEN) - 1)
    return _POWERS_OF_TEN[digits.astype(int)]
