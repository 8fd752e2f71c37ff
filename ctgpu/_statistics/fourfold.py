"""The odds ratio, risk ratio and risk difference of 2×2 tables, with their 95% intervals.

Each function takes counts [stratum, 2, 2, ...], and returns [3, ...]: the estimate, and the low and
the high end. A risk is a row's share in the first column, and the first row is compared with the
second. Several strata are pooled as by Mantel and Haenszel. NaN marks what is undefined.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal

Z_95 = NormalDist().inv_cdf(0.975)
# The search for the logarithm of a ratio spans ±200. Halving that span 64 times leaves 2e-17.
_LOG_RATIO_LIMIT = 200.0
_BISECTIONS = 64

# Empty cells make ratios 0, infinite or undefined, which is what they should be.
_with_empty_cells = np.errstate(divide="ignore", invalid="ignore", over="ignore")


class Estimate(NamedTuple):
    """An effect, and the ends of its 95% confidence interval."""

    estimate: float
    low: float
    high: float


def all_effects(counts: np.ndarray) -> np.ndarray:
    """The odds ratios, risk ratios and risk differences [effect, 3, ...]."""
    return np.array([effect(counts) for effect in (odds_ratios, risk_ratios, risk_differences)])


@_with_empty_cells
def odds_ratios(counts: np.ndarray) -> np.ndarray:
    """With Woolf's interval or, for strata, that of Robins, Breslow and Greenland."""
    a, b, c, d = _cells(counts)
    if len(counts) == 1:
        # If a cell is empty, the interval adds a half to every cell (after Haldane and Anscombe).
        e, f, g, h = _cells(counts + 0.5 * (a * b * c * d == 0))
        return _on_log_scale(a * d / (b * c), e * h / (f * g), 1 / e + 1 / f + 1 / g + 1 / h)[:, 0]
    per_size = reciprocal(a + b + c + d)
    concordant, discordant = a * d * per_size, b * c * per_size
    diagonal, off_diagonal = (a + d) * per_size, (b + c) * per_size
    up, down = concordant.sum(axis=0), discordant.sum(axis=0)
    variance = (
        (diagonal * concordant).sum(axis=0) / up**2
        + (diagonal * discordant + off_diagonal * concordant).sum(axis=0) / (up * down)
        + (off_diagonal * discordant).sum(axis=0) / down**2
    ) / 2
    return _on_log_scale(up / down, up / down, variance)


@_with_empty_cells
def risk_ratios(counts: np.ndarray) -> np.ndarray:
    """With Koopman's score interval or, for strata, that of Greenland and Robins."""
    a, b, c, d = _cells(counts)
    first_size, second_size = a + b, c + d
    if len(counts) == 1:
        estimate = (a / first_size) / (c / second_size)
        low, high = _lowest_risk_ratio(a, b, c, d), 1 / _lowest_risk_ratio(c, d, a, b)
        # Where an end equals the estimate to the last digit, rounding could put it beyond.
        return np.concatenate([estimate, np.minimum(low, estimate), np.maximum(high, estimate)])
    per_size = reciprocal(first_size + second_size)
    up, down = (a * second_size * per_size).sum(axis=0), (c * first_size * per_size).sum(axis=0)
    spread = ((a * d * first_size + b * c * second_size) * per_size**2).sum(axis=0)
    # Where no stratum varies, the formula would claim certainty.
    return _on_log_scale(up / down, up / down, np.where(spread > 0, spread / (up * down), np.nan))


@_with_empty_cells
def risk_differences(counts: np.ndarray) -> np.ndarray:
    """With Newcombe's interval or, for strata, Sato's variance."""
    a, b, c, d = _cells(counts)
    n, m = a + b, c + d
    if len(counts) == 1:
        risk, other = a / n, c / m
        (least, most), (other_least, other_most) = wilson_bounds(risk, n), wilson_bounds(other, m)
        low = risk - other - np.hypot(risk - least, other_most - other)
        high = risk - other + np.hypot(most - risk, other - other_least)
        return np.concatenate([risk - other, low, high])
    per_size = reciprocal(n + m)
    weight = (n * m * per_size).sum(axis=0)
    estimate = ((a * m - c * n) * per_size).sum(axis=0) / weight
    slope = ((n**2 * c - m**2 * a + n * m * (m - n) / 2) * per_size**2).sum(axis=0)
    level = ((a * d + c * b) * per_size / 2).sum(axis=0)
    variance = (estimate * slope + level) / weight**2
    reach = Z_95 * np.sqrt(np.where(variance > 1e-15, variance, np.nan))
    return np.array([estimate, estimate - reach, estimate + reach]).clip(-1, 1)


def wilson_bounds(
    shares: np.ndarray, sizes: np.ndarray, z: float = Z_95
) -> tuple[np.ndarray, np.ndarray]:
    """The score interval for shares of groups with these sizes, at z standard errors."""
    pull = z**2 / sizes
    centre, reach = shares + pull / 2, np.sqrt(pull * (shares * (1 - shares) + pull / 4))
    return (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)


def fourfolds(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the tables [table, stratum, x, y] with two levels on each side. Return them as 2×2."""
    has_x, has_y = (np.asarray(counts.any(axis=(1, other))) for other in (3, 2))
    is_fourfold = (has_x.sum(axis=1) == 2) & (has_y.sum(axis=1) == 2)
    rows, columns = (has[is_fourfold].nonzero()[1].reshape(-1, 2) for has in (has_x, has_y))
    tables = np.flatnonzero(is_fourfold)[:, None, None]
    return is_fourfold, np.moveaxis(counts[tables, :, rows[:, :, None], columns[:, None]], -1, 1)


def _cells(counts: np.ndarray) -> list[np.ndarray]:
    """The four cells in reading order, each [stratum, ...]."""
    return [counts[:, row, column].astype(np.float64) for row in (0, 1) for column in (0, 1)]


def _on_log_scale(estimate: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the estimate with a normal interval around the logarithm of `centre`.

    The interval is widened to hold the estimate, even if an empty cell makes that 0 or infinite.
    A centre of 0 or infinity has no interval.
    """
    factor = np.exp(Z_95 * np.sqrt(variance))
    centre = np.where((centre > 0) & (centre < np.inf), centre, np.nan)
    low, high = np.minimum(centre / factor, estimate), np.maximum(centre * factor, estimate)
    return np.array([estimate, low, high])


def _lowest_risk_ratio(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The least ratio that a χ² test does not reject, by bisection of its logarithm."""
    rejected, accepted = np.full(a.shape, -_LOG_RATIO_LIMIT), np.full(a.shape, _LOG_RATIO_LIMIT)
    for _ in range(_BISECTIONS):
        middle = (rejected + accepted) / 2
        is_low = _is_risk_ratio_too_low(np.exp(middle), a, b, c, d)
        rejected, accepted = np.where(is_low, middle, rejected), np.where(is_low, accepted, middle)
    return np.where(a > 0, np.exp(accepted), 0)


def _is_risk_ratio_too_low(
    ratio: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> np.ndarray:
    """The one-sided score test, whose variance comes from the likeliest table with this ratio."""
    first_size, second_size = a + b, c + d
    # The likeliest risks solve a quadratic. Each risk and each complement has a formula here,
    # because 1 - risk would lose its digits near a risk of 1.
    first_term, second_term = ratio * (first_size + c), second_size + a
    gap = first_term - second_term
    root = np.sqrt(gap**2 + 4 * ratio * b * d)
    scale = first_term + second_term + root
    second_risk = 2 * (a + c) / scale
    first_complement = (root - gap + 2 * ratio * b) / scale
    second_complement = (root + gap + 2 * d) / scale
    first_variance = ratio * second_risk * first_complement / first_size
    second_variance = second_risk * second_complement / second_size
    excess = a / first_size - ratio * c / second_size
    return excess > Z_95 * np.sqrt(first_variance + ratio**2 * second_variance)
