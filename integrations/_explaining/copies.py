"""Columns that are linked by construction: copies of another, and options of one question."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._statistics.information import Links
from ctgpu._support.text import plain_label

from .._columns.multi_select import stem_of

# A copy shares at least `SHARED` of its entropy with the original. The information beyond chance
# must also exceed `_BEYOND_CHANCE` of that entropy.
SHARED, _BEYOND_CHANCE = 0.95, 0.5
# An original stands in for a copy only if it has a value in this share of the copy's rows.
_COVERED = 0.95
# A link of an inexact copy is no repeat if it has over this many times the information of the
# original's link.
_MORE = 1.5
_CODE = re.compile(r"[-+\d.]+")

_MOST_OPTIONS = 300


@dataclass(frozen=True)
class Copies:
    """Columns that say nothing new: recodes, reversed scales and coarser versions of another."""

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


class Question(NamedTuple):
    """Yes/no columns of which no row has two, such as one-hot dummies."""

    columns: list[int]  # in the order of their names
    links: list[int]  # the places of the pairs within it


def exclusive_pairs(dataset: Dataset, pairs: np.ndarray) -> np.ndarray:
    """Mark the pairs [pair, 2] of yes/no columns of which no row has both."""
    is_exclusive: np.ndarray = (dataset.levels[pairs] == 2).all(axis=1)
    is_exclusive[is_exclusive] = _are_exclusive(dataset, pairs[is_exclusive])
    return is_exclusive


def questions_among(
    dataset: Dataset, pairs: np.ndarray, is_exclusive: np.ndarray
) -> list[Question]:
    """Find the questions whose options are among the significant pairs [pair, 2]."""
    exclusive = pairs[is_exclusive]
    if not len(exclusive):
        return []
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array(
        (np.ones(len(exclusive)), tuple(exclusive.T)), (len(dataset.names),) * 2
    )
    components, related = connected_components(graph, directed=False)[1], defaultdict(list)
    for column in sorted(np.unique(exclusive).tolist(), key=lambda one: str(dataset.names[one])):
        related[components[column]].append(column)
    groups = [
        group
        for columns in related.values()
        if len(columns) <= _MOST_OPTIONS
        for group in _exclusive_groups(dataset, columns)
        # Columns that merely exclude each other, such as two mutations, may be a finding.
        if _cover_all_rows(dataset, group)
    ]
    taken = {column for group in groups for column in group}
    groups += _named_groups(dataset, set(np.unique(exclusive).tolist()) - taken)
    number = np.full(len(dataset.names), -1)
    for place, group in enumerate(groups):
        number[group] = place
    within = np.where(np.equal(*number[pairs].T), number[pairs[:, 0]], -1)
    found = (
        Question(group, np.flatnonzero(within == place).tolist())
        for place, group in enumerate(groups)
    )
    return [question for question in found if question.links]


def _exclusive_groups(dataset: Dataset, columns: list[int]) -> list[list[int]]:
    """Put each column into the first group whose columns it all excludes."""
    pairs = np.array(list(combinations(columns, 2)))
    excluding = set(map(frozenset, pairs[_are_exclusive(dataset, pairs)].tolist()))
    groups: list[list[int]] = []
    for column in columns:
        for group in groups:
            if all(frozenset((column, member)) in excluding for member in group):
                group.append(column)
                break
        else:
            groups.append([column])
    return groups


def _named_groups(dataset: Dataset, candidates: set[int]) -> list[list[int]]:
    """Find the stems of which all columns exclude each other.

    A stem that other columns have too, as X1 to X30 do, names no question.
    """
    by_stem = defaultdict(list)
    for column, name in sorted(enumerate(map(str, dataset.names)), key=lambda entry: entry[1]):
        by_stem[stem_of(name, "")].append(column)
    return [
        columns
        for stem, columns in by_stem.items()
        if stem and 1 < len(columns) <= _MOST_OPTIONS and not candidates.isdisjoint(columns)
        if (dataset.levels[columns] == 2).all() and len(_exclusive_groups(dataset, columns)) == 1
    ]


def _cover_all_rows(dataset: Dataset, columns: list[int]) -> bool:
    totals = np.array([dataset.variables[column].totals for column in columns])
    return len(columns) > 2 and bool(totals.sum(axis=0).min() == totals.sum(axis=1).max())


def _are_exclusive(dataset: Dataset, pairs: np.ndarray) -> np.ndarray:
    """Whether the two columns of each pair could be options of one question.

    The columns must have the same two labels. Exactly one of the labels must never occur in both
    columns of a row, so mere opposites do not count.
    """
    labels = {
        column: list(map(plain_label, dataset.variables[column].labels[:2]))
        for column in np.unique(pairs).tolist()
    }
    is_exclusive = np.array([labels[x] == labels[y] for x, y in pairs.tolist()], bool)
    tables = [table.rows.sum(axis=0) for table in dataset.tables(pairs[is_exclusive])]
    is_empty = np.reshape(tables, (-1, 4)) == 0
    is_exclusive[is_exclusive] = (is_empty[:, 0] != is_empty[:, 3]) & ~is_empty[:, 1:3].any(axis=1)
    return is_exclusive
