"""Rough p-values of small tables, from a few draws of importance sampling.

Like the sieve's guesses, they only decide which pairs are worth testing, and are never reported.
"""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._methods.importance.driver import Sampled, estimates, sampling_tasks
from ctgpu._methods.importance.proposals import DRAWS_PER_BLOCK, MOST_DOF, DrawCount
from ctgpu._methods.stopping import StoppingRules
from ctgpu._statistics.observation import score
from ctgpu._support.progress import progress_bar
from ctgpu._tables.tables import Tables

_DOF_PER_BLOCK = 2


class RoughPValues(NamedTuple):
    """Arrays are [table, score]."""

    pvalue: np.ndarray
    relative_error: np.ndarray  # 1 if nothing is known

    @property
    def lower_limit(self) -> np.ndarray:
        """Two standard errors below the estimate, on the scale of square roots.

        A single draw cannot raise this limit, however heavy its weight is.
        """
        return self.pvalue * (1 - self.relative_error) ** 2


def fewest_draws(height: Any, width: Any) -> Any:
    """About as few draws as give a table a lower limit."""
    return DRAWS_PER_BLOCK * -(-(height - 1) * (width - 1) // _DOF_PER_BLOCK)


def rough_pvalues(
    tables: Tables, draws: DrawCount, rules: StoppingRules, execution: Execution
) -> RoughPValues:
    """The tables must have no empty level. Those that are 2×2, or too large, get no draws."""
    settings, dof = rules.settings, (tables.shapes - 1).prod(axis=1)
    rough = RoughPValues(*np.ones((2, len(tables), len(settings.scores))))
    scores = score(tables, settings, describe=False)
    # A 2×2 table's exact test is quicker than these draws.
    if not len(ids := np.flatnonzero((dof > 1) & (dof <= MOST_DOF) & scores.testable.all(axis=1))):
        return rough
    # The draws follow from the counts alone, so every seed has the same pairs tested.
    slack, floor = (scores.high - scores.low) / 2, rules.deepest_floor
    sampled = Sampled(tables, tables.fingerprints, slack, settings.scores, floor)
    tasks = sampling_tasks(sampled, ids, draws, execution.workers)
    with progress_bar(execution.progress and None, "piloting", "pairs", len(ids)) as bar:
        for (some, count), sums in execution.workers.run(tasks):
            rough.pvalue[some], rough.relative_error[some] = estimates(sums, count, floor)
            bar.update(len(some))
    return rough
