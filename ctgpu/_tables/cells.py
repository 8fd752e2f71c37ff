"""Sparse counts, from which stratified tables are made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, opens


class Cells(NamedTuple):
    """Counts in coordinate form: a list of the cells that are not empty.

    Arrays are [cell]. Cells are sorted by table, stratum, row and column, and no cell is listed
    twice.
    """

    table: np.ndarray
    stratum: np.ndarray  # the numbers need not be consecutive
    row: np.ndarray
    column: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Cells":
        """From counts [table, stratum, row, column]."""
        table, stratum, row, column = np.nonzero(counts)
        return cls(table, stratum, row, column, counts[counts > 0])

    @classmethod
    def joined(cls, several: Sequence["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def added(self, other: "Cells") -> "Cells":
        *keys, count = Cells.joined([self, other])
        order = np.lexsort(keys[::-1])
        firsts = np.flatnonzero(opens(*(key[order] for key in keys)))
        table, stratum, row, column = (key[order[firsts]] for key in keys)
        return Cells(table, stratum, row, column, np.add.reduceat(count[order], firsts))


class OccupiedLevels(NamedTuple):
    """The levels of one variable that occur in each group of cells."""

    levels: np.ndarray  # group after group, rising within each
    firsts: np.ndarray  # [group]: where its levels start in `levels`
    sizes: np.ndarray  # [group]
    ranks: np.ndarray  # [cell]: the place of its level among those of its group

    @classmethod
    def of(cls, groups: np.ndarray, levels: np.ndarray, group_count: int) -> "OccupiedLevels":
        (owners, distinct), places = distinct_combinations(groups, levels)
        sizes = np.bincount(owners, minlength=group_count)
        firsts = sizes.cumsum() - sizes
        return cls(distinct, firsts, sizes, places - firsts[groups])
