"""The columns around the significant pairs, among which controls and copies are sought."""

from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._datasets.links import Links
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings

from .copies import Copies
from .reversals import reversal_clause
from .search import Search
from .sentences import Summary

# The columns within which a contrast is tried, and the nats that each must share with both ends.
_CONFOUNDERS_TRIED, _LEAST_SHARED = 3, 2.0


def places_by_name(names: list[Any]) -> np.ndarray:
    return np.argsort(sorted(range(len(names)), key=lambda place: repr(names[place])))


class Neighbourhood:
    """The rows of the linked columns, and the information between any that are two steps apart."""

    def __init__(self, dataset: Dataset, links: Links) -> None:
        linked = np.unique(links.ends)
        self.columns = linked[np.argsort(places_by_name(dataset.names)[linked])]
        self._dataset = dataset.narrowed(self.columns)
        self._places = np.zeros(len(dataset.names), np.int64)
        self._places[self.columns] = np.arange(len(self.columns))
        self._ends = np.sort(self._places[links.ends])
        near = self._dataset.links(_within_two_steps(self._ends, len(self.columns)))
        self.links = Links(self.columns[near.ends], near.n, near.information)
        self._excess = near.information.excess.round(9)

    def search(self, copies: Copies, settings: Settings, execution: Execution) -> Search:
        excess = self._excess.copy()
        # A column's own copy would explain all its links away.
        excess[copies.is_copy(self.links.ends)] = -np.inf
        shared = dict(
            zip(map(tuple, self._places[self.links.ends].tolist()), excess.tolist(), strict=True)
        )

        def closeness(one: int, other: int) -> float:
            return shared[(one, other) if one < other else (other, one)]

        return Search(self._dataset, self._ends, closeness, settings, execution)

    def reversals(
        self, ends: np.ndarray, summaries: list[Summary], findings: np.ndarray
    ) -> dict[int, str]:
        """Try the contrasts of some findings within the columns that share most with both ends."""
        trials = []
        for finding in findings.tolist():
            shared = np.minimum(*map(self._shared_with, ends[finding]))
            closest = np.argsort(-shared, kind="stable")[:_CONFOUNDERS_TRIED]
            if summaries[finding].contrast is not None:
                trials += [
                    (finding, column) for column in closest if shared[column] > _LEAST_SHARED
                ]
        tried, controls = np.array(trials, np.int64).reshape(-1, 2).T
        tables = self._dataset.tables(self._places[ends[tried]], controls[:, None])
        clauses: dict[int, str] = {}
        for (finding, control), table in zip(trials, tables, strict=True):
            title = self._dataset.variables[control].title
            if finding not in clauses and (
                clause := reversal_clause(summaries[finding], table.counts, title)
            ):
                clauses[finding] = clause
        return clauses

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
