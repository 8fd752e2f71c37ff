"""The columns around the significant pairs, among which controls and copies are sought."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctgpu._jobs.pair_data import PairData
from ctgpu._tables.pairing import Pairing

from .._screening.run import Screened
from .copies import Copies
from .entropy import Rows
from ctgpu._datasets.links import Links
from .reversals import Reversal, find_reversal
from .search import Search
from .sentences import Summary

# The columns within which a contrast is tried, and the nats that each must share with both ends.
_CONFOUNDERS_TRIED, _LEAST_SHARED = 3, 2.0


def places_by_name(names: list[Any]) -> np.ndarray:
    return np.argsort(sorted(range(len(names)), key=lambda place: repr(names[place])))


class Neighbourhood:
    """The rows of the linked columns, and the information between any that are two steps apart."""

    def __init__(self, screened: Screened, links: Links) -> None:
        assert screened.tabulation is not None
        data, linked = screened.data, np.unique(links.ends)
        self._screened = screened
        self.columns = linked[np.argsort(places_by_name(data.names)[linked])]
        self._places = np.zeros(len(data.names), np.int64)
        self._places[self.columns] = np.arange(len(self.columns))
        self._ends = np.sort(self._places[links.ends])
        names, self._levels = (
            [data.names[own] for own in self.columns],
            data.pairing.levels[self.columns],
        )
        pairs = _within_two_steps(self._ends, len(names))
        if screened.sample is not None:
            self.links = Links.weighted(screened.sample, self.columns[pairs])
            return
        self._codes = screened.tabulation.codes(names)
        near = Links.of(
            PairData(names, Pairing(self._levels, pairs), self._codes), np.arange(len(pairs))
        )
        self.links = Links(self.columns[near.ends], near.n, near.information)
        self._excess = near.information.excess.round(9)

    def search(self, copies: Copies, alpha: float) -> Search:
        excess = self._excess.copy()
        # A column's own copy would explain all its links away.
        excess[copies.is_copy(self.links.ends)] = -np.inf
        shared = dict(
            zip(map(tuple, self._places[self.links.ends].tolist()), excess.tolist(), strict=True)
        )

        def closeness(one: int, other: int) -> float:
            return shared[(one, other) if one < other else (other, one)]

        settings = replace(self._screened.settings, alpha=alpha)
        return Search(
            Rows(self._codes, self._levels),
            self._ends,
            closeness,
            settings,
            self._screened.execution,
        )

    def reversal(self, ends: np.ndarray, summary: Summary) -> Reversal | None:
        """Try a pair's contrast within the columns that share the most with both its ends."""
        if summary.contrast is None or summary.stratum is not None:
            return None
        x, y = self._places[ends]
        shared = np.minimum(self._shared_with(ends[0]), self._shared_with(ends[1]))
        closest = np.argsort(-shared, kind="stable")[:_CONFOUNDERS_TRIED]
        codes = self._codes.values
        others = {int(self.columns[z]): codes[z] for z in closest if shared[z] > _LEAST_SHARED}
        groups, outcomes = codes[[y, x] if summary.x_is_outcome else [x, y]]
        return find_reversal(summary.contrast, groups, outcomes, others, self._codes.weights)

    def _shared_with(self, column: int) -> np.ndarray:
        """The information beyond chance that each of `columns` shares with one."""
        links, sides = np.nonzero(self.links.ends == column)
        shared = np.zeros(len(self.columns))
        shared[self._places[self.links.ends[links, 1 - sides]]] = self._excess[links]
        return shared


def _within_two_steps(ends: np.ndarray, count: int) -> np.ndarray:
    from scipy import sparse

    steps = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    steps += steps.T
    return np.column_stack(sparse.triu(steps + steps @ steps, 1).nonzero()).astype(np.int64)
