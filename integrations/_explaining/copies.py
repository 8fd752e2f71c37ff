"""Columns that say nothing new: recodes, reversed scales and coarser versions of another."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ctgpu._datasets.links import Links

# A copy shares this much of its entropy with the original, and at least so much beyond chance.
SHARED, _BEYOND_CHANCE = 0.95, 0.5
# An original stands in for a copy only if it has a value in this share of the copy's rows.
_COVERED = 0.95


@dataclass(frozen=True)
class Copies:
    pairs: dict[frozenset[int], int]  # the columns of which one determines the other -> the copy
    originals: dict[int, list[int]]  # those that can stand in for a column, the best first

    @classmethod
    def among(cls, links: Links, names: list[Any]) -> "Copies":
        """A link that holds nearly all of one end's entropy makes the junior such end a copy."""
        found = links.information
        entropies = np.column_stack([found.row_entropy, found.column_entropy])
        is_determined = (found.mutual[:, None] >= SHARED * entropies) & (
            found.excess[:, None] > _BEYOND_CHANCE * entropies
        )
        richness, rows = np.zeros((2, len(names)))
        np.maximum.at(richness, links.ends, entropies)
        np.maximum.at(rows, links.ends, links.n[:, None])

        def seniority(column: int) -> tuple[float, int, str]:
            """The most telling comes first, and then the plainest name."""
            name = str(names[column])
            return -float(f"{richness[column]:.9g}"), len(name), name

        pairs, originals = {}, defaultdict(list)
        for link in np.flatnonzero(is_determined.any(axis=1)):
            ends = links.ends[link].tolist()
            copy = max(links.ends[link, is_determined[link]].tolist(), key=seniority)
            original = sum(ends) - copy
            pairs[frozenset(ends)] = copy
            if links.n[link] >= _COVERED * rows[copy] and seniority(original) < seniority(copy):
                originals[copy].append(original)
        return cls(pairs, {copy: sorted(own, key=seniority) for copy, own in originals.items()})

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
