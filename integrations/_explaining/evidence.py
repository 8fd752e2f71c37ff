"""What is left of links within the strata of their controls, by tests and by information."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings

# Three tests share alpha: `g`, `cmh` and the one along the link. A survey has three of its own.
_TESTS = 3
# Beyond so many degrees of freedom, `cmh` costs much and adds little to `g`.
_MOST_POOLED_DOF = 64
# A verdict's draws go on until a p-value could be this much smaller than alpha.
_RESOLVED_BELOW_ALPHA = 100
_FEWEST_DRAWS = 127
# So many standard deviations above chance, information needs no test to show that it is there.
_PLAIN_DEVIATIONS = 6
# A rest of this share of a link's information is no link, however significant.
_NEGLIGIBLE = 0.02


class Trial(NamedTuple):
    """A link, and a set of controls that is able to explain it."""

    link: int
    controls: tuple[int, ...]
    share: float
    misfit: float
    coverage: float
    pvalue_along: float


class Evidence(NamedTuple):
    """Of one trial."""

    excess_left: float  # the information beyond chance, scaled up to all of the pair's rows
    pvalue: float  # by the first test; NaN until it is needed
    is_confirmed: bool  # whether a test finds a dependence within the strata
    is_negligible: bool
    is_testable: bool  # which it is not if a survey has too few rows or clusters there

    @property
    def shows_nothing_left(self) -> bool:
        return self.is_testable and not self.is_confirmed


@dataclass(frozen=True)
class Examiner:
    dataset: Dataset
    ends: np.ndarray  # [link, 2]
    excess: np.ndarray  # [link]
    settings: Settings  # of the screen
    execution: Execution

    def is_rejected(self, pvalues: Any) -> Any:
        return pvalues <= self.settings.alpha / _TESTS

    def could_be_negligible(self, trial: Trial) -> bool:
        """Under independence, information varies by at least about 1."""
        return bool(trial.share > 0.8 and _NEGLIGIBLE * self.excess[trial.link] > 1)

    def examine(self, trials: list[Trial]) -> list[Evidence]:
        """Test just the trials whose verdicts are open."""
        if not trials:
            return []
        pairs, controls = self._columns_of(trials)
        information = self.dataset.links(pairs, controls).information
        coverage = np.array([trial.coverage for trial in trials])
        # Under independence, the information's variance is about its mean, or less.
        excess, deviation = information.excess.round(9), np.sqrt(information.by_chance + 1)
        whole = coverage * self.excess[[trial.link for trial in trials]]
        is_negligible = excess + 2 * deviation <= _NEGLIGIBLE * whole
        is_confirmed = self.is_rejected(np.array([trial.pvalue_along for trial in trials]))
        tests, is_small = self.dataset.conditional_tests, np.ones(len(trials), bool)
        # Information that comes in clusters is far from plain, and a survey's tests cost alike.
        if not self.dataset.is_approximate:
            is_confirmed |= excess > _PLAIN_DEVIATIONS * deviation - np.log(self.settings.alpha)
            is_small = (self.dataset.levels[pairs] - 1).prod(axis=1) <= _MOST_POOLED_DOF
        pvalues, is_open = np.full(len(trials), np.nan), ~is_confirmed
        for some_tests, chosen in ((tests, is_open & is_small), (tests[:1], is_open & ~is_small)):
            if chosen.any():
                found = self._test(pairs[chosen], controls[chosen], some_tests)
                pvalues[chosen], is_confirmed[chosen] = found[:, 0], self.is_rejected(found).any(1)
        is_testable = ~(is_open & np.isnan(pvalues))
        fields = excess / coverage, pvalues, is_confirmed, is_negligible, is_testable
        return list(map(Evidence, *(field.tolist() for field in fields)))

    def pvalues(self, trials: list[Trial]) -> np.ndarray:
        """By the first test, with just the draws that can show significance."""
        if not trials:
            return np.zeros(0)
        draws = max(math.ceil(_TESTS / self.settings.alpha), _FEWEST_DRAWS)
        return self._test(*self._columns_of(trials), self.dataset.conditional_tests[:1], draws)[
            :, 0
        ]

    def _columns_of(self, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
        """Their pairs and their controls, as a dataset takes them."""
        width = max(len(trial.controls) for trial in trials)
        padded = [[*trial.controls, *[-1] * (width - len(trial.controls))] for trial in trials]
        return self.ends[[trial.link for trial in trials]], np.array(padded)

    def _test(
        self,
        pairs: np.ndarray,
        controls: np.ndarray,
        tests: tuple[str, ...],
        draws: int | None = None,
    ) -> np.ndarray:
        """Where no stratum has any variation left, the controls say it all, and p is 1."""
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
        results = self.dataset.test(pairs, settings, quietly, controls)
        return np.where(results.description.dof > 0, results.pvalues.pvalue, 1)
