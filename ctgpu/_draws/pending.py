"""Tables that are being resampled, with all that has been found for them so far."""

from dataclasses import dataclass, fields

import numpy as np

from ctgpu._settings import Settings
from ctgpu._support.streams import OWN_DRAWS, SHARED_DRAWS, TIE_SHARES, seed_key, substream, uniform
from ctgpu._tables.strata import Testable, from_arrays


@dataclass
class Tally:
    """Arrays are [table, score]. A run can go on from here at any point."""

    exceedances: np.ndarray
    draws: np.ndarray  # those that `exceedances` were found in
    running: np.ndarray  # whether it wants more plain draws
    descending: np.ndarray  # whether it waits for splitting
    tail: np.ndarray  # the p-value from splitting, or 0 without
    relative_error: np.ndarray  # of `tail`
    moves: np.ndarray  # the tables that splitting scored

    @classmethod
    def start(cls, wanted: np.ndarray) -> "Tally":
        types = (int, int, bool, bool, float, float, int)
        tally = cls(*(np.zeros(wanted.shape, dtype) for dtype in types))
        tally.running[:] = wanted
        return tally

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def add(self, ids: np.ndarray, found: np.ndarray, stop: int) -> None:
        # Score by score, since NumPy is slow to pick short rows.
        for score, own in enumerate(found.T):
            running = self.running[:, score][ids]
            tables, draws = ids[running], self.draws[:, score]
            self.exceedances[:, score][tables] += own[running]
            draws[tables] = np.maximum(draws[tables], stop)


@dataclass(frozen=True)
class Pool:
    tables: Testable
    identities: np.ndarray  # [table]: with the seed, they decide a table's own draws
    low: np.ndarray  # [table, score]: scores from here to `high` tie with the table's
    high: np.ndarray
    tally: Tally

    def arrays(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        """Some tables as plain arrays. Those of several pools can be joined end to end."""
        tables = self.tables.take(ids)
        own = {"identities": self.identities, "low": self.low, "high": self.high}
        taken = {name: values[ids] for name, values in (own | self.tally.arrays()).items()}
        return taken | tables.arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Pool":
        tally = Tally(*(arrays[field.name] for field in fields(Tally)))
        tables = from_arrays(arrays)
        return cls(tables, arrays["identities"], arrays["low"], arrays["high"], tally)


def own_keys(settings: Settings, identities: np.ndarray) -> np.ndarray:
    return np.asarray(substream(substream(seed_key(settings.seed), OWN_DRAWS), identities))


def share_key(settings: Settings, pool: Pool) -> np.ndarray:
    """The key of the draws that a pool's tables share.

    Their errors go the same way, so each block, and each set of data, gets draws of its own.
    """
    digest = pool.tables.fingerprints.sum(keepdims=True)
    return np.asarray(substream(substream(seed_key(settings.seed), SHARED_DRAWS), digest))


def tie_shares(settings: Settings, identities: np.ndarray) -> np.ndarray:
    """The share of its ties that count against each table."""
    if settings.ties == "count":
        return np.ones(len(identities))
    return uniform(substream(substream(seed_key(settings.seed), TIE_SHARES), identities))
