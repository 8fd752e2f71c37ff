"""Shares and effects of one table, with intervals by the sample's design.

Each estimate is a smooth function of the cells' weights. Its variance is that of the weighted total
of its gradient, as in R's survey package.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctgpu._statistics.effects import Estimate
from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.design_tests import rao_scott_test
from ctgpu._surveys.guard import pairs_of_rows
from ctgpu._surveys.moments import MOST_CELLS_WITH_STRATA
from ctgpu._surveys.sums import CellSums, Design
from ctgpu._tables.labels import DesignEstimates

_CONFIDENCE, _LOST_IN_ROUNDING = 0.95, 1e-12


def design_estimates(sums: CellSums, design: Design) -> DesignEstimates:
    """Estimate one table's shares, effects and F test, leaving out empty levels."""
    cells, table = sums.cells, SampledTable(sums, design)
    rows = cells.pooled(sums.rows)
    xs, ys = (np.flatnonzero(rows.any(axis=axis)) for axis in (1, 0))
    groups = [*(cells.x == x for x in xs), np.ones(len(cells.x), bool)]
    bounds = np.stack([table.share_bounds(group)[:, ys] for group in groups], axis=1)
    fourfold: tuple[Estimate, ...] = ()
    odds_ratios = None
    if len(xs) == len(ys) == 2:
        first_row, first_column = cells.x == xs[0], cells.y == ys[0]
        together = np.zeros_like(cells.stratum)
        fourfold = (
            table.odds_ratio(first_row, first_column, cells.stratum),
            table.risk_ratio(first_row, first_column),
            table.difference(first_row, ~first_row, first_column),
        )
        each = [np.where(cells.stratum == stratum, 0, -1) for stratum in range(cells.strata)]
        ratios = (table.odds_ratio(first_row, first_column, one) for one in (*each, together))
        odds_ratios = np.array(list(ratios))
    figures = np.full(4, np.nan)
    if min(len(xs), len(ys)) > 1 and (cells.strata == 1 or rows.size <= MOST_CELLS_WITH_STRATA):
        test = rao_scott_test(sums, design)
        figures = np.concatenate(
            [test.statistic, test.dof, test.dof * test.design_dof, test.pvalue]
        )
    occurring = rows[np.ix_(xs, ys)].astype(np.int64)
    return DesignEstimates(occurring, bounds, fourfold, odds_ratios, tuple(figures.tolist()))


def group_estimates(
    sums: CellSums, design: Design, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `share_bounds` and the `difference` of `Differences`, with x as the groups."""
    cells, table = sums.cells, SampledTable(sums, design)
    groups = [cells.x == group for group in range(cells.shape[0])]
    differences = np.full((3, *cells.shape), np.nan)
    for group, level in np.ndindex(cells.shape):
        if group != reference:
            found = table.difference(groups[group], groups[reference], cells.y == level)
            differences[:, group, level] = found
    return np.stack(list(map(table.share_bounds, groups)), axis=1), differences


@dataclass(frozen=True)
class SampledTable:
    """Methods take sets of cells, as masks [cell]. An interval that is undefined is NaN."""

    sums: CellSums
    design: Design

    def share_bounds(self, group: np.ndarray) -> np.ndarray:
        """The logit intervals [2, y] of a group's shares, as from R's `svyciprop`."""
        from scipy import special

        has_level = self.sums.cells.indicators[1]
        shares, gradients = self._shares(group, has_level)
        is_inside = (shares > 0) & (shares < 1 - 1e-12)
        reach = self._reach(gradients, group) * reciprocal(shares * (1 - shares))
        centres = special.logit(np.where(is_inside, shares, np.nan))
        return special.expit([centres - reach, centres + reach])

    def difference(self, group: np.ndarray, other: np.ndarray, outcome: np.ndarray) -> Estimate:
        """Estimate the difference between two groups' shares of an outcome.

        With strata, this is Mantel and Haenszel's difference.
        """
        strata = self.sums.cells.stratum
        n, m, hits, other_hits = (
            np.bincount(strata, self._weights * cells)
            for cells in (group, other, group & outcome, other & outcome)
        )
        per_size = reciprocal(n + m)
        gaps, weights = (hits * m - other_hits * n) * per_size, n * m * per_size
        if not weights.any():
            return Estimate(np.nan, np.nan, np.nan)
        estimate = float(gaps.sum() / weights.sum())
        # The gradient of Σ (gaps − estimate × weights), which is 0 at the estimate.
        rest = gaps - estimate * weights
        of_group = outcome * m[strata] - (other_hits + estimate * m + rest)[strata]
        of_other = (hits - estimate * n - rest)[strata] - outcome * n[strata]
        gradient = (group * of_group + other * of_other) * per_size[strata] / weights.sum()
        reach = float(self._reach(gradient[:, None], group | other)[0])
        reach = np.nan if self._has_few_clusters_within else reach
        return Estimate(estimate, estimate - reach, estimate + reach)

    def risk_ratio(self, group: np.ndarray, outcome: np.ndarray) -> Estimate:
        (one, of_one), (other, of_other) = (
            self._shares(cells, outcome[:, None]) for cells in (group, ~group)
        )
        return self._ratio(one[0], other[0], of_one[:, 0], of_other[:, 0], group | ~group)

    def odds_ratio(self, group: np.ndarray, outcome: np.ndarray, strata: np.ndarray) -> Estimate:
        """Mantel and Haenszel's odds ratio over `strata` [cell]. Stratum −1 is left out."""
        is_in, strata = strata >= 0, strata.clip(min=0)
        corners = 2 * ~group + ~outcome
        weights = np.bincount(4 * strata + corners, self._weights * is_in, 4 * strata.max() + 4)
        weights = weights.reshape(-1, 4)
        per_size, sums, gradients = reciprocal(weights.sum(axis=1)), [], []
        for first, second in ((0, 3), (1, 2)):
            terms = weights[:, first] * weights[:, second] * per_size
            opposite = weights[strata, 3 - corners] * np.isin(corners, (first, second))
            sums.append(terms.sum())
            gradients.append(is_in * (opposite - terms[strata]) * per_size[strata])
        ratio = self._ratio(sums[0], sums[1], gradients[0], gradients[1], is_in)
        if strata.any() and self._has_few_clusters_within:
            return ratio._replace(low=np.nan, high=np.nan)
        return ratio

    def _shares(self, group: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a group's shares of outcomes [cell, outcome], and the shares' gradients."""
        per_weight = group * reciprocal(self._weights @ group)
        shares = (self._weights * per_weight) @ outcomes
        return shares, per_weight[:, None] * (outcomes - shares)

    def _ratio(
        self, top: float, bottom: float, of_top: np.ndarray, of_bottom: np.ndarray, used: np.ndarray
    ) -> Estimate:
        """Divide two estimates. Their gradients give an interval on the log scale."""
        if not top or not bottom:
            return Estimate(0.0 if bottom else np.inf if top else np.nan, np.nan, np.nan)
        ratio, gradient = float(top / bottom), of_top / top - of_bottom / bottom
        with np.errstate(over="ignore"):
            factor = float(np.exp(self._reach(gradient[:, None], used)[0]))
        return Estimate(ratio, ratio / factor, ratio * factor)

    def _reach(self, gradients: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return each interval's half-width. The degrees of freedom count only `used` cells."""
        from scipy import special

        sums, design = self.sums, self.design
        by_group = sums.weights @ gradients
        if design.has_clusters:
            variances = design.inflation @ by_group**2
        else:
            variances = sums.inflated_squares @ gradients**2
        variances = variances - design.centring @ design.by_stratum(by_group) ** 2
        # Where nothing varies beyond rounding, the formula would claim certainty.
        variances[variances <= _LOST_IN_ROUNDING * (sums.squares @ gradients**2)] = np.nan
        dof = design.dof_of(sums.weights @ used.astype(float), int(sums.rows @ used))
        return special.stdtrit(dof, (1 + _CONFIDENCE) / 2) * np.sqrt(variances)

    @cached_property
    def _has_few_clusters_within(self) -> bool:
        return bool(pairs_of_rows(self.sums, self.design).have_few_clusters_within())

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.sums.totals
