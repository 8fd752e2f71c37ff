"""Effects in a 2×2 table [[a, b], [c, d]], with 95% confidence intervals.

A risk is a row's share in the first column, and the first row is compared with the second.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_Z = NormalDist().inv_cdf(0.975)


class Estimate(NamedTuple):
    """An effect, and the ends of its 95% confidence interval."""

    estimate: float
    low: float
    high: float


def odds_ratio_of(counts: np.ndarray) -> Estimate:
    """With Woolf's interval."""
    (a, b), (c, d) = counts.tolist()
    # Haldane and Anscombe's half, for every cell of a table with an empty one.
    (e, f), (g, h) = (counts + 0.5 * (not counts.all())).tolist()
    variance = 1 / e + 1 / f + 1 / g + 1 / h
    return _on_log_scale(_ratio(a * d, b * c), e * h / (f * g), variance)


def risk_ratio_of(counts: np.ndarray) -> Estimate:
    """With Katz's interval or, where a risk is 0, Donner and Zou's from Wilson's."""
    (a, b), (c, d) = counts.tolist()
    risks, sizes = (a / (a + b), c / (c + d)), counts.sum(axis=1)
    if a and c:
        ratio = risks[0] / risks[1]
        return _on_log_scale(ratio, ratio, b / (a * (a + b)) + d / (c * (c + d)))
    least, most = wilson_bounds(np.array(risks), sizes, _Z)
    some, none = (0, 1) if a else (1, 0)
    bound = math.sqrt(least[some] * (2 * risks[some] - least[some])) / float(most[none])
    return Estimate(math.inf, bound, math.inf) if a else Estimate(0.0, 0.0, 1 / bound)


def risk_difference_of(counts: np.ndarray) -> Estimate:
    """With Newcombe's interval, which combines Wilson's for the two risks."""
    sizes = counts.sum(axis=1)
    risks = counts[:, 0] / sizes
    least, most = wilson_bounds(risks, sizes, _Z)
    below, above, difference = risks - least, most - risks, float(risks[0] - risks[1])
    low = difference - math.hypot(below[0], above[1])
    return Estimate(difference, low, difference + math.hypot(above[0], below[1]))


def common_odds_ratio_of(counts: np.ndarray) -> Estimate:
    """Mantel and Haenszel's, from [2, 2, stratum], with Robins, Breslow and Greenland's interval.

    That is undefined where the ratio is 0 or infinite.
    """
    (a, b), (c, d) = counts.astype(np.float64)
    n = (a + b + c + d).clip(min=1)
    concordant, discordant, diagonal = a * d / n, b * c / n, (a + d) / n
    up, down = float(concordant.sum()), float(discordant.sum())
    if not up or not down:
        return Estimate(_ratio(up, down), math.nan, math.nan)
    variance = (
        diagonal @ concordant / up**2
        + (diagonal @ discordant + (1 - diagonal) @ concordant) / (up * down)
        + (1 - diagonal) @ discordant / down**2
    ) / 2
    return _on_log_scale(up / down, up / down, variance)


def wilson_bounds(shares: np.ndarray, sizes: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The score interval for shares of groups with these sizes, at z standard errors."""
    pull = z**2 / sizes
    centre, reach = shares + pull / 2, np.sqrt(pull * (shares * (1 - shares) + pull / 4))
    return (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else math.nan


def _on_log_scale(estimate: float, centre: float, variance: float) -> Estimate:
    """The interval reaches the estimate, even if an empty cell makes that 0 or infinite."""
    factor = math.exp(_Z * math.sqrt(variance))
    return Estimate(estimate, min(centre / factor, estimate), max(centre * factor, estimate))
