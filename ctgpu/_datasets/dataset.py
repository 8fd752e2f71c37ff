"""The interface through which everything else gets tables and tests from the rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ctgpu._datasets.links import Links
from ctgpu._datasets.rows import HeldRows, Rows
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.kept_pairs import KeptPairs
from ctgpu._settings import Settings
from ctgpu._statistics.differences import Differences
from ctgpu._statistics.results import Results
from ctgpu._support.keys import Combinations
from ctgpu._tables.codes import Codes, gathered
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.strata import Occupied


class Variable(NamedTuple):
    """A column of a dataset."""

    name: Any
    title: str  # the name for people, with its question if the input has one
    labels: list[str]  # by level, and then one for its gaps if it has any
    totals: list[int]  # the observations of each level
    has_gaps: bool = False  # that are no level
    declares_levels: bool = False  # in its type
    gaps_are_level: bool = False  # its last one


class PairTable(NamedTuple):
    """One pair's table, with every level in its place. Without strata there is just one."""

    strata: np.ndarray  # the numbers of those that occur
    counts: np.ndarray  # [stratum, x, y]: a survey's are weighted, and scaled to add up to `rows`
    rows: np.ndarray  # [stratum, x, y]: the observations
    effective_n: float  # the independent observations of equal weight that would be as precise

    @classmethod
    def of_counts(cls, counts: np.ndarray, strata: np.ndarray | None = None) -> "PairTable":
        return cls(
            np.zeros(1, np.int64) if strata is None else strata, counts, counts, counts.sum()
        )

    @property
    def effective_counts(self) -> np.ndarray:
        """Scaled to add up to `effective_n`."""
        rows = self.rows.sum()
        return self.counts if rows == self.effective_n else self.counts * (self.effective_n / rows)


@dataclass(frozen=True, kw_only=True)
class Dataset(ABC):
    """The coded rows, their labels, and the rule by which they are tested.

    Columns are known by their places among the `variables`. Methods take `pairs` [pair, 2] of them,
    and some take `controls` [pair, control], with −1 for none. A table is always within the strata
    of the `given` columns, and then within the levels of its controls.
    """

    variables: list[Variable]
    given: list[Variable]
    strata: Combinations  # of the given columns
    rows: Rows
    row_count: int
    observations: int  # which the rows stand for

    is_approximate: ClassVar[bool]  # whether no p-value is exact or resampled
    conditional_tests: ClassVar[tuple[str, ...]]  # by which a link is sought within its controls
    pooling_tests: ClassVar[tuple[str, ...]]  # for thin strata, if other tests would be blind there

    @cached_property
    def names(self) -> list[Any]:
        return [variable.name for variable in self.variables]

    @cached_property
    def levels(self) -> np.ndarray:
        return np.array([len(variable.totals) for variable in self.variables], np.int64)

    def codes(self) -> Codes:
        """All rows of all columns, in memory."""
        return self._codes_of(np.arange(len(self.variables)))

    def effective_codes(self) -> Codes:
        """The same, with weights that add up to as many independent observations as are there."""
        return self.codes()

    def most_strata(self, pairs: int, controls: np.ndarray | None) -> np.ndarray:
        """For each of so many pairs, the combinations of the given columns and its controls."""
        strata = np.full(pairs, float(min(math.prod(self.strata.spans), self.row_count)))
        if controls is None:
            return strata
        return strata * np.where(controls < 0, 1.0, self.levels[controls]).prod(axis=1)

    def narrowed(self, columns: np.ndarray) -> Self:
        """Just these columns, with their rows in memory."""
        variables = [self.variables[column] for column in columns]
        return self._holding(variables, self._codes_of(columns))

    def with_columns(self, variables: list[Variable], values: np.ndarray) -> Self:
        """The same rows with other columns, whose codes are [column, row]."""
        return self._holding(variables, replace(self.codes(), values=values))

    def _codes_of(self, columns: np.ndarray) -> Codes:
        return gathered(self.rows.batches(columns), self.row_count)

    def _holding(self, variables: list[Variable], codes: Codes) -> Self:
        return replace(self, variables=variables, rows=HeldRows(codes))

    def strata_labels(self, numbers: np.ndarray) -> list[str]:
        return [
            ", ".join(given.labels[level] for given, level in zip(self.given, levels, strict=True))
            for levels in self.strata.levels(numbers).T.tolist()
        ]

    @abstractmethod
    def tables(
        self, pairs: np.ndarray, controls: np.ndarray | None = None
    ) -> Iterator[PairTable]: ...

    @abstractmethod
    def links(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Links:
        """The information that each pair shares."""

    @abstractmethod
    def test(
        self,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        controls: np.ndarray | None = None,
    ) -> Results:
        """Test each pair on its own, without warnings."""

    @abstractmethod
    def differences(
        self, pairs: np.ndarray, reference: int, settings: Settings, execution: Execution
    ) -> Iterator[Differences]:
        """Set the groups, which are the levels of a pair's x, against one of them."""

    @abstractmethod
    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        """A pair's table for people, without its empty levels, and its tests."""

    @abstractmethod
    def screen(
        self,
        pairing: Pairing,
        settings: Settings,
        execution: Execution,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Self, KeptPairs]:
        """Test a family of pairs. Also return the dataset with all that it now holds in memory."""

    def _labelled(self, pair: np.ndarray, cells: Occupied) -> LabelledTable:
        """From the cells of one table, with the numbers of their strata."""
        x, y = (self.variables[column] for column in pair)
        (numbers, stratum), (rows, row), (columns, column) = (
            np.unique(places, return_inverse=True) for places in cells[1:4]
        )
        counts = np.zeros((len(rows), len(columns)), cells.counts.dtype)
        np.add.at(counts, (row, column), cells.counts)
        labels = [x.labels[level] for level in rows], [y.labels[level] for level in columns]
        strata = None
        if self.given:
            cells = cells._replace(stratum=stratum, row=row, column=column)
            name = ", ".join(variable.title for variable in self.given)
            strata = LabelledStrata(cells, self.strata_labels(numbers), name)
        return LabelledTable(counts, *labels, x.title, y.title, strata)
