"""Columns that say nothing new: recodes, reversed scales and coarser versions of another."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from ctgpu._datasets.dataset import Variable
from ctgpu._statistics.information import Links

# A copy shares at least `SHARED` of its entropy with the original. The information beyond chance
# must also exceed `_BEYOND_CHANCE` of that entropy.
SHARED, _BEYOND_CHANCE = 0.95, 0.5
# An original stands in for a copy only if it has a value in this share of the copy's rows.
_COVERED = 0.95
# A link of an inexact copy is no repeat if it has over this many times the information of the
# original's link.
_MORE = 1.5
_CODE = re.compile(r"[-+\d.]+")


@dataclass(frozen=True)
class Copies:
    pairs: dict[frozenset[int], int]  # the columns of which one determines the other -> the copy
    originals: dict[int, list[int]]  # those that can stand in for a column, the best first
    coarser: dict[int, list[int]]  # the copies that say less than a column, the coarsest first
    inexact: set[frozenset[int]]  # the pairs in which a few rows of the copy differ

    @classmethod
    def among(cls, links: Links, variables: list[Variable]) -> "Copies":
        """Find the copies among the ends of the links.

        A column is a copy if a link holds nearly all of its entropy. If that is true of both ends,
        the end that comes later by `seniority` is the copy.
        """
        found = links.information
        entropies = np.column_stack([found.row_entropy, found.column_entropy])
        is_determined = (found.mutual[:, None] >= SHARED * entropies) & (
            found.excess[:, None] > _BEYOND_CHANCE * entropies
        )
        richness, rows = np.zeros((2, len(variables)))
        np.maximum.at(richness, links.ends, entropies)
        np.maximum.at(rows, links.ends, links.n[:, None])

        @cache
        def seniority(column: int) -> tuple[float, bool, int, str]:
            """Sort by highest entropy, then words before numeric codes, then shortest name."""
            name, labels = str(variables[column].name), variables[column].labels
            is_coded = all(map(_CODE.fullmatch, labels[: len(variables[column].totals)]))
            return -float(f"{richness[column]:.9g}"), is_coded, len(name), name

        is_exact = np.isclose(found.mutual[:, None], entropies, rtol=1e-9).any(axis=1)
        pairs, originals, coarser, inexact = {}, defaultdict(list), defaultdict(list), set()
        for link in np.flatnonzero(is_determined.any(axis=1)):
            ends = links.ends[link].tolist()
            copy = max(links.ends[link, is_determined[link]].tolist(), key=seniority)
            original = sum(ends) - copy
            pairs[frozenset(ends)] = copy
            if not is_exact[link]:
                inexact.add(frozenset(ends))
            if links.n[link] >= _COVERED * rows[copy] and seniority(original) < seniority(copy):
                originals[copy].append(original)
                if not is_determined[link].all():
                    coarser[original].append(copy)
        return cls(
            pairs,
            {copy: sorted(seniors, key=seniority) for copy, seniors in originals.items()},
            {fine: sorted(juniors, key=seniority)[::-1] for fine, juniors in coarser.items()},
            inexact,
        )

    def without_originals(self, columns: set[int]) -> "Copies":
        """Let none of these columns stand in for another."""
        others = {
            copy: [one for one in seniors if one not in columns]
            for copy, seniors in self.originals.items()
        }
        return replace(self, originals=others)

    def is_copy(self, ends: np.ndarray) -> np.ndarray:
        """For each pair [pair, 2], whether one column determines the other."""
        return np.array([frozenset(pair) in self.pairs for pair in ends.tolist()], bool)

    def repeated(self, links: Links) -> dict[int, int]:
        """Map each link that repeats another link through a copy to the copy's original."""
        ends, excess, found = links.ends.tolist(), links.information.excess.tolist(), {}
        listed = dict(zip(map(frozenset, ends), excess, strict=True))
        for place, (x, y) in enumerate(ends if self.originals else []):
            if frozenset((x, y)) in self.pairs:
                continue
            for a, b in product(*([*self.originals.get(end, []), end] for end in (x, y))):
                if (a, b) == (x, y) or (a != b and frozenset((a, b)) not in listed):
                    continue
                differs = not self.inexact.isdisjoint(map(frozenset, ((a, x), (b, y))))
                says_more = excess[place] > _MORE * listed.get(frozenset((a, b)), np.inf)
                if not (differs and says_more):
                    found[place] = a if a != x else b
                    break
        return found
