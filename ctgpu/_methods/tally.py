"""Tables that are being tested, and all that is known so far of their p-values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.observation import Scores
from ctgpu._support.records import joined, taken
from ctgpu._support.streams import OWN_DRAWS, SHARED_DRAWS, TIE_SHARES, seed_key, substream, uniform
from ctgpu._tables.tables import Tables

# The relative error of an upper bound. At any floor, the standard error equals the p-value.
BOUND_ERROR = 1.0


@dataclass(frozen=True)
class Tally:
    """Arrays are [table, score]. A run can go on from here at any point."""

    exceedances: np.ndarray
    draws: np.ndarray  # the plain draws that `exceedances` were found in
    running: np.ndarray  # whether the test is open to plain draws
    awaits_splitting: np.ndarray  # or awaits importance sampling, if the margins suit it
    tail: np.ndarray  # a p-value that does not come from plain draws, or 0 if there is none
    relative_error: np.ndarray  # of `tail`: 0 if it is exact, and NaN if it is asymptotic
    moves: np.ndarray  # the further tables that were scored for `tail`

    @classmethod
    def start(cls, wanted: np.ndarray) -> "Tally":
        types = (int, int, bool, bool, float, float, int)
        tally = cls(*(np.zeros(wanted.shape, dtype) for dtype in types))
        tally.running[:] = wanted
        return tally

    @property
    def is_bounded(self) -> np.ndarray:
        """Whether `tail` is an upper bound that took the place of all draws."""
        return (self.draws == 0) & (self.relative_error == BOUND_ERROR)


# A listener is called with a tally and the ids of the tables that have changed. It may read the
# tally until the next call.
Listener = Callable[[Tally, np.ndarray], None]


class Ledger:
    """A method's working copy of a tally. Methods change a tally only through a ledger."""

    def __init__(self, start: Tally, listener: Listener | None = None) -> None:
        self.tally, self._listener = joined([start]), listener

    def add_draws(self, ids: np.ndarray, exceedances: np.ndarray, stop: int) -> None:
        """Add the exceedances [id, score] of the draws up to number `stop`."""
        # Score by score, since NumPy is slow to pick short rows.
        for score, counts in enumerate(exceedances.T):
            running = self.tally.running[:, score][ids]
            tables, draws = ids[running], self.tally.draws[:, score]
            self.tally.exceedances[:, score][tables] += counts[running]
            draws[tables] = np.maximum(draws[tables], stop)
        self._tell(ids)

    def end_round(self, ids: np.ndarray, running: np.ndarray, handed_over: np.ndarray) -> None:
        """Only `running` tests draw on, and those `handed_over` wait for a far-tail method."""
        self.tally.running[:] = running
        self.tally.awaits_splitting[handed_over] = True
        self._tell(ids)

    def close(
        self,
        ids: np.ndarray,
        score: int,
        tails: np.ndarray,
        relative_error: np.ndarray | float,
        moves: np.ndarray | int = 0,
    ) -> None:
        """Record the final p-values of the tables `ids` for one score."""
        tally = self.tally
        tally.tail[:, score][ids], tally.relative_error[:, score][ids] = tails, relative_error
        tally.moves[:, score][ids] = moves
        tally.running[:, score][ids] = tally.awaits_splitting[:, score][ids] = False
        self._tell(ids)

    def _tell(self, ids: np.ndarray) -> None:
        if self._listener:
            self._listener(self.tally, ids)


@dataclass(frozen=True)
class Pending:
    tables: Tables
    identities: np.ndarray  # [table]: with the seed, these decide the draws that are not shared
    scores: Scores
    tally: Tally

    def take(self, ids: np.ndarray) -> "Pending":
        """Return the tables `ids`, which must be in rising order."""
        if len(ids) == len(self.tables):
            return self
        scores, tally = taken(self.scores, ids), taken(self.tally, ids)
        return Pending(self.tables.take(ids), self.identities[ids], scores, tally)


def own_keys(settings: Settings, identities: np.ndarray) -> np.ndarray:
    return substream(substream(seed_key(settings.seed), OWN_DRAWS), identities)


def share_key(settings: Settings, pending: Pending) -> np.ndarray:
    """The key of the draws that pending tables share.

    Tables that share draws have correlated Monte Carlo errors. The key therefore depends on the
    tables, so that each block and each data set gets different draws.
    """
    digest = pending.tables.fingerprints.sum(keepdims=True)
    return substream(substream(seed_key(settings.seed), SHARED_DRAWS), digest)


def tie_shares(settings: Settings, identities: np.ndarray) -> np.ndarray:
    """For each table, the share of tying null tables that count as exceedances."""
    if settings.ties == "count":
        return np.ones(len(identities))
    return uniform(substream(substream(seed_key(settings.seed), TIE_SHARES), identities))
