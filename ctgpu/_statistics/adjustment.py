"""Adjustment of p-values for the number of tests."""

import numpy as np
from numpy.typing import ArrayLike

from ctgpu._support.checks import check_choice

ADJUSTMENTS = ("bh", "by", "holm", "bonferroni", "none")
FAMILYWISE = ("holm", "bonferroni")


def adjust_pvalues(pvalues: ArrayLike, method: str = "bh") -> np.ndarray:
    """Adjust p-values for multiplicity. NaN stays NaN and does not count as a test.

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
    tested = ~np.isnan(adjusted)
    values = adjusted[tested]
    if (outside := (values < 0) | (values > 1)).any():
        raise ValueError(f"pvalues must lie between 0 and 1, got {values[outside][0]}")
    count, order = len(values), np.argsort(values)
    ranks, rising = np.arange(1, count + 1), values[order]
    if method == "holm":
        values[order] = np.maximum.accumulate(rising * (count + 1 - ranks))
    else:
        values[order] = np.minimum.accumulate((rising * penalty(method, count, ranks))[::-1])[::-1]
    adjusted[tested] = np.minimum(values, 1)
    return adjusted


def penalty(method: str, count: int, tied: np.ndarray | int) -> np.ndarray | float:
    """What the smallest of `count` p-values is multiplied by, when `tied` of them share it."""
    if method in FAMILYWISE:
        return count
    if method == "none":
        return 1
    harmonic = float(np.sum(1 / np.arange(1, count + 1))) if method == "by" else 1.0
    return count * harmonic / tied
