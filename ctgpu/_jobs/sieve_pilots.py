"""Run pilots for some pairs of a wide screen, and keep them in its checkpoint."""

import numpy as np

from ctgpu._jobs.blocks import Screen
from ctgpu._jobs.sieve_guesses import Candidates
from ctgpu._methods.importance.pilot import RoughPValues, rough_pvalues
from ctgpu._methods.importance.proposals import MOST_DOF, DrawCount
from ctgpu._methods.stopping import StoppingRules
from ctgpu._support.keys import group_by

# Plain draws soon stop a pair whose p-value is above this, so such a pair needs no pilot.
_LARGEST_GUESS = 1e-3
# A checkpoint saves and numbers the batches, so changing their size needs a new format.
_PAIRS_PER_BATCH = 2**15


class Pilots:
    def __init__(self, screen: Screen, rules: StoppingRules) -> None:
        self._screen, self._rules, self._batches = screen, rules, 0
        is_in_format = screen.checkpoint is None or screen.checkpoint.has_pilots
        # A job that needs no method for far tails would not repay compiling their kernel.
        self._are_used = is_in_format and rules.may_hand_over

    def of(self, pairs: Candidates, draws: DrawCount) -> RoughPValues:
        """Pilot the pairs with small guesses and small tables. Of the others, nothing is known."""
        pairing, scores = self._screen.data.pairing, self._screen.settings.scores
        rough = RoughPValues(*np.ones((2, len(pairs.numbers), len(scores))))
        dof = (pairing.levels[pairing.columns(pairs.numbers)] - 1).prod(axis=1)
        is_suited = (dof > 1) & (dof <= MOST_DOF) & (pairs.least_guess <= _LARGEST_GUESS)
        ids = np.flatnonzero(is_suited & self._are_used)
        for run in group_by(np.arange(len(ids)) // _PAIRS_PER_BATCH):
            found = self._batch(pairs.numbers[ids[run]], draws)
            rough.pvalue[ids[run]], rough.relative_error[ids[run]] = found
        return rough

    def _batch(self, numbers: np.ndarray, draws: DrawCount) -> RoughPValues:
        """Pilots decide which pairs the later blocks hold, so a checkpoint must keep them."""
        self._batches += 1
        checkpoint = self._screen.checkpoint
        log = checkpoint.pilot_log(self._batches) if checkpoint else None
        if log and (stored := list(log.load())):
            return stored[0]
        tables = self._screen.data.part(numbers).tables(None)
        found = rough_pvalues(tables, draws, self._rules, self._screen.execution)
        if log:
            log.note(found)
            log.save()
        return found
