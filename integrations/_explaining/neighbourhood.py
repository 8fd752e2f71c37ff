"""The columns of the significant pairs, among which controls and copies are sought."""

from functools import cached_property
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._statistics.information import Links
from ctgpu._support.keys import group_by

_CLOSEST = 8
_LEVELS_AT_ONCE = 512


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
        levels = self.dataset.levels
        for block in group_by(levels.cumsum() // _LEVELS_AT_ONCE):
            closeness = _closeness(self.dataset, block)
            closeness[np.arange(len(block)), block] = -np.inf
            for among in (
                closeness,
                np.where(strongest > strongest[block, None], closeness, -np.inf),
            ):
                others = np.argpartition(-among, min(_CLOSEST, len(levels) - 1))[:, :_CLOSEST]
                is_close = np.take_along_axis(among, others, axis=1) > 0
                pairs.append(np.column_stack([block[is_close.nonzero()[0]], others[is_close]]))
        return np.unique(np.sort(np.concatenate(pairs)), axis=0)


def _closeness(dataset: Dataset, block: np.ndarray) -> np.ndarray:
    """χ² beyond chance, as a share of its most, of some columns with all [block, column].

    The rows that a pair lacks are taken to be typical.
    """
    levels, (counts, totals, n) = dataset.levels, dataset.burt_table(block)
    firsts = levels.cumsum() - levels
    own = slice(firsts[block[0]], firsts[block[0]] + len(counts))
    per_total = (1 / totals.clip(min=1e-30)).astype(np.float32)
    counts *= counts * per_total
    by_level = np.add.reduceat(counts, firsts, axis=1) * per_total[own, None]
    present = np.add.reduceat(totals, firsts) / n
    phi_squared = np.add.reduceat(by_level, firsts[block] - own.start).astype(float)
    phi_squared -= np.outer(present[block], present)
    phi_squared -= np.outer(levels[block] - 1, levels - 1) / n
    # Rounded, so that ties go by name and not by the order of the rows.
    return (phi_squared / np.minimum.outer(levels[block] - 1, levels - 1).clip(min=1)).round(5)
