"""The one interface of the ways to a p-value, and the p-values that their tally stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._methods.pending import Pending
from ctgpu._methods.stopping import StoppingRules
from ctgpu._methods.tally import Listener, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.results import PValues
from ctgpu._support.numerics import in_any_column


@dataclass(frozen=True)
class Job:
    """What a method needs to know beside the tables."""

    rules: StoppingRules
    families: np.ndarray  # [score]: the tests that are adjusted together
    execution: Execution
    name_of: Callable[[int], str] = "table {}".format  # a pending table, for a message
    listener: Listener | None = None
    blocks: float = 1  # how many batches like this one share the cost of compiling

    @property
    def settings(self) -> Settings:
        return self.rules.settings


# A method takes on the open tests that suit it, and returns the tally with what it has learnt.
Method: TypeAlias = Callable[[Pending, Job], Tally]


def pvalues_of(tally: Tally, testable: np.ndarray, job: Job) -> PValues:
    """Where the tables are `testable` [table, test]. Tests with one score get the same figures."""
    was_drawn = tally.draws > 0
    pvalue, at_floor = tally.tail, np.zeros_like(was_drawn)
    stderr = tally.relative_error
    if was_drawn.any():
        plain = (1 + tally.exceedances) / (1 + tally.draws)
        pvalue = np.where(was_drawn, plain, pvalue)
        stderr = np.where(was_drawn, np.sqrt(plain * (1 - plain) / tally.draws.clip(min=1)), stderr)
        at_floor = was_drawn & (tally.exceedances == 0)
    has_tail = tally.tail > 0
    if (was_split := was_drawn & has_tail).any():
        floors = np.array([job.rules.floor(max(family, 1)) for family in job.families.tolist()])
        # No higher than any p-value that plain draws have given, or the two would not join validly.
        ceilings = (1 + job.rules.enough(tally.draws)) / (1 + tally.draws)
        pvalue = np.where(was_split, tally.tail.clip(floors, ceilings), pvalue)
        stderr = np.where(was_split, pvalue * tally.relative_error, stderr)
        at_floor = np.where(was_split, tally.tail <= floors, at_floor)
    return PValues(
        pvalue=np.where(testable, pvalue, np.nan),
        n_resamples=np.where(testable, tally.draws + tally.moves, 0),
        stderr=np.where(testable, stderr, np.nan),
        at_floor=testable & at_floor,
        is_exact=in_any_column(has_tail & ~was_drawn & (tally.relative_error == 0)),
    )
