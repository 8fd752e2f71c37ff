"""Columns that say nothing new: recodes, reversed scales and coarser versions of another."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ctgpu._datasets.dataset import Variable
from ctgpu._datasets.links import Links

# A copy shares this much of its entropy with the original, and at least so much beyond chance.
SHARED, _BEYOND_CHANCE = 0.95, 0.5
# An original stands in for a copy only if it has a value in this share of the copy's rows.
_COVERED = 0.95
_CODE = re.compile(r"[-+\d.]+")


@dataclass(frozen=True)
class Copies:
    pairs: dict[frozenset[int], int]  # the columns of which one determines the other -> the copy
    originals: dict[int, list[int]]  # those that can stand in for a column, the best first
    coarser: dict[int, list[int]]  # the copies that say less than a column, the coarsest first

    @classmethod
    def among(cls, links: Links, variables: list[Variable]) -> "Copies":
        """A link that holds nearly all of one end's entropy makes the junior such end a copy."""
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
            """The most telling first, then one with words for labels, then the plainest name."""
            name, labels = str(variables[column].name), variables[column].labels
            is_coded = all(map(_CODE.fullmatch, labels[: len(variables[column].totals)]))
            return -float(f"{richness[column]:.9g}"), is_coded, len(name), name

        pairs, originals, coarser = {}, defaultdict(list), defaultdict(list)
        for link in np.flatnonzero(is_determined.any(axis=1)):
            ends = links.ends[link].tolist()
            copy = max(links.ends[link, is_determined[link]].tolist(), key=seniority)
            original = sum(ends) - copy
            pairs[frozenset(ends)] = copy
            if links.n[link] >= _COVERED * rows[copy] and seniority(original) < seniority(copy):
                originals[copy].append(original)
                if not is_determined[link].all():
                    coarser[original].append(copy)
        return cls(
            pairs,
            {copy: sorted(seniors, key=seniority) for copy, seniors in originals.items()},
            {fine: sorted(juniors, key=seniority)[::-1] for fine, juniors in coarser.items()},
        )

    def is_copy(self, ends: np.ndarray) -> np.ndarray:
        """For each pair [pair, 2], whether one column determines the other."""
        return np.array([frozenset(pair) in self.pairs for pair in ends.tolist()], bool)

    def repeated(self, ends: np.ndarray) -> dict[int, int]:
        """Find the pairs that another of `ends` says too, each with an original that stands in."""
        listed, found = set(map(frozenset, ends.tolist())), {}
        for place, (x, y) in enumerate(ends.tolist() if self.originals else []):
            if frozenset((x, y)) in self.pairs:
                continue
            for a, b in product(*([*self.originals.get(end, []), end] for end in (x, y))):
                if (a, b) != (x, y) and (a == b or frozenset((a, b)) in listed):
                    found[place] = a if a != x else b
                    break
        return found
