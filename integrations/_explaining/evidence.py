"""What is left of links within the strata of their controls, by tests and by information."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings

# Three tests share alpha: `g`, `cmh` and the test along the link. A survey also has three tests.
_TESTS = 3
# Above this many degrees of freedom, `cmh` costs much and adds little to `g`.
_MOST_POOLED_DOF = 64
# The draws for a verdict go on until a p-value could be this many times smaller than alpha.
_RESOLVED_BELOW_ALPHA = 100
_FEWEST_DRAWS = 127
# Information needs no test if it is this many standard deviations above chance, plus a margin that
# depends on alpha.
_PLAIN_DEVIATIONS = 6
# If the controls leave at most this share of a link's information, the remainder is ignored, even
# if it is significant.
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
    """What the tests and the information show about one trial."""

    excess_left: float  # the information beyond chance, scaled up to all of the pair's rows
    pvalue: float  # by the first test; NaN until it is needed
    is_confirmed: bool  # whether a test finds a dependence within the strata
    is_negligible: bool
    is_testable: bool  # false if a survey has too few rows or clusters within the strata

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
        """Whether the controls might leave a negligible remainder of the link.

        Under independence, information varies by at least about 1. A smaller remainder cannot be
        told from noise.
        """
        return bool(trial.share > 0.8 and _NEGLIGIBLE * self.excess[trial.link] > 1)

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
        is_negligible = excess + 2 * deviation <= _NEGLIGIBLE * whole
        is_confirmed = self.is_rejected(np.array([trial.pvalue_along for trial in trials]))
        tests, is_small = self.dataset.conditional_tests, np.ones(len(trials), bool)
        # Clusters inflate information, so a survey cannot skip its tests. A survey's tests all cost
        # about the same, so all of them are run.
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
        """Return the first test's p-values, from just enough draws to show significance."""
        if not trials:
            return np.zeros(0)
        draws = max(math.ceil(_TESTS / self.settings.alpha), _FEWEST_DRAWS)
        return self._test(*self._columns_of(trials), self.dataset.conditional_tests[:1], draws)[
            :, 0
        ]

    def _columns_of(self, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
        """Return the trials' pairs and controls as arrays. Controls are padded with −1."""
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
        """Return p-values [trial, test] within the strata of the controls.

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
        results = self.dataset.test(pairs, settings, quietly, controls)
        return np.where(results.description.dof > 0, results.pvalues.pvalue, 1)
