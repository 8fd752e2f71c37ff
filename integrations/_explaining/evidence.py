"""What is left of links within the strata of their controls, by tests and by information.

A confounder's coarse bins must be told from a real effect. The rows of one bin still differ a
little in the confounder, so a little of the link goes on within the bins. With enough rows, any
test finds that remainder.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, padded_controls
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._support.numerics import in_any_column, reciprocal
from ctgpu._support.records import taken

from .._columns.order import FEWEST_RANKS
from .._columns.scales import Scale
from .moments import Bracket, bracket_of_cmh, bracket_of_cumulative, pvalues_along

# Three tests share alpha: `g`, `cmh` and the test along the link. A survey also has three tests.
# Where a side has an order, `cumulative` takes the place of the second.
_TESTS = 3
# With more degrees of freedom, `cmh` does not repay its cost.
_MOST_DOF_FOR_CMH = 64
# An approximate p-value settles a test if it is this many times below the test's level, or the
# second number of times above it. The third number does so for a p-value from the first draws.
_PLAINLY_BELOW, _PLAINLY_ABOVE, _PLAINLY_DRAWN = 3, 1.7, 3
# The first draws can show a p-value this small, or one of half the level if that is smaller.
_FIRST_RESOLUTION = 1 / 120
# A test that is too close to call draws on, until p could be this many times below the level.
_RESOLVED_BELOW_LEVEL = 16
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


class _Glance(NamedTuple):
    """What the moments show without any draws. Arrays are [trial]."""

    is_confirmed: np.ndarray
    is_in_doubt: np.ndarray  # whether the test that pools the strata is too close to call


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

    @cached_property
    def _has_order(self) -> np.ndarray:
        return self._has_ranks(FEWEST_RANKS)

    def _has_ranks(self, fewest: int) -> np.ndarray:
        return np.array([one.is_ordered and len(one.ranked) >= fewest for one in self.scales])

    @cached_property
    def _on_scales(self) -> Dataset:
        """Each column as it is, for a control, and after those each column on its scale."""
        columns = list(range(len(self.scales)))
        has_order = zip(self.scales, self._has_order, strict=True)
        ranked = [scale.ranked if is_ordered else None for scale, is_ordered in has_order]
        return self.dataset.on_scales(columns * 2, [None] * len(columns) + ranked).holding_rows()

    @property
    def _level(self) -> float:
        return self.settings.alpha / _TESTS

    @property
    def _first_resolution(self) -> float:
        return min(self._level / 2, _FIRST_RESOLUTION)

    def _could_be_negligible(self, trial: Trial) -> bool:
        """Whether the rest of the link might be just what the controls' coarse bins leave over.

        Bins leave a little of the link, and never reverse it. Under independence, information
        varies by at least about 1, so a smaller remainder cannot be told from noise.
        """
        is_measurable = MOST_LEFT * self.excess[trial.link] > 1
        has_bins = any(self.may_be_bins[column] for column in trial.controls)
        return bool(0.8 < trial.share < 1 and is_measurable and has_bins)

    def examine(self, trials: list[Trial]) -> list[Evidence]:
        return self._evidence(trials, self._glance(trials)) if trials else []

    def examine_hopeful(self, trials: list[Trial]) -> Iterator[tuple[Trial, Evidence]]:
        """Like `examine`, but pass over the trials that plainly cannot explain their links."""
        glance = self._glance(trials)
        is_hopeful = ~glance.is_confirmed | list(map(self._could_be_negligible, trials))
        if hopeful := list(compress(trials, is_hopeful)):
            evidence = self._evidence(hopeful, taken(glance, np.flatnonzero(is_hopeful)))
            yield from zip(hopeful, evidence, strict=True)

    def _glance(self, trials: list[Trial]) -> _Glance:
        if self.settings.by_design:
            # A survey's tests make no draws, and the test along the link is among them.
            return _Glance(np.zeros(len(trials), bool), np.ones(len(trials), bool))
        pairs, controls = self._columns_of(trials)
        has_order = self._has_order[pairs].any(axis=1)
        along = self.dataset.measure_all(pairs, controls, lambda _, *both: pvalues_along(*both))
        is_open, pooled = along > self._level, Bracket(*np.ones((2, len(trials))))
        if len(ids := np.flatnonzero(is_open & ~has_order & self._are_small(pairs))):
            pooled.low[ids], pooled.high[ids] = self.dataset.measure_all(
                pairs[ids], controls[ids], lambda _, margins, __: bracket_of_cmh(margins)
            )
        if len(ids := np.flatnonzero(is_open & has_order)):
            ordered = self._has_order[pairs[ids]]
            pooled.low[ids], pooled.high[ids] = self._on_scales.measure_all(
                pairs[ids] + len(self.scales),
                controls[ids],
                lambda places, margins, _: bracket_of_cumulative(margins, ordered[places]),
            )
        is_confirmed = ~is_open | (_PLAINLY_BELOW * pooled.high <= self._level)
        return _Glance(is_confirmed, ~is_confirmed & (pooled.low < _PLAINLY_ABOVE * self._level))

    def _are_small(self, pairs: np.ndarray) -> np.ndarray:
        dof = (self.dataset.levels[pairs] - 1).prod(axis=1)
        return np.asarray(dof <= _MOST_DOF_FOR_CMH)

    def _evidence(self, trials: list[Trial], glance: _Glance) -> list[Evidence]:
        """Only the trials that are still undecided are tested."""
        pairs, controls = self._columns_of(trials)
        information = self.dataset.links(pairs, controls).information
        coverage = np.array([trial.coverage for trial in trials])
        # Under independence, the information's variance is about its mean, or less.
        excess, deviation = information.excess.round(9), np.sqrt(information.by_chance + 1)
        whole = coverage * self.excess[[trial.link for trial in trials]]
        is_negligible = excess + 2 * deviation <= MOST_LEFT * whole
        is_negligible &= list(map(self._could_be_negligible, trials))
        small = np.flatnonzero(is_negligible)
        for place, table in zip(
            small, self.dataset.tables(pairs[small], controls[small]), strict=True
        ):
            is_negligible[place] = not keeps_an_effect(table.effective_counts, excess[place])
        # Laurent and Massart's bound on a gamma law's tail. It does not hold in a survey.
        surprise = -np.log(self._level)
        is_plain = excess > np.sqrt(2 * surprise) * deviation + surprise
        is_open = ~glance.is_confirmed & (~is_plain | self.settings.by_design)
        pvalues, at_floor = np.full(len(trials), np.nan), np.zeros(len(trials), bool)
        is_confirmed = ~is_open
        if len(ids := np.flatnonzero(is_open)):
            pvalues[ids], at_floor[ids], is_confirmed[ids] = self._decide(
                pairs[ids], controls[ids], glance.is_in_doubt[ids]
            )
        is_testable = ~(is_open & np.isnan(pvalues))
        # Thin strata show little information, whatever is left. What the controls do not reproduce
        # of the link is left in any case.
        unreproduced = 1 - np.clip([trial.share for trial in trials], 0, 1)
        left = np.maximum(excess, unreproduced**2 * whole) / coverage
        fields = left, pvalues, at_floor, is_confirmed, is_negligible, is_testable
        return list(map(Evidence, *(field.tolist() for field in fields)))

    def _decide(
        self, pairs: np.ndarray, controls: np.ndarray, is_in_doubt: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the first test's p-values, whether each is at its floor, and if any test rejects.

        The tests that pool the strata run only where they are in doubt and could still matter.
        """
        first, pooling, *others = self.dataset.suited_tests.conditional
        has_order = self._has_order[pairs].any(axis=1)
        resolution = self._level / _RESOLVED_BELOW_LEVEL
        pvalues, at_floor = self._test(pairs, controls, (first, *others), self._first_resolution)
        is_confirmed, pvalue = in_any_column(pvalues <= self._level), pvalues[:, 0]
        is_close = (self._level / 2 < pvalue) & (pvalue <= _PLAINLY_DRAWN * self._level)
        if not self.settings.by_design and len(ids := np.flatnonzero(is_close)):
            found = self._test(pairs[ids], controls[ids], (first,), resolution)[0][:, 0]
            # The first p-value may only be raised, since it decided who drew on.
            is_confirmed[ids], pvalue[ids] = found <= self._level, np.maximum(pvalue[ids], found)
        for test, suits in ((pooling, ~has_order), ("cumulative", has_order)):
            if len(ids := np.flatnonzero(suits & is_in_doubt & ~is_confirmed)):
                found = self._test(pairs[ids], controls[ids], (test,), resolution)[0][:, 0]
                is_confirmed[ids] = found <= self._level
        return pvalue, at_floor, is_confirmed

    def pvalues(self, trials: list[Trial]) -> list[tuple[float, bool]]:
        """Return the first test's p-values, and whether each is at its floor."""
        if not trials:
            return []
        first_test = self.dataset.suited_tests.conditional[:1]
        pvalues, at_floor = self._test(
            *self._columns_of(trials), first_test, self._first_resolution
        )
        return list(zip(pvalues[:, 0].tolist(), at_floor.tolist(), strict=True))

    def _columns_of(self, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
        controls = padded_controls([trial.controls for trial in trials])
        return self.ends[[trial.link for trial in trials]], controls

    def _test(
        self, pairs: np.ndarray, controls: np.ndarray, tests: tuple[str, ...], resolution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return p-values [trial, test] within the strata, and whether the first is at its floor.

        If no stratum has any variation left, the controls explain everything and p is 1.
        """
        settings = replace(
            self.settings,
            tests=tests,
            stratified=True,
            adjust="none",
            alpha=self._level,
            n_resamples=None,
            resolution=resolution,
            only_decides=True,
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
