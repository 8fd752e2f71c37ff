"""The interface that all methods share, and the step from a tally to p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._methods.stopping import StoppingRules
from ctgpu._methods.tally import Ledger, Listener, Pending, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.results import PValues
from ctgpu._support.numerics import in_any_column


@dataclass(frozen=True)
class Job:
    """What a method needs to know beside the tables."""

    rules: StoppingRules
    families: np.ndarray  # [score]: how many tests are adjusted together
    execution: Execution
    name_of: Callable[[int], str] = "table {}".format  # names a pending table in a message
    listener: Listener | None = None
    blocks: float = 1  # how many blocks like this one share the cost of compiling

    @property
    def settings(self) -> Settings:
        return self.rules.settings


# A method takes on the open tests that suit it, and returns the tally with what it has learnt.
Method: TypeAlias = Callable[[Pending, Job], Tally]


def pvalues_of(tally: Tally, testable: np.ndarray, job: Job) -> PValues:
    """Return the p-values where `testable` [table, test] is true.

    Tests that share a score get the same figures.
    """
    was_drawn = tally.draws > 0
    pvalue, at_floor = tally.tail, tally.is_bounded
    stderr = tally.relative_error * tally.tail
    # Tests with a bound under these levels had no draws. Adding the levels allows for that.
    levels = job.rules.bound_levels
    if was_drawn.any():
        plain = (1 + tally.exceedances) / (1 + tally.draws)
        pvalue = np.where(was_drawn, np.minimum(plain + levels, 1), pvalue)
        stderr = np.where(was_drawn, np.sqrt(plain * (1 - plain) / tally.draws.clip(min=1)), stderr)
        at_floor |= was_drawn & (tally.exceedances == 0)
    has_tail = tally.tail > 0
    if (was_split := was_drawn & has_tail).any():
        floors = np.array([job.rules.floor(family) for family in job.families.tolist()])
        # A far tail's p-value must not exceed the p-value of any test that plain draws have
        # stopped. Otherwise the two methods together would not give a valid p-value.
        ceilings = (1 + job.rules.enough(tally.draws)) / (1 + tally.draws)
        pvalue = np.where(was_split, tally.tail.clip(floors, ceilings) + levels, pvalue)
        # A p-value at the ceiling comes from the plain draws, so it has at least their error.
        least_error = np.where(tally.tail > ceilings, stderr, 0)
        stderr = np.where(was_split, np.maximum(pvalue * tally.relative_error, least_error), stderr)
        at_floor = np.where(was_split, tally.tail <= floors, at_floor)
    return PValues(
        pvalue=np.where(testable, pvalue, np.nan),
        n_resamples=np.where(testable, tally.draws + tally.moves, 0),
        stderr=np.where(testable, stderr, np.nan),
        at_floor=testable & at_floor,
        is_exact=in_any_column(has_tail & ~was_drawn & (tally.relative_error == 0)),
    )


def by_approximation(pending: Pending, job: Job) -> Tally:
    description, ledger = pending.scores.description, Ledger(pending.tally)
    assert description is not None
    for score, tails in enumerate(description.pvalue_asymptotic.T):
        ledger.close(np.arange(len(tails)), score, tails, relative_error=np.nan)
    return ledger.tally
