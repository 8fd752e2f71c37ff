"""Shares and effects of one table, with intervals by the sample's design.

Each estimate is a smooth function of the cells' weights. Its variance is that of the weighted total
of its gradient, as in R's survey package.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctgpu._statistics.fourfold import Estimate
from ctgpu._statistics.groups import GroupEstimates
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
    bounds = table.shares(groups, cells.indicators[1])[1:, :, ys]
    fourfold = odds_ratios = None
    if len(xs) == len(ys) == 2:
        first_row, first_column = cells.x == xs[0], cells.y == ys[0]
        fourfold = np.array(
            [
                [table.effects(row, ~row, column) for column in (first_column, ~first_column)]
                for row in (first_row, ~first_row)
            ]
        )
        together = np.zeros_like(cells.stratum)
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


def group_estimates(sums: CellSums, design: Design, reference: int) -> GroupEstimates:
    """The groups are the levels of x."""
    cells, table = sums.cells, SampledTable(sums, design)
    in_group, has_level = cells.indicators
    groups, levels = list(in_group.T > 0), list(has_level.T > 0)
    effects = np.full((3, 3, *cells.shape), np.nan)
    for group, level in np.ndindex(cells.shape):
        if group != reference:
            effects[..., group, level] = table.effects(
                groups[group], groups[reference], levels[level]
            )
    shares = table.shares([*groups, np.ones(len(cells.x), bool)], has_level)
    return GroupEstimates(shares, table.shares(levels, in_group).mT, *effects)


@dataclass(frozen=True)
class SampledTable:
    """Methods take sets of cells, as masks [cell]. An interval that is undefined is NaN."""

    sums: CellSums
    design: Design

    def shares(self, groups: list[np.ndarray], outcomes: np.ndarray) -> np.ndarray:
        """Each group's shares [3, group, outcome] of some outcomes [cell, outcome]."""
        return np.stack([self._shares(group, outcomes) for group in groups], axis=1)

    def _shares(self, group: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """The shares with their logit intervals, as from R's `svyciprop`."""
        from scipy import special

        if not (size := self._weights @ group):
            return np.full((3, outcomes.shape[1]), np.nan)
        shares = (self._weights * group) @ outcomes / size
        gradients = group[:, None] * (outcomes - shares) / size
        is_inside = (shares > 0) & (shares < 1 - 1e-12)
        reach = self._reach(gradients, group) * reciprocal(shares * (1 - shares))
        centres = special.logit(np.where(is_inside, shares, np.nan))
        return np.array([shares, *special.expit([centres - reach, centres + reach])])

    def effects(self, group: np.ndarray, other: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        """The odds ratio, risk ratio and risk difference [effect, 3] of a group against another.

        With strata, they are Mantel and Haenszel's.
        """
        strata = np.where(group | other, self.sums.cells.stratum, -1)
        effects = np.array(
            [
                self.odds_ratio(group, outcome, strata),
                self._risk_ratio(group, other, outcome),
                self._difference(group, other, outcome),
            ]
        )
        if self._has_few_clusters_within:
            effects[:, 1:] = np.nan
        return effects

    def _by_stratum(self, *cell_sets: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(self.sums.cells.stratum, self._weights * cells) for cells in cell_sets]

    def _difference(self, group: np.ndarray, other: np.ndarray, outcome: np.ndarray) -> Estimate:
        strata = self.sums.cells.stratum
        n, m, hits, other_hits = self._by_stratum(group, other, group & outcome, other & outcome)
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
        return Estimate(estimate, estimate - reach, estimate + reach)

    def _risk_ratio(self, group: np.ndarray, other: np.ndarray, outcome: np.ndarray) -> Estimate:
        strata, sums, gradients = self.sums.cells.stratum, [], []
        for own, opposite in ((group, other), (other, group)):
            hits, size, opposite_size = self._by_stratum(own & outcome, own, opposite)
            per_size = reciprocal(size + opposite_size)
            terms = hits * opposite_size * per_size
            growth = (own & outcome) * opposite_size[strata] + opposite * hits[strata]
            sums.append(terms.sum())
            gradients.append((growth - (own | opposite) * terms[strata]) * per_size[strata])
        return self._ratio(sums[0], sums[1], gradients[0], gradients[1], group | other)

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
        return self._ratio(sums[0], sums[1], gradients[0], gradients[1], is_in)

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
