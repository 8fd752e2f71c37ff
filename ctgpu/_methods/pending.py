"""Tables that are being resampled, with all that has been found for them so far."""

from dataclasses import dataclass

import numpy as np

from ctgpu._settings import Settings
from ctgpu._support.records import taken
from ctgpu._support.streams import OWN_DRAWS, SHARED_DRAWS, TIE_SHARES, seed_key, substream, uniform
from ctgpu._tables.strata import Testable


@dataclass
class Tally:
    """Arrays are [table, score]. A run can go on from here at any point."""

    exceedances: np.ndarray
    draws: np.ndarray  # those that `exceedances` were found in
    running: np.ndarray  # whether it wants more plain draws
    awaits_splitting: np.ndarray  # whether it waits for splitting
    tail: np.ndarray  # the p-value from splitting, or 0 without
    relative_error: np.ndarray  # of `tail`
    moves: np.ndarray  # the tables that splitting scored

    @classmethod
    def start(cls, wanted: np.ndarray) -> "Tally":
        types = (int, int, bool, bool, float, float, int)
        tally = cls(*(np.zeros(wanted.shape, dtype) for dtype in types))
        tally.running[:] = wanted
        return tally

    def add(self, ids: np.ndarray, found: np.ndarray, stop: int) -> None:
        # Score by score, since NumPy is slow to pick short rows.
        for score, own in enumerate(found.T):
            running = self.running[:, score][ids]
            tables, draws = ids[running], self.draws[:, score]
            self.exceedances[:, score][tables] += own[running]
            draws[tables] = np.maximum(draws[tables], stop)


@dataclass(frozen=True)
class Pending:
    tables: Testable
    identities: np.ndarray  # [table]: with the seed, they decide a table's own draws
    low: np.ndarray  # [table, score]: scores from here to `high` tie with the table's
    high: np.ndarray
    tally: Tally

    def take(self, ids: np.ndarray) -> "Pending":
        own = self.identities[ids], self.low[ids], self.high[ids]
        return Pending(self.tables.take(ids), *own, taken(self.tally, ids))


def own_keys(settings: Settings, identities: np.ndarray) -> np.ndarray:
    return np.asarray(substream(substream(seed_key(settings.seed), OWN_DRAWS), identities))


def share_key(settings: Settings, pending: Pending) -> np.ndarray:
    """The key of the draws that pending tables share.

    Their errors go the same way, so each block, and each set of data, gets draws of its own.
    """
    digest = pending.tables.fingerprints.sum(keepdims=True)
    return np.asarray(substream(substream(seed_key(settings.seed), SHARED_DRAWS), digest))


def tie_shares(settings: Settings, identities: np.ndarray) -> np.ndarray:
    """The share of its ties that count against each table."""
    if settings.ties == "count":
        return np.ones(len(identities))
    return uniform(substream(substream(seed_key(settings.seed), TIE_SHARES), identities))
