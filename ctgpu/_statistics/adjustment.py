"""Adjustment of p-values for the number of tests."""

import numpy as np
from numpy.typing import ArrayLike

from ctgpu._support.checks import check_choice

ADJUSTMENTS = ("bh", "by", "holm", "bonferroni", "none")
# Under these, the smallest p-value must be significant without the help of any other.
ONE_BY_ONE = ("holm", "bonferroni", "dbh")


def adjust_pvalues(pvalues: ArrayLike, method: str = "bh") -> np.ndarray:
    """Adjust p-values for multiplicity. NaN stays NaN and does not count as a test.

    A p-value that is `at_floor` may be far larger than the true one. A floor of the draws is just
    low enough for its own screen, so it can lose its significance in a larger family. Before
    pooling screens, give each a `resolution` that is smaller by the number of screens.

    Args:
        pvalues: An array of any shape, taken as one family.
        method: "bh" (Benjamini–Hochberg) or "by" (Benjamini–Yekutieli) for the false discovery
            rate, "holm" or "bonferroni" for the familywise error rate, or "none".

    >>> adjust_pvalues([0.01, float("nan"), 0.04]).tolist()
    [0.02, nan, 0.04]
    """
    check_choice("method", method, ADJUSTMENTS)
    try:
        adjusted = np.array(np.ma.asarray(pvalues, np.float64).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"pvalues must be numbers, with NaN for no test: {error}") from error
    if (outside := (adjusted < 0) | (adjusted > 1)).any():
        raise ValueError(f"pvalues must lie between 0 and 1, got {adjusted[outside][0]}")
    return adjust_among(adjusted, np.zeros(0), np.zeros(0, np.int64), method)


def adjust_among(
    pvalues: np.ndarray, others: np.ndarray, repeats: np.ndarray, method: str
) -> np.ndarray:
    """Adjust `pvalues` in a family that also holds each of `others`, `repeats` times."""
    tested = ~np.isnan(pvalues)
    others, repeats = others[repeats > 0], repeats[repeats > 0]
    values = np.concatenate([pvalues[tested], others])
    order, n_tested = np.argsort(values), np.count_nonzero(tested)
    weights = np.concatenate([np.ones(n_tested, repeats.dtype), repeats])[order]
    rising, ranks, count = values[order], weights.cumsum(), int(n_tested + repeats.sum())
    if method == "holm":
        rising = np.maximum.accumulate(rising * (count - ranks + weights))
    else:
        rising = np.minimum.accumulate((rising * penalty(method, count, ranks))[::-1])[::-1]
    values[order] = rising
    adjusted = np.full(pvalues.shape, np.nan)
    adjusted[tested] = np.minimum(values[:n_tested], 1)
    return adjusted


def penalty(method: str, count: int, tied: np.ndarray | int) -> np.ndarray | float:
    """The factor that adjusts the smallest of `count` p-values, when `tied` tests share it."""
    if method in ONE_BY_ONE:
        return count
    if method == "none":
        return 1
    return count * (_harmonic(count) if method == "by" else 1.0) / tied


def _harmonic(count: int) -> float:
    from scipy.special import digamma

    return float(digamma(count + 1) + np.euler_gamma) if count > 1 else 1.0
