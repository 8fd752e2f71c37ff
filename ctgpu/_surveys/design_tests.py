"""Tests for a sample with weights, clusters and strata. `docs/surveys.md` has the formulas.

1. A statistic is a quadratic form in d, the weighted shares less those that independence gives.
2. Its null law is approximated by a scaled F, whose mean and variance follow from d's covariance.
3. That covariance is estimated twice, from the clusters' totals and from each variable alone, and
   the larger p-value is used. The second estimate guards against rare levels, whose cells may be
   empty by chance. Its eigenvalues also keep the far tail from being too light.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctgpu._statistics.contrasts import SideContrasts
from ctgpu._statistics.effects import cramers_v, cramers_v_corrected
from ctgpu._statistics.names import lookup
from ctgpu._statistics.results import Caveat, Description, PValues, Results
from ctgpu._support.numerics import reciprocal
from ctgpu._support.text import some_names
from ctgpu._surveys.covariance import Covariance, Form, Traces, rao_scott_form
from ctgpu._surveys.guard import Guard, guard_of
from ctgpu._surveys.moments import MOST_CELLS_WITH_STRATA, Moments, moments_of
from ctgpu._surveys.spectrum import far_tail
from ctgpu._surveys.sums import CellSums, Design, shares_within

TESTS = ("usp", "chi2", "trend", "cumulative", "rank")
# A test for `explain` only: whether a link persists within its controls, in the direction that the
# controls alone would give it.
ALONG = "along"
# If a level has fewer effective rows than this, even a perfect link gets a p-value of about 0.002
# or more.
# If a whole table has fewer, it gets no p-value, since its heaviest rows hide their variance.
FEWEST_EFFECTIVE_ROWS = 10
# If clusters minus strata is below this, an estimated variance is little more than a guess.
FEWEST_DESIGN_DOF = 10
# Up to this share of its expected weight, a cell's excess needs no correction for its skewness.
_MILD_EXCESS = 0.5
# A test that uses order adds up neighbouring levels. So whether a cell is rare, or far from what is
# expected, is judged in this many stretches of a scale.
_STRETCHES = 4
# The p-value of `cumulative` comes from this many principal components of a scale's cuts, which
# carry 99.9% of the statistic's variance under independence.
_COMPONENTS = 10


@dataclass(frozen=True)
class SampleSizes:
    """How much of the sample each table has. Arrays are [table]."""

    design_dof: np.ndarray  # clusters less strata, among those with any of the table's rows
    effective_n: np.ndarray  # Kish's effective sample size
    rare_levels: np.ndarray  # [table, side]: levels with too few effective rows or clusters
    is_too_large: np.ndarray  # to be tested within strata


class FTest(NamedTuple):
    """An F test by Satterthwaite's approximation. Arrays are [table]."""

    statistic: np.ndarray
    dof: np.ndarray
    design_dof: np.ndarray | None  # None for a covariance that is taken as known

    @property
    def pvalue(self) -> np.ndarray:
        from scipy import special

        if self.design_dof is None:
            tail = special.chdtrc(self.dof, self.dof * self.statistic)
        else:
            tail = special.fdtrc(self.dof, self.dof * self.design_dof, self.statistic)
        return tail.clip(min=np.finfo(float).tiny)


def design_tests(
    tables: Iterable[CellSums],
    design: Design,
    tests: tuple[str, ...],
    stratified: bool,
    ordered: Sequence[bool],
) -> tuple[Results, SampleSizes]:
    """Test tables of one shape. A table of over `MOST_DENSE_CELLS` cells must come alone.

    `ordered` says whether their rows, and their columns, are scales.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        tested = _Tables(*moments_of(tables, design), ordered)
        return tested.results(tests, stratified), tested.sizes


def rao_scott_test(sums: CellSums, design: Design) -> FTest:
    """The test whose p-value is the `pvalue_asymptotic` of χ²."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return _Tables(*moments_of([sums], design)).unguarded("chi2")


def are_few(effective_units: np.ndarray) -> np.ndarray:
    # Rounding keeps ten rows of equal weight from counting as fewer.
    return effective_units.round(6) < FEWEST_EFFECTIVE_ROWS


def _flat(tables: np.ndarray) -> np.ndarray:
    return tables.reshape(len(tables), -1)


def _effective(weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Kish's effective size: how many units of equal weight would be as precise."""
    return weights**2 * reciprocal(squares)


@dataclass(frozen=True)
class _Tables:
    """Arrays are [table, ...]."""

    moments: Moments
    covariance: Covariance
    ordered: Sequence[bool] = (False, False)
    _leading: dict[str, list[np.ndarray]] = field(default_factory=dict)  # a cache, by test

    def results(self, tests: tuple[str, ...], stratified: bool) -> Results:
        sizes, n, levels, varies = self.sizes, self._n, self._levels, self._dof > 0
        # Each table gets the first caveat that applies to it.
        caveats = {
            Caveat.NONE: ~varies,
            Caveat.MANY_CELLS: sizes.is_too_large,
            Caveat.FEW_ROWS: are_few(sizes.effective_n),
            Caveat.NO_VARIANCE: sizes.design_dof == 0,
            Caveat.FEW_CLUSTERS: sizes.design_dof < FEWEST_DESIGN_DOF,
            Caveat.RARE_LEVELS: (levels - sizes.rare_levels < 2).any(axis=1),
        }
        caveat = np.select(list(caveats.values()), list(caveats)).astype(np.int8)
        statistics = np.where(varies, [self._statistic(test) for test in tests], np.nan).T
        is_tested = (sizes.design_dof > 0) & ~are_few(sizes.effective_n) & ~sizes.is_too_large
        pvalues, unguarded = np.full((2, *statistics.shape), np.nan)
        for place, test in enumerate(tests if is_tested.any() else ()):
            pvalues[:, place] = self._along() if test == ALONG else self._guarded(test)
            if test in ("chi2", "trend", "rank"):
                unguarded[:, place] = self.unguarded(test).pvalue
        has_pvalue = is_tested[:, None] & ~np.isnan(statistics)
        phi_squared, effective_n = np.where(varies, self._value("chi2"), np.nan), sizes.effective_n
        expected = self.moments.expected
        least_share = np.where(expected > 0, expected, np.inf).min(axis=(1, 2)) / self._total
        description = Description(
            statistic=statistics,
            cramers_v=cramers_v(n * phi_squared, n, levels),
            cramers_v_corrected=cramers_v_corrected(effective_n * phi_squared, effective_n, levels),
            n=n.astype(np.int64),
            dof=np.column_stack([self._dof_of(test) for test in tests]),
            min_expected=np.where(varies, n * least_share, np.nan),
            pvalue_asymptotic=np.where(has_pvalue, unguarded, np.nan),
            caveat=np.tile(caveat[:, None], len(tests)),
            n_strata=self._varying_strata if stratified else None,
        )
        return Results(description, PValues.approximate(np.where(has_pvalue, pvalues, np.nan)))

    @cached_property
    def sizes(self) -> SampleSizes:
        moments, rare_levels = self.moments, []
        all_clusters = _effective(self._total, moments.cluster_squares)[:, None]
        for axis, side in enumerate(moments.sides):
            own = side.weights.sum(axis=1)
            weights, *squares = (
                self._in_stretches(sums[..., None], axis)[..., 0]
                for sums in (own, side.squares.sum(axis=1), moments.level_squares[axis])
            )
            rows, clusters = (_effective(weights, one) for one in squares)
            in_few_clusters = are_few(clusters) & (clusters < all_clusters / 4)
            rare_levels.append(((own > 0) & (are_few(rows) | in_few_clusters)).sum(axis=1))
        return SampleSizes(
            design_dof=moments.design_dof,
            effective_n=_effective(self._total, moments.sides[0].squares.sum(axis=(1, 2))),
            rare_levels=np.column_stack(rare_levels),
            is_too_large=self._has_strata & (moments.weights[0].size > MOST_CELLS_WITH_STRATA),
        )

    def unguarded(self, test: str) -> FTest:
        """Test with the covariance from the clusters' totals alone, as R does."""
        traces = self._form(test).centred(_flat(self._shares)).traces(self.covariance)
        if test == "chi2" and not self._has_strata.all():
            as_in_r = rao_scott_form(self._shares).traces(self.covariance)
            traces = Traces(*np.where(self._has_strata, traces, as_in_r))
        value = np.where(self.moments.pairs.have_few_clusters_within(), np.nan, self._value(test))
        return self._f_test(test, value, traces, self.moments.design_dof)

    def _guarded(self, test: str) -> np.ndarray:
        # A cell's variance grows with its weight, so scale the variance to what the cell would have
        # at its expected weight.
        expected, weights = map(self._in_blocks, (self.moments.expected, self.moments.weights))
        to_null = np.sqrt(expected * reciprocal(weights))
        form = self._form(test).scaled(_flat(to_null)).centred(_flat(self._shares))
        by_clusters = form.traces(self.covariance)
        sides = [side.written_out() for side in self._sides(test)]
        value = self._value(test, self._tamed_departures)
        by_guard = self._f_test(test, value, self._guard.traces(*sides), None)
        pvalues = np.fmax(
            self._f_test(test, value / self._thinness, by_clusters, self.moments.design_dof).pvalue,
            by_guard.pvalue,
        )
        return np.maximum(pvalues, far_tail(self._guard.spectrum(*sides), by_guard.statistic))

    def _f_test(
        self, test: str, value: np.ndarray, traces: Traces, design_dof: np.ndarray | None
    ) -> FTest:
        """The traces are in units of weight, and a statistic's value in shares."""
        dof = (traces.first**2 / traces.second).clip(1, self._dof_of(test))
        return FTest(value * self._total**2 / traces.first, dof, design_dof)

    def _along(self) -> np.ndarray:
        from scipy import special

        weights, expected, baseline = self.moments[:3]
        direction = (expected - baseline) * reciprocal(baseline)
        departure = (direction * (weights - expected)).sum(axis=(1, 2))
        flat = _flat(direction)[..., None]
        by_clusters = (flat * self.covariance.times(flat)).sum(axis=(1, 2)) * self._thinness
        pvalues = np.fmax(
            special.stdtr(self.moments.design_dof, -departure / np.sqrt(by_clusters)),
            special.ndtr(-departure / np.sqrt(self._guard.variance(direction))),
        )
        return np.where(abs(direction).max(axis=(1, 2)) > 1e-9, np.nan_to_num(pvalues, nan=1), 1)

    def _sides(self, test: str) -> list[Form]:
        """The forms on the levels of x and of y, whose product gives a test's value."""
        if test == "trend":
            return [Form.scoring(self._scores(margin)[..., None]) for margin in self._margins]
        if self._uses_order(test):
            return list(map(Form.scoring, self._leading_contrasts(test)))
        weigh = np.sign if test == "usp" else reciprocal
        return [Form.weighing(weigh(margin)) for margin in self._margins]

    def _form(self, test: str) -> Form:
        if self._uses_order(test):
            return Form.scoring_cells(*self._leading_contrasts(test))
        x, y = map(Form.centred, self._sides(test), self._margins)
        return x.kronecker(y)

    def _value(self, test: str, departures: np.ndarray | None = None) -> np.ndarray:
        x, y = (side.written_out() for side in self._sides(test))
        departures = self._departures if departures is None else departures
        return ((x @ departures @ y) * departures).sum(axis=(1, 2)).clip(min=0)

    def _statistic(self, test: str) -> np.ndarray:
        """Return the statistic, on the same scale as in a test without weights."""
        n, value = self._n, self._value(test)
        if self._uses_order(test):
            x, y = self._contrasts(test)
            value = np.square(x.mT @ self._departures @ y).sum(axis=(1, 2))
        if test != "usp":
            return (n - (test in ("trend", "rank"))) * value
        overlap = (self.moments.weights * self.moments.expected).sum(axis=(1, 2)) / self._total**2
        return np.where(n >= 4, n * value / (n - 3) - 4 * n * overlap / (n - 2) / (n - 3), np.nan)

    @staticmethod
    def _scores(margin: np.ndarray) -> np.ndarray:
        """Return the standardised ranks of the levels that occur."""
        places = (margin > 0).cumsum(axis=1)
        centred = places - (places * margin).sum(axis=1, keepdims=True)
        return centred * reciprocal(np.sqrt((margin * centred**2).sum(axis=1, keepdims=True)))

    def _dof_of(self, test: str) -> np.ndarray:
        if test == ALONG:
            return self._dof.clip(max=1)
        dof = lookup(test).degrees_of_freedom(self._levels, np.array([self.ordered]))
        return np.asarray(dof * (self._dof > 0))

    def _uses_order(self, test: str) -> bool:
        """Without a scale, `cumulative` and `rank` are χ²."""
        return any(self.ordered) and test != ALONG and lookup(test).contrasts is not None

    def _contrasts(self, test: str) -> list[np.ndarray]:
        """The centred contrasts [table, level, contrast] of x and of y."""
        rule, sides = lookup(test).contrasts, []
        assert rule is not None
        for margin, is_ordered in zip(self._margins, self.ordered, strict=True):
            # Whole numbers add up exactly, which tells the last level from the others.
            totals = np.ceil(margin * 2**40)
            contrasts = SideContrasts.of(totals, np.full(len(margin), is_ordered), rule).matrices()
            sides.append((contrasts - contrasts @ margin[..., None]).mT)
        return sides

    def _leading_contrasts(self, test: str) -> list[np.ndarray]:
        if test in self._leading:
            return self._leading[test]
        sides = self._leading[test] = self._contrasts(test)
        for axis in np.flatnonzero(self.ordered):
            contrasts, margin = np.nan_to_num(sides[axis]), self._margins[axis]
            _, rising = np.linalg.eigh(contrasts.mT @ (margin[..., None] * contrasts))
            sides[axis] = contrasts @ rising[..., -1 if test == "rank" else -_COMPONENTS :]
        return sides

    def _in_stretches(self, sums: np.ndarray, axis: int) -> np.ndarray:
        """Give each level of a scale the total of `sums` [table, level, ...] over its stretch."""
        if not self.ordered[axis]:
            return sums
        margin = self._margins[axis]
        stretch = np.floor(_STRETCHES * (margin.cumsum(axis=1) - margin / 2).round(9))
        return np.asarray((stretch[..., None] == stretch[:, None]) @ sums)

    def _in_blocks(self, cells: np.ndarray) -> np.ndarray:
        return self._in_stretches(self._in_stretches(cells, 0).mT, 1).mT

    @cached_property
    def _tamed_departures(self) -> np.ndarray:
        """Return the departures, with large excesses shrunk.

        A rare cell's excess has a long tail, whereas its deviance residual is nearly normal.
        """
        departures, (x, y) = self._departures, self._margins
        expected = self._shares - departures
        relative = self._in_blocks(departures) * reciprocal(self._in_blocks(expected))
        excess = relative - _MILD_EXCESS
        deviance = np.sqrt(2 * ((1 + excess) * np.log1p(excess) - excess))
        tamed = departures - expected * relative * np.where(excess > 1e-4, 1 - deviance / excess, 0)
        # The margins of departures must stay 0.
        tamed -= x[..., None] * tamed.sum(axis=1, keepdims=True)
        return tamed - tamed.sum(axis=2, keepdims=True) * y[:, None]

    @cached_property
    def _thinness(self) -> np.ndarray:
        """By how much the clusters' totals understate the variance.

        A row shifts the margins of its stratum of n rows. The cluster's total therefore shows only
        (n − 1) / n of the row's effect.
        """
        pairs, n = self.moments.pairs, self.moments.sides[0].rows.sum(axis=2)
        factors = np.where(pairs.concentration > 0, n * reciprocal(n - 1), 1)
        return (pairs.same_row * factors**2).sum(axis=1) / pairs.same_row.sum(axis=1)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.moments.weights * reciprocal(self._total)[:, None, None]

    @cached_property
    def _guard(self) -> Guard:
        x, y = self.moments.sides
        return guard_of(x, y, self.moments.pairs)

    @cached_property
    def _total(self) -> np.ndarray:
        return self.moments.weights.sum(axis=(1, 2))

    @cached_property
    def _n(self) -> np.ndarray:
        return self.moments.sides[0].rows.sum(axis=(1, 2))

    @cached_property
    def _departures(self) -> np.ndarray:
        departures = self.moments.weights - self.moments.expected
        return departures * reciprocal(self._total)[:, None, None]

    @cached_property
    def _margins(self) -> list[np.ndarray]:
        return [shares_within(side.weights.sum(axis=1)) for side in self.moments.sides]

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.column_stack([np.count_nonzero(margin, axis=1) for margin in self._margins])

    @cached_property
    def _has_strata(self) -> np.ndarray:
        return self.moments.sides[0].rows.any(axis=2).sum(axis=1) > 1

    @cached_property
    def _varying_strata(self) -> np.ndarray:
        x, y = (np.count_nonzero(side.rows, axis=2) > 1 for side in self.moments.sides)
        return (x & y).sum(axis=1)

    @cached_property
    def _dof(self) -> np.ndarray:
        return (self._levels - 1).clip(min=0).prod(axis=1) * (self._varying_strata > 0)


def advice_on_sample(
    sizes: SampleSizes, varies: np.ndarray, pairs: np.ndarray, names: list[Any]
) -> Iterator[str]:
    """Yield warnings about small samples. `varies` marks the pairs whose columns both vary."""

    def which(is_affected: np.ndarray, size: np.ndarray) -> str:
        """Count the affected pairs, and name the pair with the least `size`."""
        worst = np.flatnonzero(is_affected)[size[is_affected].argmin()]
        x, y = (some_names([names[column]]) for column in pairs[worst])
        return f"{is_affected.sum():,} pair(s), such as {x} and {y},"

    if (is_too_large := varies & sizes.is_too_large).any():
        yield (
            f"{which(is_too_large, sizes.effective_n)} have over {MOST_CELLS_WITH_STRATA:,} cells, "
            "which is too many for a survey's test within strata, and so get no p-value; merge "
            "rare levels"
        )
    varies = varies & ~is_too_large
    if (has_few_rows := varies & are_few(sizes.effective_n)).any():
        yield (
            f"{which(has_few_rows, sizes.effective_n)} have under {FEWEST_EFFECTIVE_ROWS} "
            "effective rows, where a survey's test cannot hold its level, and so get no p-value"
        )
    varies = varies & ~has_few_rows
    if (has_few_clusters := varies & (sizes.design_dof < FEWEST_DESIGN_DOF)).any():
        yield (
            f"{which(has_few_clusters, sizes.design_dof)} have rows in too few clusters for "
            f"reliable p-values: that one has {sizes.design_dof[has_few_clusters].min()} "
            f"degree(s) of freedom (clusters less strata), and the test needs about "
            f"{FEWEST_DESIGN_DOF}. Take them as a rough guide"
        )
    if (is_rare := (sizes.rare_levels > 0) & varies[:, None]).any():
        columns, uses = np.unique(pairs[is_rare], return_counts=True)
        by_use = columns[np.argsort(-uses, kind="stable")]
        worst = list(dict.fromkeys(names[column] for column in by_use))
        yield (
            f"in {is_rare.any(axis=1).sum():,} pair(s), a level of {some_names(worst)} is too rare "
            f"for a survey's test to see much in it, with under {FEWEST_EFFECTIVE_ROWS} effective "
            "rows or clusters; merge rare levels"
        )
