"""Spearman's correlation, from tables whose levels are in order."""

import numpy as np

from ctgpu._support.numerics import reciprocal


def rank_correlations(counts: np.ndarray) -> np.ndarray:
    """From counts [table, stratum, x, y]. Ranks are taken within the strata."""
    ranks, variances = [], []
    for totals in (counts.sum(axis=3), counts.sum(axis=2)):
        sizes = totals.sum(axis=2, keepdims=True) + 1e-300
        ranks.append((totals.cumsum(axis=2) - totals / 2) / sizes - 0.5)
        varies = np.count_nonzero(totals.sum(axis=1), axis=1) > 1
        variances.append(varies * (totals * ranks[-1] ** 2).sum(axis=(1, 2)))
    covariances = np.einsum("tsxy,tsx,tsy->t", counts, *ranks)
    spreads = np.sqrt(variances[0] * variances[1])
    return np.where(spreads > 0, covariances * reciprocal(spreads), np.nan).round(12)
