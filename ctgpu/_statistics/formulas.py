"""Every statistic. A function under `@statistic` works with all samplers and in exact tests.

Formulas are arranged to lose few digits by cancellation. That precision is needed to tell ties from
near misses.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctgpu._statistics.contrasts import (
    ContrastRule,
    cuts,
    divisor,
    midranks,
    squared_contrasts,
    standardised_contrasts,
)
from ctgpu._statistics.view import Cell, Component, HostView, TableView
from ctgpu._support.numerics import (
    Array,
    cross_difference,
    deviance,
    log_ratio,
    namespace,
    polynomial,
    stirling_remainder,
)

Formula = Callable[[TableView], Array]

# The roundings allowed for within one cell's term. Summing adds one more rounding for each cell.
_ROUNDINGS_PER_TERM = 64


@dataclass(frozen=True)
class Statistic:
    name: str
    value: Formula
    chi2_limit: bool = False
    min_n: int = 0
    # Orders tables as `value` does, with less rounding or less work.
    ranking: Formula | None = None
    # The size of the terms that cancel in the score. A sum of positive terms has none.
    cancellation: Formula | None = None
    # Whether `tests="all"` takes it.
    in_all: bool = True
    # With both margins fixed, the score is a constant plus one finite term for each cell.
    additive: bool = False
    # Whether it depends on the order of the levels.
    ordered: bool = False
    # Whether it adds up the strata's departures and then squares them. Other statistics add up the
    # strata's values.
    pooled: bool = False
    # The statistic to add up over strata, if not this one.
    per_stratum: str | None = None
    # The degrees of freedom, if they do not follow from the table's shape.
    dof: int | None = None
    # The contrasts along a side with an order, for a statistic that asks which sides have one.
    contrasts: ContrastRule | None = None
    # A statistic with a bound on its p-value, and a multiple of it that this one never exceeds.
    bounded_by: tuple[str, float] | None = None

    def has_bound(self, *, stratified: bool) -> bool:
        """Contrasts are not scaled within strata, so the strata's χ² does not limit them."""
        return self.bounded_by is not None and not (stratified and self.contrasts)

    def has_limit(self, *, stratified: bool) -> bool:
        """Whether it tends to χ². Contrasts are not scaled by their variance within strata."""
        return self.chi2_limit and not (stratified and self.contrasts)

    def degrees_of_freedom(self, shapes: np.ndarray, ordered: np.ndarray) -> np.ndarray:
        """Arrays are [table, 2]."""
        free = (shapes - 1).clip(min=0)
        if self.contrasts is midranks:
            free = np.where(ordered, free.clip(max=1), free)
        return np.asarray(np.multiply(*free.T).clip(max=self.dof))

    def evaluate(self, tables: TableView) -> Array:
        return _quietly(self.value, tables)

    def score(self, tables: TableView) -> Array:
        """Return what observed and null tables are compared by. Larger is more extreme."""
        return _quietly(self.ranking or self.value, tables)

    def tie_band(self, tables: HostView) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest values that rounding could give each table's score."""
        score = self.score(tables)
        size = np.abs(score) + (_quietly(self.cancellation, tables) if self.cancellation else 0)
        roundings = _ROUNDINGS_PER_TERM + tables.counts[..., 0].size
        slack = np.where(np.isfinite(size), size * roundings * np.finfo(np.float64).eps, 0)
        return score - slack, score + slack


def _quietly(formula: Formula, tables: TableView) -> Array:
    # Formulas compute both arms of each `where`, and the unused arm may divide by zero.
    with np.errstate(all="ignore"):
        return formula(tables)


NAMED: dict[str, Statistic] = {}
_LMS_OFFSET = 0.00001
_CHI2, _USP, _FISHER = ("chi2", 1), ("usp", 1), ("fisher", 1)


def statistic(**traits: Any) -> Callable[[Formula], Formula]:
    """Make a formula available as a test under its own name. `Statistic` lists the traits."""

    def register(value: Formula) -> Formula:
        name = value.__name__
        NAMED[name] = Statistic(name, value, **traits)
        return value

    return register


def _where(condition: Array, then: Array, otherwise: Array) -> Array:
    return namespace(condition).where(condition, then, otherwise)


def _cell_count(t: TableView) -> Array:
    return t.sum_rows(lambda total: total > 0) * t.sum_columns(lambda total: total > 0)


def _infinite_if_empty(cell: Cell, term: Array) -> Array:
    return _where(cell.observed > 0, term, math.inf)


def _usp_cells(t: TableView) -> Array:
    """(n − 2) Σo² − 2 Σ o·R·C, an integer, less its value at o = e."""
    return t.sum(lambda c: c.deviation * ((t.n - 2) * c.deviation - 4 * c.expected))


def _usp_margins(t: TableView) -> Array:
    def discordant(total: Array) -> Array:
        return total * (t.n - total)

    return t.sum_rows(discordant) * t.sum_columns(discordant) * (t.n - 2) / (t.n**2 * (t.n - 1))


def _per_triple(t: TableView, total: Array) -> Array:
    return _where(t.n >= 4, total / (t.n * (t.n - 2) * (t.n - 3)), 0.0)


def d_hat(t: TableView) -> Array:
    """The unbiased estimator of Σ(pᵢⱼ − qᵢrⱼ)²; 0 with fewer than four observations."""
    return _per_triple(t, _usp_cells(t) - _usp_margins(t))


def _usp_ranking(t: TableView) -> Array:
    return _usp_cells(t) if t.fixed == "both" else d_hat(t)


def _usp_cancellation(t: TableView) -> Array:
    # 32 n covers a tying null table whose terms cancel although the observed table's do not.
    size = 32 * t.n + t.sum(lambda c: t.n * c.deviation**2 + 4 * abs(c.deviation) * c.expected)
    return size if t.fixed == "both" else _per_triple(t, size + _usp_margins(t))


@statistic(
    min_n=4,
    ranking=_usp_ranking,
    cancellation=_usp_cancellation,
    per_stratum="uci",
    additive=True,
    bounded_by=_USP,
)
def usp(t: TableView) -> Array:
    """Berrett and Samworth's U, or D̂ where the margins vary between draws."""
    if t.fixed != "both":
        return d_hat(t)
    return _per_triple(t, _usp_cells(t) - 4 * t.sum(lambda c: c.expected**2))


def _chi2_ranking(t: TableView) -> Array:
    # With fixed margins the reciprocal serves all draws, and multiplying is much faster.
    return t.sum(lambda c: c.deviation**2 * (1 / c.expected))


@statistic(chi2_limit=True, ranking=_chi2_ranking, additive=True, bounded_by=_CHI2)
def chi2(t: TableView) -> Array:
    return t.sum(lambda c: c.deviation**2 / c.expected)


@statistic(chi2_limit=True, cancellation=chi2, additive=True, bounded_by=_CHI2)
def chi2_yates(t: TableView) -> Array:
    correction = _where(_cell_count(t) == 4, 0.5, 0.0)
    return t.sum(lambda c: (abs(c.deviation) - correction).clip(min=0) ** 2 / c.expected)


@statistic(chi2_limit=True, additive=True, bounded_by=_CHI2)
def chi2_n1(t: TableView) -> Array:
    return chi2(t) * _where(t.n > 0, (t.n - 1) / t.n, 0.0)


@statistic(chi2_limit=True, additive=True, bounded_by=("g", 1))
def g(t: TableView) -> Array:
    return 2 * t.sum(lambda c: deviance(c.observed, c.expected, c.deviation))


@statistic(chi2_limit=True, additive=True, bounded_by=("g", 2))
def freeman_tukey(t: TableView) -> Array:
    sqrt = namespace(t.n).sqrt
    return 4 * t.sum(lambda c: (c.deviation / (sqrt(c.observed) + sqrt(c.expected))) ** 2)


def _power_divergence(power: float, t: TableView) -> Array:
    # Where o is close to e the closed form cancels, so a series in ln(o/e) takes over.
    series = [sum((power + 1) ** m for m in range(k - 1)) / math.factorial(k) for k in range(2, 18)]
    expm1 = namespace(t.n).expm1

    def term(c: Cell) -> Array:
        log = log_ratio(c.observed, c.expected, c.deviation)
        if power > -0.5:
            closed = (c.observed * expm1(power * log) / power - c.deviation) / (power + 1)
        else:
            closed = (c.expected * expm1((power + 1) * log) / (power + 1) - c.deviation) / power
        near = abs(log) * max(1, abs(power + 1)) < 0.5
        value = _where(near, c.expected * log**2 * polynomial(log, series), closed)
        return _where(c.observed > 0, value, c.expected / (power + 1) if power > -1 else math.inf)

    return 2 * t.sum(term)


@statistic(chi2_limit=True, additive=True, bounded_by=("chi2", 1.2))
def cressie_read(t: TableView) -> Array:
    return _power_divergence(2 / 3, t)


@statistic(chi2_limit=True)
def neyman(t: TableView) -> Array:
    return t.sum(lambda c: _infinite_if_empty(c, c.deviation**2 / c.observed))


@statistic(chi2_limit=True)
def mod_g(t: TableView) -> Array:
    return 2 * t.sum(
        lambda c: _infinite_if_empty(c, deviance(c.expected, c.observed, -c.deviation))
    )


@statistic(additive=True, bounded_by=("frobenius", 1))
def frobenius(t: TableView) -> Array:
    return t.sum(lambda c: c.deviation**2)


@statistic(additive=True)
def t3(t: TableView) -> Array:
    return frobenius(t) / _cell_count(t).clip(min=1)


@statistic(additive=True)
def abs_chi(t: TableView) -> Array:
    return t.sum(lambda c: abs(c.deviation) / c.expected)


@statistic()
def lms(t: TableView) -> Array:
    return t.sum(
        lambda c: _infinite_if_empty(c, abs(log_ratio(c.observed, c.expected, c.deviation)))
    )


@statistic(cancellation=lambda t: 2 * _LMS_OFFSET * _cell_count(t), additive=True)
def lms_m(t: TableView) -> Array:
    xp = namespace(t.n)

    def term(c: Cell) -> Array:
        low, high = xp.minimum(c.observed, c.expected), xp.maximum(c.observed, c.expected)
        return log_ratio(high, low + _LMS_OFFSET * high, abs(c.deviation) - _LMS_OFFSET * high)

    return t.sum(term)


def _sum_occupied(t: TableView, term: Callable[[Cell], Array]) -> Array:
    return t.sum(lambda c: _where(c.observed > 0, term(c), 0.0))


@statistic(
    cancellation=lambda t: _sum_occupied(t, lambda c: (abs(c.deviation) + 1) ** 2 / c.observed)
)
def bp(t: TableView) -> Array:
    # Deviations add up to 0, so those of the occupied cells add up to what the empty ones expect.
    surplus = t.sum(lambda c: _where(c.observed > 0, 0.0, c.expected))
    mean = surplus / _sum_occupied(t, lambda c: 1.0).clip(min=1)
    return _sum_occupied(t, lambda c: (c.deviation - mean) ** 2 / c.observed)


def margin_remainder(t: TableView, fixed: str = "both") -> Array:
    """What conditioning on the fixed totals takes off the Poisson −ln likelihood."""
    if fixed == "none":
        return 0.0
    if fixed == "total":
        return stirling_remainder(t.n)
    if fixed == "rows":
        return t.sum_rows(stirling_remainder)
    if fixed == "columns":
        return t.sum_columns(stirling_remainder)
    return (
        margin_remainder(t, "rows") + margin_remainder(t, "columns") - margin_remainder(t, "total")
    )


def _negative_log_likelihood(t: TableView, fixed: str) -> Array:
    poisson = t.sum(
        lambda c: deviance(c.observed, c.expected, c.deviation) + stirling_remainder(c.observed)
    )
    return poisson - margin_remainder(t, fixed)


@statistic(cancellation=margin_remainder, additive=True, bounded_by=_FISHER)
def fisher(t: TableView) -> Array:
    return _negative_log_likelihood(t, "both")


@statistic(cancellation=margin_remainder, additive=True, bounded_by=_FISHER)
def nll(t: TableView) -> Array:
    return _negative_log_likelihood(t, t.fixed)


def signed_chi2(part: Component) -> Array:
    """χ² of a 2×2 table, with the sign of its top-left deviation; 0 if a margin is empty."""
    a, b, c, d = part
    determinant, margins = cross_difference(a, d, b, c), (a + b) * (c + d) * (a + c) * (b + d)
    return (a + b + c + d) * determinant * abs(determinant) / margins.clip(min=1)


@statistic(chi2_limit=True, in_all=False, ordered=True)
def partitioned_chi2(t: TableView) -> Array:
    """Robson's statistic, which depends on the order of the levels."""
    return t.sum_components(lambda part: abs(signed_chi2(part)))


@statistic(chi2_limit=True, additive=True, pooled=True, in_all=False, bounded_by=_CHI2)
def cmh(t: TableView) -> Array:
    """Cochran, Mantel and Haenszel's statistic, as it is for one stratum."""
    return chi2_n1(t)


def _linear(t: TableView) -> Array:
    return t.sum_placed(lambda c, u, v: c.deviation * (u * v))


def _per_variance(t: TableView, square: Array) -> Array:
    """Divide by the variance of `_linear` over permutations."""
    mean_u = t.sum_placed(lambda c, u, v: c.expected * u) / t.n
    mean_v = t.sum_placed(lambda c, u, v: c.expected * v) / t.n
    spread = t.sum_placed(lambda c, u, v: c.expected * (u - mean_u) ** 2)
    spread = spread * t.sum_placed(lambda c, u, v: c.expected * (v - mean_v) ** 2)
    varies = (t.sum_rows(lambda n: n > 0) > 1) & (t.sum_columns(lambda n: n > 0) > 1)
    return _where(varies, square * (t.n - 1) / spread, 0.0)


def _trend_ranking(t: TableView) -> Array:
    return abs(_linear(t)) if t.fixed == "both" else _per_variance(t, _linear(t) ** 2) ** 0.5


def _trend_cancellation(t: TableView) -> Array:
    # Adding √e + 1 allows for a tying null table with larger terms than the observed table has.
    size = t.sum_placed(lambda c, u, v: (abs(c.deviation) + c.expected**0.5 + 1) * (u * v))
    return size if t.fixed == "both" else _per_variance(t, size**2) ** 0.5


@statistic(
    chi2_limit=True,
    ranking=_trend_ranking,
    cancellation=_trend_cancellation,
    in_all=False,
    ordered=True,
    pooled=True,
    dof=1,
    bounded_by=_CHI2,
)
def trend(t: TableView) -> Array:
    """The linear-by-linear statistic, (n − 1) r², with the levels' places as their scores."""
    return _per_variance(t, _linear(t) ** 2)


def _by_contrasts(rule: ContrastRule) -> dict[str, Any]:
    """The traits that `cumulative` and `rank` share."""

    def ranking(t: TableView) -> Array:
        if t.fixed == "both":
            return squared_contrasts(t, rule)
        return _short_of_n(t, rule) * standardised_contrasts(t, rule)

    def cancellation(t: TableView) -> Array:
        # An accelerator's running sums are rounded to a fixed share of n.
        return (1000 + t.n / 1000) * (ranking(t) + (divisor(t, rule) if t.fixed == "both" else 1))

    traits = {"in_all": False, "ordered": True, "pooled": True, "bounded_by": _CHI2}
    return traits | {"contrasts": rule, "ranking": ranking, "cancellation": cancellation}


def _short_of_n(t: TableView, rule: ContrastRule) -> Array:
    return (t.n - 1) / t.n.clip(min=1) if rule is midranks else 1.0


@statistic(**_by_contrasts(cuts))
def cumulative(t: TableView) -> Array:
    """A weighted mean of the χ² of every cut of the ordered sides, after Taguchi and Hirotsu."""
    return standardised_contrasts(t, cuts)


@statistic(chi2_limit=True, **_by_contrasts(midranks))
def rank(t: TableView) -> Array:
    """Kruskal and Wallis's H for one ordered side, and Spearman's (n − 1) ρ² for two."""
    return _short_of_n(t, midranks) * standardised_contrasts(t, midranks)


# Scores that tests use, but that a user cannot ask for by name.
UNNAMED = {
    # Kim, Neykov, Balakrishnan and Wasserman's term for one stratum.
    "uci": Statistic(
        "uci",
        lambda t: t.n * d_hat(t),
        ranking=lambda t: _usp_cells(t) * (t.n * _per_triple(t, 1.0)),
        cancellation=lambda t: t.n * _per_triple(t, _usp_cancellation(t)),
        additive=True,
        bounded_by=_USP,
    ),
    # With both margins fixed these order 2×2 tables by their top-left cell.
    "greater": Statistic("greater", lambda t: t.sum_components(signed_chi2), ordered=True),
    "less": Statistic("less", lambda t: -t.sum_components(signed_chi2), ordered=True),
}


def power_divergence_statistic(name: str, power: float) -> Statistic:
    if limit := {0.0: "g", -1.0: "mod_g"}.get(power):
        return replace(NAMED[limit], name=name)
    value = partial(_power_divergence, power)
    # Raising to a power multiplies the rounding error by that power.
    return Statistic(
        name,
        value,
        chi2_limit=True,
        cancellation=lambda t: abs(power) * value(t),
        additive=power > -1,
    )
