"""Tables that are being tested, and the keys of their random numbers."""

from dataclasses import dataclass

import numpy as np

from ctgpu._methods.tally import Tally
from ctgpu._settings import Settings
from ctgpu._statistics.observation import Scores
from ctgpu._support.records import taken
from ctgpu._support.streams import OWN_DRAWS, SHARED_DRAWS, TIE_SHARES, seed_key, substream, uniform
from ctgpu._tables.tables import Tables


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
    return np.asarray(substream(substream(seed_key(settings.seed), OWN_DRAWS), identities))


def share_key(settings: Settings, pending: Pending) -> np.ndarray:
    """The key of the draws that pending tables share.

    Tables that share draws have correlated Monte Carlo errors. The key therefore depends on the
    tables, so that each block and each data set gets different draws.
    """
    digest = pending.tables.fingerprints.sum(keepdims=True)
    return np.asarray(substream(substream(seed_key(settings.seed), SHARED_DRAWS), digest))


def tie_shares(settings: Settings, identities: np.ndarray) -> np.ndarray:
    """For each table, the share of tying null tables that count as exceedances."""
    if settings.ties == "count":
        return np.ones(len(identities))
    return uniform(substream(substream(seed_key(settings.seed), TIE_SHARES), identities))
