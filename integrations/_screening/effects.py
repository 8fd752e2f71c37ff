"""Which way each pair of a screen goes, and how much."""

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._statistics.correlation import rank_correlations
from ctgpu._statistics.fourfold import fourfolds

from .._columns.scales import Scale


def effect_columns(
    dataset: Dataset, pairs: np.ndarray, is_fourfold: np.ndarray, scales: list[Scale]
) -> dict[str, np.ndarray]:
    """Return the columns [pair] of `effects`. In a screen by group, the scales repeat."""
    has_way = np.array([scale.is_ordered or len(scale.ranked) == 2 for scale in scales])
    of_scales = pairs % len(scales)
    have_ways = has_way[of_scales].all(axis=1)
    # The degrees of freedom of strata add up, and so do not show which tables are 2×2.
    wanted = np.flatnonzero(have_ways | is_fourfold | bool(dataset.given))
    correlations, ratios = np.full(len(pairs), np.nan), np.full((3, len(pairs)), np.nan)
    for places, counts, odds_ratios in dataset.stacks(pairs[wanted]):
        ids, ranked = wanted[places], counts
        for axis, columns in enumerate(of_scales[ids].T, 2):
            ranked = _in_order(ranked, axis, columns, scales)
        correlations[ids] = np.where(have_ways[ids], rank_correlations(ranked), np.nan)
        # A 2×2 table goes the way of its odds ratio, whatever other levels its columns have.
        is_chosen, cells = fourfolds(counts)
        correlations[ids[is_chosen]], ratios[:, ids] = rank_correlations(cells), odds_ratios
    names = ("odds_ratio", "odds_ratio_low", "odds_ratio_high")
    return {"rank_correlation": correlations, **dict(zip(names, ratios, strict=True))}


def _in_order(
    counts: np.ndarray, axis: int, columns: np.ndarray, scales: list[Scale]
) -> np.ndarray:
    """Put one side of counts [table, stratum, x, y] in order. Empty the levels without a rank."""
    levels, (distinct, places) = counts.shape[axis], np.unique(columns, return_inverse=True)
    orders = np.full((len(distinct), levels), -1)
    for order, column in zip(orders, distinct.tolist(), strict=True):
        ranked = [level for level in scales[column].ranked if level < levels]
        # Two levels keep the order that the odds ratio goes by.
        order[: len(ranked)] = sorted(ranked) if len(ranked) == 2 else ranked
    order = np.expand_dims(orders[places], (1, 5 - axis))
    return np.take_along_axis(counts, order, axis) * (order >= 0)
