"""The columns of the significant pairs, among which controls and copies are sought."""

from functools import cached_property
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._statistics.information import Links
from ctgpu._support.keys import group_by
from ctgpu._support.numerics import reciprocal
from ctgpu._support.records import joined

_CLOSEST = 8
# So many rough strengths are kept in all, but at least the second number for each column.
_RELATED_IN_ALL, _FEWEST_RELATED = 400**2, 64
# A closeness is beyond chance from this many standard deviations on.
_PLAINLY_RELATED = 4
_LEVELS_AT_ONCE = 512


def places_by_name(names: list[Any]) -> np.ndarray:
    return np.argsort(sorted(range(len(names)), key=lambda place: repr(names[place])))


class Neighbourhood:
    """The columns of the significant pairs, numbered in the order of their names."""

    def __init__(self, dataset: Dataset, links: Links, screened: np.ndarray | None) -> None:
        """`screened` [pair, 2] has the pairs that were tested, or is None if all pairs were."""
        linked = np.unique(links.ends)
        self.columns = linked[np.argsort(places_by_name(dataset.names)[linked])]
        self.whole, self.variables = dataset, [dataset.variables[one] for one in self.columns]
        self.places = np.full(len(dataset.names), -1)
        self.places[self.columns] = np.arange(len(self.columns))
        self.ends = self.places[links.ends]
        # `links` has the significant pairs first. Pairs that were not screened but may explain or
        # repeat those pairs are added below.
        self.links = Links(self.ends, links.n, links.information)
        # The rough strengths of the closest pairs, whether screened or not: [x, y] and strength.
        self._related: list[tuple[np.ndarray, np.ndarray]] = []
        self.screened: set[frozenset[int]] | None = None
        if screened is not None and len(links) > 1:
            pairs = self.places[screened]
            self.screened = set(map(frozenset, pairs[(pairs >= 0).all(axis=1)].tolist()))
            unseen = [
                pair for pair in self._closest().tolist() if frozenset(pair) not in self.screened
            ]
            if unseen:
                self.links = joined([self.links, self.dataset.links(np.array(unseen))])

    @cached_property
    def dataset(self) -> Dataset:
        """The dataset of these columns, with its rows in memory.

        It is built on demand, because a full screen without controls does not need the rows.
        """
        return self.whole.narrowed(self.columns)

    def shared(self, is_copy: np.ndarray) -> Any:
        """Return the information beyond chance, as a sparse matrix [column, column].

        `is_copy` says for each of `links` whether it joins a copy to its original.
        """
        from scipy import sparse

        # A copy of a column would explain away all of that column's links, so it is barred.
        excess = np.where(is_copy, -np.inf, self.links.information.excess.round(9))
        one_way = sparse.coo_array((excess, tuple(self.links.ends.T)), (len(self.columns),) * 2)
        return (one_way + one_way.T).tocsr()

    def strengths(self, ends: np.ndarray, strength: np.ndarray) -> Any:
        """Return some links' strengths as a symmetric sparse matrix [column, column]."""
        from scipy import sparse

        one_way = sparse.csr_array((strength, tuple(ends.T)), (len(self.columns),) * 2)
        return one_way.maximum(one_way.T)

    def rough_strengths(self, without: np.ndarray) -> Any:
        """Like `strengths`, for pairs that were not screened. They ignore any strata."""
        ends, strength = self._all_related()
        is_kept = ~np.isin(ends, without).any(axis=1)
        return self.strengths(ends[is_kept], strength[is_kept])

    def unscreened_strengths(self) -> Any:
        """The rough strengths of the pairs that a screen left out, such as a question's options."""
        ends, strength = self._all_related()
        screened = self.screened or set()
        is_new = np.array([frozenset(pair) not in screened for pair in ends.tolist()], bool)
        return self.strengths(ends[is_new], strength[is_new])

    def _all_related(self) -> tuple[np.ndarray, np.ndarray]:
        return joined([(np.zeros((0, 2), int), np.zeros(0)), *self._related])

    def _note_related(self, block: np.ndarray, closeness: np.ndarray) -> None:
        free, n = self.dataset.levels - 1, self.dataset.effective_observations
        phi_squared = closeness * np.minimum.outer(free[block], free).clip(min=1)
        is_plain = n * phi_squared > _PLAINLY_RELATED * (
            np.sqrt(2 * np.outer(free[block], free)) + 1
        )
        # For a weak link, the mutual information is half of φ².
        mutual = np.log1p(np.where(is_plain, phi_squared, 0)) / 2
        strength = mutual * reciprocal(np.add.outer(self._entropies[block], self._entropies) / 2)
        last = min(max(_RELATED_IN_ALL // len(free), _FEWEST_RELATED), len(free))
        rows, others = np.nonzero(
            is_plain & (strength >= np.partition(strength, -last)[:, [-last]])
        )
        ends = np.column_stack([block[rows], others])
        self._related.append((ends, strength[rows, others].round(9)))

    @cached_property
    def _entropies(self) -> np.ndarray:
        shares = (np.sort(one.totals) / sum(one.totals) for one in self.variables)
        return np.array([-own @ np.log(own.clip(min=1e-300)) for own in shares])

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
            self._note_related(block, closeness)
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
