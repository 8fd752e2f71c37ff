"""The same columns in each group of rows, as one dataset whose pairs form one family.

With `width` columns, column c of group g is column g × width + c. It has gaps in all other groups.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Change, Dataset, DerivedRows
from ctgpu._support.keys import Combinations, distinct_combinations
from ctgpu._support.records import taken
from ctgpu._support.text import joined_labels, plain_labels
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables


@dataclass(frozen=True)
class Groups:
    """The combinations that occur of a dataset's first few given columns."""

    columns: int  # how many given columns form the groups
    keys: np.ndarray  # [group]: the number of its combination, rising
    labels: list[str]
    strata: Combinations  # of the other given columns

    @classmethod
    def of(cls, dataset: Dataset, columns: int) -> "Groups":
        if dataset.strata.would_overflow:
            raise ValueError("the groups and strata have too many combinations; name fewer columns")
        spans, by = dataset.strata.spans, dataset.given[:columns]
        in_parts = dataset.rows.map_parts(np.zeros(0, int), _strata_in)
        keys = np.unique(np.concatenate(list(in_parts)) // math.prod(spans[columns:]))
        labels = [plain_labels(variable.labels) for variable in by]
        names = joined_labels(labels, Combinations(spans[:columns]).levels(keys))
        return cls(columns, keys, names, Combinations(spans[columns:]))

    def __len__(self) -> int:
        return len(self.keys)

    def split(self, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the whole dataset's strata to each one's group, and its stratum within that."""
        keys, within = np.divmod(strata, math.prod(self.strata.spans))
        return np.searchsorted(self.keys, keys), within

    def pairs(self, pairs: np.ndarray, width: int) -> np.ndarray:
        """Repeat pairs [pair, 2] for one group after another."""
        return (width * np.arange(len(self))[:, None, None] + pairs).reshape(-1, 2)

    def dataset(self, whole: Dataset) -> Dataset:
        """The levels and their totals stay those of all groups together."""
        variables = [variable._replace(has_gaps=True) for variable in whole.variables] * len(self)
        grouped = whole.reading(variables, RowsByGroup(whole.rows, whole, self))
        return replace(grouped, given=whole.given[self.columns :], strata=self.strata)


def _strata_in(batches: Iterable[Codes], _device: Any) -> np.ndarray:
    of_batches = (np.unique(np.asarray(codes.strata)) for codes in batches)
    return np.concatenate([np.zeros(0, np.int64), *of_batches])


@dataclass(frozen=True)
class RowsByGroup(DerivedRows):
    whole: Dataset  # whose rows are the source
    groups: Groups

    def _recipe(self, columns: np.ndarray) -> tuple[np.ndarray, Change]:
        of_columns, in_whole = np.divmod(columns, len(self.whole.variables))
        needed, places = np.unique(in_whole, return_inverse=True)
        return needed, partial(_masked, self.groups, of_columns, places)

    def count(self, pairs: np.ndarray) -> Tables:
        """Count each pair of the whole dataset once, with the groups as strata."""
        width = len(self.whole.variables)
        ends, pair_in_whole = distinct_combinations(*(pairs % width).T)
        cells = self.whole.count(np.column_stack(ends)).cells()
        group, stratum = self.groups.split(cells.stratum)
        wanted, places = np.unique(
            pair_in_whole * len(self.groups) + pairs[:, 0] // width, return_inverse=True
        )
        keys = cells.table * len(self.groups) + group
        table = np.searchsorted(wanted, keys).clip(max=len(wanted) - 1)
        cells = taken(
            cells._replace(table=table, stratum=stratum), np.flatnonzero(wanted[table] == keys)
        )
        shapes = self.whole.levels[np.column_stack(ends)[wanted // len(self.groups)]]
        if self.groups.strata.spans:
            return Tables.from_cells(cells, shapes).take(places)
        tables = Tables(np.zeros(shapes.prod(axis=1).sum(), cells.counts.dtype), shapes)
        starts = tables.offsets[cells.table] + cells.row * shapes[cells.table, 1]
        tables.counts[starts + cells.column] = cells.counts
        return tables.take(places)


def _masked(groups: Groups, of_columns: np.ndarray, places: np.ndarray, codes: Codes) -> Codes:
    of_rows, strata = groups.split(np.asarray(codes.strata))
    values = codes.values[places]
    values[of_columns[:, None] != of_rows] = -1
    return replace(codes, values=values, strata=strata if groups.strata.spans else None)
