"""How strong a dependence is, which cells carry it, and how groups differ in their shares.

A risk is a row's share in the first column, and the first row is compared with the second.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.view import HostView
from ctgpu._support.numerics import reciprocal

Z_95 = NormalDist().inv_cdf(0.975)
# The search for the logarithm of a ratio spans ±200. Halving that span 64 times leaves 2e-17.
_LOG_RATIO_LIMIT = 200.0
_BISECTIONS = 64


def cramers_v(pearson: np.ndarray, n: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """√(χ² / (n min(r − 1, c − 1))), from χ² [table] and shapes [table, 2]."""
    return np.sqrt(pearson / (n * (np.minimum(*shapes.T) - 1)).clip(min=1)).clip(max=1)


def cramers_v_corrected(pearson: np.ndarray, n: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Cramér's V with Bergsma's (2013) correction for its upward bias."""
    free, spare = shapes.T - 1, (n - 1).clip(min=1)
    excess = (pearson / n.clip(min=1) - free[0] * free[1] / spare).clip(min=0)
    room = np.minimum(*(free - free**2 / spare))
    # With a level for every observation there is no room, and no evidence of any dependence.
    return np.sqrt(excess / np.where(room > 0, room, np.inf)).clip(max=1)


def odds_ratio(counts: np.ndarray) -> np.ndarray:
    """ad / bc for counts [2, 2, table]."""
    (a, b), (c, d) = counts.astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        return a * d / (b * c)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays in the table's shape. Residuals are NaN where they would divide by zero."""

    expected: np.ndarray
    pearson: np.ndarray
    adjusted: np.ndarray


def residuals_of(counts: np.ndarray) -> Residuals:
    view = HostView(counts[..., None])
    expected, deviation = view.cells.expected[..., 0], view.cells.deviation[..., 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        others = (view.n - view.rows) * (view.n - view.columns).T / view.n**2
        return Residuals(
            expected, deviation / np.sqrt(expected), deviation / np.sqrt(expected * others)
        )


class Estimate(NamedTuple):
    """An effect, and the ends of its 95% confidence interval."""

    estimate: float
    low: float
    high: float


def odds_ratio_of(counts: np.ndarray) -> Estimate:
    """The odds ratio, with Woolf's interval."""
    (a, b), (c, d) = counts.tolist()
    # If any cell is empty, the interval adds a half to every cell (after Haldane and Anscombe).
    (e, f), (g, h) = (counts + 0.5 * (not counts.all())).tolist()
    variance = 1 / e + 1 / f + 1 / g + 1 / h
    return _on_log_scale(_ratio(a * d, b * c), e * h / (f * g), variance)


def risk_ratio_of(counts: np.ndarray) -> Estimate:
    """The risk ratio, with Koopman's score interval: the ratios that a χ² test does not reject."""
    (a, b), (c, d) = counts.tolist()
    low, high = _lowest_risk_ratio(a, b, c, d), _ratio(1, _lowest_risk_ratio(c, d, a, b))
    estimate = _ratio(a / (a + b), c / (c + d))
    # Where an end equals the estimate to the last digit, rounding could put it on the wrong side.
    return Estimate(estimate, min(low, estimate), max(high, estimate))


def risk_difference_of(counts: np.ndarray) -> Estimate:
    sizes = counts.sum(axis=1)
    risks = counts[:, 0] / sizes
    low, high = newcombe_bounds(risks[0], sizes[0], risks[1], sizes[1])
    return Estimate(float(risks[0] - risks[1]), float(low), float(high))


def newcombe_bounds(
    shares: np.ndarray, sizes: np.ndarray, other_shares: np.ndarray, other_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The interval of a difference between two shares, combined from their Wilson intervals."""
    least, most = wilson_bounds(shares, sizes, Z_95)
    other_least, other_most = wilson_bounds(other_shares, other_sizes, Z_95)
    difference = shares - other_shares
    low = difference - np.hypot(shares - least, other_most - other_shares)
    return low, difference + np.hypot(most - shares, other_shares - other_least)


def common_odds_ratio_of(counts: np.ndarray) -> Estimate:
    """Mantel and Haenszel's odds ratio, from counts [2, 2, stratum].

    The interval is that of Robins, Breslow and Greenland. It is undefined where the ratio is 0 or
    infinite.
    """
    (a, b), (c, d) = counts.astype(np.float64)
    totals = a + b + c + d
    n = np.where(totals > 0, totals, 1)
    concordant, discordant = a * d / n, b * c / n
    diagonal, off_diagonal = (a + d) / n, (b + c) / n
    up, down = float(concordant.sum()), float(discordant.sum())
    if not up or not down:
        return Estimate(_ratio(up, down), math.nan, math.nan)
    variance = (
        diagonal @ concordant / up**2
        + (diagonal @ discordant + off_diagonal @ concordant) / (up * down)
        + off_diagonal @ discordant / down**2
    ) / 2
    return _on_log_scale(up / down, up / down, variance)


def wilson_bounds(shares: np.ndarray, sizes: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The score interval for shares of groups with these sizes, at z standard errors."""
    pull = z**2 / sizes
    centre, reach = shares + pull / 2, np.sqrt(pull * (shares * (1 - shares) + pull / 4))
    return (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)


def _lowest_risk_ratio(a: float, b: float, c: float, d: float) -> float:
    """The lower end of Koopman's interval, by bisection of its logarithm."""
    if not a:
        return 0.0
    rejected, accepted = -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT
    for _ in range(_BISECTIONS):
        middle = (rejected + accepted) / 2
        if _is_risk_ratio_too_low(math.exp(middle), a, b, c, d):
            rejected = middle
        else:
            accepted = middle
    return math.exp(accepted)


def _is_risk_ratio_too_low(ratio: float, a: float, b: float, c: float, d: float) -> bool:
    """The one-sided score test, whose variance comes from the likeliest table with this ratio."""
    first_size, second_size = a + b, c + d
    # The likeliest risks solve a quadratic. Each risk and each complement has a formula here,
    # because 1 - risk would lose its digits near a risk of 1.
    first_term, second_term = ratio * (first_size + c), second_size + a
    gap = first_term - second_term
    root = math.sqrt(gap**2 + 4 * ratio * b * d)
    scale = first_term + second_term + root
    second_risk = 2 * (a + c) / scale
    first_complement = (root - gap + 2 * ratio * b) / scale
    second_complement = (root + gap + 2 * d) / scale
    first_variance = ratio * second_risk * first_complement / first_size
    second_variance = second_risk * second_complement / second_size
    excess = a / first_size - ratio * c / second_size
    return excess > Z_95 * math.sqrt(first_variance + ratio**2 * second_variance)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else math.nan


def _on_log_scale(estimate: float, centre: float, variance: float) -> Estimate:
    """Return the estimate with a normal interval around the logarithm of `centre`.

    The interval is widened to hold the estimate, even if an empty cell makes that 0 or infinite.
    """
    # A tiny fractional count makes the factor infinite, and the interval 0 to infinity.
    with np.errstate(over="ignore"):
        factor = float(np.exp(Z_95 * math.sqrt(variance)))
    return Estimate(estimate, min(centre / factor, estimate), max(centre * factor, estimate))


class Differences(NamedTuple):
    """Arrays end in [group, level]. NaN marks what is undefined, as in the reference group."""

    share_bounds: np.ndarray  # [2, ...]: the 95% interval
    difference: np.ndarray  # [3, ...]: the estimate, and its 95% interval
    pvalue: np.ndarray  # not adjusted


def shares_of(counts: np.ndarray) -> np.ndarray:
    """Each level's share of each group [group, level], from counts [stratum, group, level]."""
    pooled = counts.sum(axis=0)
    sizes = pooled.sum(axis=1, keepdims=True)
    return pooled / np.where(sizes > 0, sizes, np.nan)


def differences_of(counts: np.ndarray, reference: int, pvalue: np.ndarray) -> Differences:
    """The differences for independent rows, with the intervals of Wilson and of Newcombe.

    Within strata, the difference is Mantel and Haenszel's, with Sato's variance.
    """
    shares, sizes = shares_of(counts), counts.sum(axis=(0, 2))[:, None].clip(min=1)
    bounds = np.clip(wilson_bounds(shares, sizes, Z_95), 0, 1)
    if len(counts) == 1:
        ends = newcombe_bounds(shares, sizes, shares[reference], sizes[reference])
        difference = np.array([shares - shares[reference], *ends])
    else:
        difference = _within_strata(counts.astype(float), reference)
    difference[:, reference] = np.nan
    return Differences(bounds, difference, pvalue)


def standardised_differences(counts: np.ndarray, reference: int) -> np.ndarray:
    """Yang and Dalton's standardised difference between each group and the reference.

    It is infinite if the two groups share no level. Their √(d′S⁻¹d) equals √(D / (1 − D/4)), with D
    = Σ d² / m. Here d is the difference between the two groups' shares, and m is their mean.
    """
    of_group, of_reference = _standardised_shares(counts.astype(float), reference)
    distance = ((of_group - of_reference) ** 2 * reciprocal((of_group + of_reference) / 2)).sum(
        axis=1
    )
    with np.errstate(divide="ignore"):
        standardised = np.sqrt(distance / (1 - distance / 4).round(12).clip(min=0))
    standardised[reference] = np.nan
    return standardised


def fourfold_tables(counts: np.ndarray, reference: int, wanted: np.ndarray) -> np.ndarray:
    """Set a group against the reference, and a level against the rest [table, stratum, 2, 2]."""
    groups, levels = np.nonzero(wanted)
    sides = np.column_stack([groups, np.full_like(groups, reference)])
    hits = counts[:, sides, levels[:, None]]
    return np.stack([hits, counts.sum(axis=2)[:, sides] - hits], axis=-1).swapaxes(0, 1)


def _standardised_shares(counts: np.ndarray, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's shares and the reference's, averaged with Mantel and Haenszel's weights."""
    sizes = counts.sum(axis=2, keepdims=True)
    shares, of_reference = counts * reciprocal(sizes), sizes[:, [reference]]
    weights = sizes * of_reference * reciprocal(sizes + of_reference)
    total = weights.sum(axis=0)
    weights = weights / np.where(total > 0, total, np.nan)
    return (weights * shares).sum(axis=0), (weights * shares[:, [reference]]).sum(axis=0)


def _within_strata(counts: np.ndarray, reference: int) -> np.ndarray:
    estimate = np.subtract(*_standardised_shares(counts, reference))
    a, n = counts, counts.sum(axis=2, keepdims=True)
    c, m = a[:, [reference]], n[:, [reference]]
    per_size = reciprocal(n + m)
    slope = ((n**2 * c - m**2 * a + n * m * (m - n) / 2) * per_size**2).sum(axis=0)
    level = ((a * (m - c) + c * (n - a)) * per_size / 2).sum(axis=0)
    variance = (estimate * slope + level) * reciprocal((n * m * per_size).sum(axis=0)) ** 2
    # Where no stratum varies, the formula would claim certainty.
    reach = Z_95 * np.sqrt(np.where(variance > 1e-15, variance, np.nan))
    return np.array([estimate, estimate - reach, estimate + reach]).clip(-1, 1)
