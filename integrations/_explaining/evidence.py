"""What is left of links within the strata of their controls, by tests and by information.

A confounder's coarse bins must be told from a real effect. The rows of one bin still differ a
little in the confounder, so a little of the link goes on within the bins. With enough rows, any
test finds that remainder.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, padded_controls
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._support.numerics import reciprocal

from .._columns.order import FEWEST_RANKS
from .._columns.scales import Scale

# Three tests share alpha: `g`, `cmh` and the test along the link. A survey also has three tests.
# Where a side has an order, `cumulative` takes the place of the second.
_TESTS = 3
# The draws for a verdict go on until a p-value could be this many times smaller than alpha.
_RESOLVED_BELOW_ALPHA = 100
_FEWEST_DRAWS = 127
# A control may be a measurement in bins only if it has an order and at least this many levels.
_FEWEST_BINS = 4
# Bins are taken to leave at most this share of a link's information.
MOST_LEFT = 0.02
# They leave at most this odds ratio in the table as a whole, and at most the second in one cell.
_OF_TABLE, _OF_CELL = 1.25, 1.5
_CELL_DEVIATIONS = 3


class Trial(NamedTuple):
    """A link, and a set of controls that is able to explain it."""

    link: int
    controls: tuple[int, ...]
    share: float
    misfit: float
    coverage: float
    pvalue_along: float


class Evidence(NamedTuple):
    """What the tests and the information show about one trial."""

    excess_left: float  # the information beyond chance, scaled up to all of the pair's rows
    pvalue: float  # by the first test; NaN until it is needed
    at_floor: bool  # whether that p-value may be far smaller
    is_confirmed: bool  # whether a test finds a dependence within the strata
    is_negligible: bool  # whether no more is left than coarse bins would leave
    is_testable: bool  # false if a survey has too few rows or clusters within the strata

    @property
    def shows_nothing_left(self) -> bool:
        return self.is_testable and not self.is_confirmed


@dataclass(frozen=True)
class Examiner:
    dataset: Dataset
    ends: np.ndarray  # [link, 2]
    excess: np.ndarray  # [link]
    scales: list[Scale]  # [column]
    settings: Settings  # of the screen
    execution: Execution

    @cached_property
    def may_be_bins(self) -> np.ndarray:
        return self._has_ranks(_FEWEST_BINS)

    def _has_ranks(self, fewest: int) -> np.ndarray:
        return np.array([one.is_ordered and len(one.ranked) >= fewest for one in self.scales])

    @cached_property
    def _on_scales(self) -> Dataset:
        """Each column as it is, for a control, and after those each column on its scale."""
        columns = list(range(len(self.scales)))
        has_order = zip(self.scales, self._has_ranks(FEWEST_RANKS), strict=True)
        ranked = [scale.ranked if is_ordered else None for scale, is_ordered in has_order]
        return self.dataset.on_scales(columns * 2, [None] * len(columns) + ranked).holding_rows()

    def is_rejected(self, pvalues: Any) -> Any:
        return pvalues <= self.settings.alpha / _TESTS

    def could_be_negligible(self, trial: Trial) -> bool:
        """Whether the rest of the link might be just what the controls' coarse bins leave over.

        Bins leave a little of the link, and never reverse it. Under independence, information
        varies by at least about 1, so a smaller remainder cannot be told from noise.
        """
        is_measurable = MOST_LEFT * self.excess[trial.link] > 1
        has_bins = any(self.may_be_bins[column] for column in trial.controls)
        return bool(0.8 < trial.share < 1 and is_measurable and has_bins)

    def examine(self, trials: list[Trial]) -> list[Evidence]:
        """Return the evidence for each trial. Only trials that are still undecided are tested."""
        if not trials:
            return []
        pairs, controls = self._columns_of(trials)
        information = self.dataset.links(pairs, controls).information
        coverage = np.array([trial.coverage for trial in trials])
        # Under independence, the information's variance is about its mean, or less.
        excess, deviation = information.excess.round(9), np.sqrt(information.by_chance + 1)
        whole = coverage * self.excess[[trial.link for trial in trials]]
        is_negligible = excess + 2 * deviation <= MOST_LEFT * whole
        is_negligible &= [self.could_be_negligible(trial) for trial in trials]
        small = np.flatnonzero(is_negligible)
        for place, table in zip(
            small, self.dataset.tables(pairs[small], controls[small]), strict=True
        ):
            is_negligible[place] = not keeps_an_effect(table.effective_counts, excess[place])
        is_confirmed = self.is_rejected(np.array([trial.pvalue_along for trial in trials]))
        suited = self.dataset.suited_tests
        is_confirmed |= excess > suited.plain_deviations * deviation - np.log(self.settings.alpha)
        is_small = (self.dataset.levels[pairs] - 1).prod(axis=1) <= suited.most_dof_for_all
        tests = suited.conditional
        pvalues, at_floor = np.full(len(trials), np.nan), np.zeros(len(trials), bool)
        is_open = ~is_confirmed
        has_order = self._has_ranks(FEWEST_RANKS)[pairs].any(axis=1)
        for some_tests, chosen in (
            (tests, is_open & is_small & ~has_order),
            (tests[:1] + tests[2:], is_open & is_small & has_order),
            (tests[:1], is_open & ~is_small),
        ):
            if chosen.any():
                found, at_floor[chosen] = self._test(pairs[chosen], controls[chosen], some_tests)
                pvalues[chosen], is_confirmed[chosen] = found[:, 0], self.is_rejected(found).any(1)
        if (chosen := has_order & ~is_confirmed).any():
            found, _ = self._test(pairs[chosen], controls[chosen], ("cumulative",))
            is_confirmed[chosen] = self.is_rejected(found[:, 0])
        is_testable = ~(is_open & np.isnan(pvalues))
        # Thin strata show little information, whatever is left. What the controls do not reproduce
        # of the link is left in any case.
        unreproduced = 1 - np.clip([trial.share for trial in trials], 0, 1)
        left = np.maximum(excess, unreproduced**2 * whole) / coverage
        fields = left, pvalues, at_floor, is_confirmed, is_negligible, is_testable
        return list(map(Evidence, *(field.tolist() for field in fields)))

    def pvalues(self, trials: list[Trial]) -> list[tuple[float, bool]]:
        """Return the first test's p-values, and whether each is at its floor.

        The draws are just enough to show significance.
        """
        if not trials:
            return []
        draws = max(math.ceil(_TESTS / self.settings.alpha), _FEWEST_DRAWS)
        first_test = self.dataset.suited_tests.conditional[:1]
        pvalues, at_floor = self._test(*self._columns_of(trials), first_test, draws)
        return list(zip(pvalues[:, 0].tolist(), at_floor.tolist(), strict=True))

    def _columns_of(self, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
        controls = padded_controls([trial.controls for trial in trials])
        return self.ends[[trial.link for trial in trials]], controls

    def _test(
        self,
        pairs: np.ndarray,
        controls: np.ndarray,
        tests: tuple[str, ...],
        draws: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return p-values [trial, test] within the strata, and whether the first is at its floor.

        If no stratum has any variation left, the controls explain everything and p is 1.
        """
        settings = replace(
            self.settings,
            tests=tests,
            stratified=True,
            adjust="none",
            n_resamples=draws,
            resolution=self.settings.alpha / _RESOLVED_BELOW_ALPHA,
            # So that a table's p-value follows from its counts, in any batch.
            share_draws=False,
            tests_share_alpha=False,
            keep_all=True,
        )
        quietly = replace(self.execution, progress=False)
        dataset = self.dataset
        if tests == ("cumulative",):
            dataset, pairs = self._on_scales, pairs + len(self.scales)
        results = dataset.test(pairs, settings, quietly, controls)
        pvalues = np.where(results.description.dof > 0, results.pvalues.pvalue, 1)
        return pvalues, results.pvalues.at_floor[:, 0]


def keeps_an_effect(counts: np.ndarray, excess: float) -> bool:
    """Whether counts [stratum, x, y] keep a larger odds ratio than bins would leave.

    `excess` is their information beyond chance. In 2×2 strata it is about half the squared log odds
    ratio, times a cell's variance. That gives a larger table an odds ratio too.
    """
    sizes = counts.sum(axis=(1, 2))[:, None].astype(float)
    x, y = (counts.sum(axis=axis) * reciprocal(sizes) for axis in (2, 1))
    departures = counts.sum(axis=0) - (sizes * x).T @ y
    variances = (sizes * x * (1 - x)).T @ (y * (1 - y))
    # Each of the four cells of a 2×2 table has the same variance.
    is_in_table = 2 * excess > np.log(_OF_TABLE) ** 2 * variances.sum() / 4
    # A cell's departure over its variance is Peto's log odds ratio.
    sure_departures = abs(departures) - _CELL_DEVIATIONS * np.sqrt(variances)
    is_in_cell = sure_departures > np.log(_OF_CELL) * variances + 1e-9
    return bool(is_in_table or is_in_cell.any())
