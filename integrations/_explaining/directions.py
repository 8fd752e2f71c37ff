"""Which way a table of two scales goes, and whether it goes that way throughout."""

import numpy as np

from ctgpu._statistics.correlation import rank_correlations
from ctgpu._support.numerics import reciprocal

from .._columns.scales import Scale
from .stacking import Call, Steps

# A pattern has a direction if what goes against it is at most this share of what goes with it.
_MOST_AGAINST_TREND = 0.15


def rank_correlation(counts: np.ndarray, x: Scale, y: Scale) -> Steps[float]:
    """Return Spearman's correlation within the strata of counts [stratum, x, y].

    The result is NaN unless each column is ordered or has just two levels.
    """
    if not all(scale.is_ordered or len(scale.ranked) == 2 for scale in (x, y)):
        return np.nan
    return (yield Call(_correlations, (_on_scales(counts, x, y),)))


def is_monotone(table: np.ndarray, x: Scale, y: Scale, sign: int) -> Steps[bool]:
    """Whether each column's mean rank rises, or falls for a `sign` of −1, along the other column.

    Numbers that are only codes can have a rank correlation without any such pattern.
    """
    return (yield Call(_both_rise, (_on_scales(table, x, y)[:, ::sign],)))


def _on_scales(counts: np.ndarray, x: Scale, y: Scale) -> np.ndarray:
    """Keep the levels that have a rank, in their order."""
    rows, columns = (
        [level for level in scale.ranked if level < levels]
        for scale, levels in zip((x, y), counts.shape[-2:], strict=True)
    )
    return counts.take(rows, -2).take(columns, -1)


def _correlations(counts: np.ndarray) -> list[float]:
    """From counts [table, stratum, x, y]."""
    return rank_correlations(counts).tolist()


def _both_rise(tables: np.ndarray) -> list[bool]:
    return (_mean_ranks_rise(tables) & _mean_ranks_rise(tables.mT)).tolist()


def _mean_ranks_rise(tables: np.ndarray) -> np.ndarray:
    """Whether a rising curve carries most of the differences between the rows' mean ranks."""
    sizes, totals = tables.sum(axis=2), tables.sum(axis=1)
    n = totals.sum(axis=1, keepdims=True)
    ranks = totals.cumsum(axis=1) - totals / 2 - n / 2
    spread = np.sqrt((totals * ranks**2).sum(axis=1, keepdims=True) * reciprocal(n))
    sums = (tables @ ranks[..., None])[..., 0] * reciprocal(spread)
    # Isotonic regression: a row's fit is the largest, over starts, of the least mean of a run.
    run_sums, run_sizes = (_sums_of_runs(one) for one in (sums, sizes))
    means = np.divide(run_sums, run_sizes, out=np.full(run_sums.shape, np.inf), where=run_sizes > 0)
    least = np.minimum.accumulate(means[..., ::-1], axis=2)[..., ::-1]
    fit = np.where(sizes > 0, np.maximum.accumulate(least, axis=1).diagonal(axis1=1, axis2=2), 0)
    rising, rest = ((sizes * one**2).sum(axis=1) for one in (fit, sums * reciprocal(sizes) - fit))
    # By chance, each row adds about 1 to the rest.
    return np.asarray(rest - np.count_nonzero(sizes, axis=1) <= _MOST_AGAINST_TREND * rising)


def _sums_of_runs(values: np.ndarray) -> np.ndarray:
    """From [table, row] to [table, first row, last row]."""
    through = values.cumsum(axis=1)
    return through[:, None] - (through - values)[..., None]
