"""The columns of the significant pairs, among which controls and copies are sought."""

from functools import cached_property
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._datasets.links import Links
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import group_by

_CLOSEST = 8
_LEVELS_AT_ONCE, _ENTRIES_AT_ONCE = 512, 2**25


def places_by_name(names: list[Any]) -> np.ndarray:
    return np.argsort(sorted(range(len(names)), key=lambda place: repr(names[place])))


class Neighbourhood:
    """The columns of the significant pairs, numbered in the order of their names."""

    def __init__(self, dataset: Dataset, links: Links, screened: np.ndarray | None) -> None:
        """`screened` [pair, 2] has the pairs that were tested, or is None if all pairs were."""
        linked = np.unique(links.ends)
        self.columns = linked[np.argsort(places_by_name(dataset.names)[linked])]
        self._whole, self.variables = dataset, [dataset.variables[one] for one in self.columns]
        self.places = np.full(len(dataset.names), -1)
        self.places[self.columns] = np.arange(len(self.columns))
        self.ends = self.places[links.ends]
        # `links` has the significant pairs first. Pairs that were not screened but may explain or
        # repeat those pairs are added below.
        self.links = Links(self.ends, links.n, links.information)
        self.screened: set[frozenset[int]] | None = None
        if screened is not None and len(links) > 1:
            pairs = self.places[screened]
            self.screened = set(map(frozenset, pairs[(pairs >= 0).all(axis=1)].tolist()))
            unseen = [
                pair for pair in self._closest().tolist() if frozenset(pair) not in self.screened
            ]
            if unseen:
                both = self.links, self.dataset.links(np.array(unseen))
                ends = np.concatenate([self.ends, unseen])
                self.links = Links.joined(ends, ((part.n, part.information) for part in both))

    @cached_property
    def dataset(self) -> Dataset:
        """The dataset of these columns, with its rows in memory.

        It is built on demand, because a full screen without controls does not need the rows.
        """
        return self._whole.narrowed(self.columns)

    def shared(self, is_copy: np.ndarray) -> Any:
        """Return the information beyond chance, as a sparse matrix [column, column].

        `is_copy` says for each of `links` whether it joins a copy to its original.
        """
        from scipy import sparse

        # A copy of a column would explain away all of that column's links, so it is barred.
        excess = np.where(is_copy, -np.inf, self.links.information.excess.round(9))
        one_way = sparse.coo_array((excess, tuple(self.links.ends.T)), (len(self.columns),) * 2)
        return (one_way + one_way.T).tocsr()

    def _closest(self) -> np.ndarray:
        """Pair each column with the columns that are closest to it.

        The closest are chosen twice: among all columns, and among the columns whose strongest link
        is stronger than this column's.
        """
        strongest, pairs = np.zeros(len(self.columns)), []
        np.maximum.at(strongest, self.ends, self.links.information.excess.round(9)[:, None])
        codes, levels = self.dataset.effective_codes(), self.dataset.levels
        for block in group_by(levels.cumsum() // _LEVELS_AT_ONCE):
            closeness = _closeness(codes, levels, block)
            closeness[np.arange(len(block)), block] = -np.inf
            for among in (
                closeness,
                np.where(strongest > strongest[block, None], closeness, -np.inf),
            ):
                others = np.argpartition(-among, min(_CLOSEST, len(levels) - 1))[:, :_CLOSEST]
                is_close = np.take_along_axis(among, others, axis=1) > 0
                pairs.append(np.column_stack([block[is_close.nonzero()[0]], others[is_close]]))
        return np.unique(np.sort(np.concatenate(pairs)), axis=0)


def _closeness(codes: Codes, levels: np.ndarray, block: np.ndarray) -> np.ndarray:
    """χ² beyond chance, as a share of its most, of some columns with all [block, column].

    One matrix product counts all their tables. The rows that a pair lacks are taken to be typical.
    """
    firsts, rows = levels.cumsum() - levels, codes.values.shape[1]
    own = slice(firsts[block[0]], firsts[block[-1]] + levels[block[-1]])
    owners = np.arange(len(levels)).repeat(levels)
    level = (np.arange(len(owners)) - firsts[owners]).astype(codes.values.dtype)[:, None]
    weights = np.ones(rows, np.float32) if codes.weights is None else codes.weights
    counts = np.zeros((own.stop - own.start, len(owners)), np.float32)
    totals, step = np.zeros(len(owners)), max(_ENTRIES_AT_ONCE // len(owners), 1)
    for first in range(0, rows, step):
        has_level = (codes.values[:, first : first + step][owners] == level).astype(np.float32)
        part = weights[first : first + step].astype(np.float32)
        counts += (has_level[own] * part) @ has_level.T
        totals += has_level @ part
    per_total = (1 / totals.clip(min=1e-30)).astype(np.float32)
    counts *= counts * per_total
    by_level = np.add.reduceat(counts, firsts, axis=1) * per_total[own, None]
    present = np.add.reduceat(totals, firsts) / weights.sum()
    phi_squared = np.add.reduceat(by_level, firsts[block] - own.start).astype(float)
    phi_squared -= np.outer(present[block], present)
    phi_squared -= np.outer(levels[block] - 1, levels - 1) / weights.sum()
    # Rounded, so that ties go by name and not by the order of the rows.
    return (phi_squared / np.minimum.outer(levels[block] - 1, levels - 1).clip(min=1)).round(5)
