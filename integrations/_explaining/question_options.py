"""Yes/no columns that are options of one question, such as one-hot dummies.

No row has two of them, so they are linked by construction.
"""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._support.text import plain_label

from .._columns.multi_select import stem_of

_MOST_OPTIONS = 300


class Question(NamedTuple):
    columns: list[int]  # in the order of their names
    links: list[int]  # the places of the pairs within it


def questions_among(dataset: Dataset, pairs: np.ndarray) -> list[Question]:
    """Find the questions whose options are among the significant pairs [pair, 2]."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    is_fourfold = (dataset.levels[pairs] == 2).all(axis=1)
    exclusive = pairs[is_fourfold][_are_exclusive(dataset, pairs[is_fourfold])]
    if not len(exclusive):
        return []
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
