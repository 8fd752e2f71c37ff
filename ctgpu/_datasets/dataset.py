"""The interface through which everything else gets tables and tests from the rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ctgpu._datasets.links import Links
from ctgpu._datasets.rows import HeldRows, Rows
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._methods.kept_pairs import KeptPairs
from ctgpu._settings import Settings
from ctgpu._statistics.differences import Differences
from ctgpu._statistics.results import Results
from ctgpu._support.keys import Combinations
from ctgpu._tables.cells import Occupied
from ctgpu._tables.codes import Codes, gathered
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.pairing import Pairing


class Variable(NamedTuple):
    """A column of a dataset."""

    name: Any
    title: str  # the name for people, with its question if the input has one
    labels: list[str]  # one for each level, and then one for the gaps if the column has any
    totals: list[int]  # the observations of each level
    has_gaps: bool = False  # whether it has gaps that do not count as a level
    declares_levels: bool = False  # whether its data type lists the levels
    gaps_are_level: bool = False  # whether its last level stands for the gaps


class PairTable(NamedTuple):
    """One pair's table, including empty levels. Unstratified data have a single stratum."""

    strata: np.ndarray  # the numbers of the strata that occur
    counts: np.ndarray  # [stratum, x, y]: a survey's are weighted, and scaled to add up to `rows`
    rows: np.ndarray  # [stratum, x, y]: the observations
    effective_n: float  # how many independent observations of equal weight would be as precise

    @classmethod
    def of_counts(cls, counts: np.ndarray, strata: np.ndarray | None = None) -> "PairTable":
        return cls(
            np.zeros(1, np.int64) if strata is None else strata, counts, counts, counts.sum()
        )

    @property
    def effective_counts(self) -> np.ndarray:
        """The counts, scaled to add up to `effective_n`."""
        rows = self.rows.sum()
        return self.counts if rows == self.effective_n else self.counts * (self.effective_n / rows)


def padded_controls(sets: Sequence[Sequence[int]]) -> np.ndarray:
    """Return sets of columns as `controls` [pair, control], with −1 for none."""
    width = max(map(len, sets))
    return np.array([[*columns, *[-1] * (width - len(columns))] for columns in sets])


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
    observations: int  # how many observations the rows stand for

    is_approximate: ClassVar[bool]  # whether all p-values are approximations
    conditional_tests: ClassVar[tuple[str, ...]]  # the tests for a link within its controls
    # tests that pool the strata, for strata too thin for the other tests to see a link
    pooling_tests: ClassVar[tuple[str, ...]]
    pooled_test: ClassVar[str]  # the test for a difference that all strata share
    fourfold_test: ClassVar[str]  # the test for a 2×2 table without strata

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
        """Like `codes`, but with weights that add up to the effective number of observations."""
        return self.codes()

    def most_strata(self, pairs: int, controls: np.ndarray | None) -> np.ndarray:
        """Return an upper limit on each pair's number of strata.

        `pairs` is a count. The strata are the combinations of the given columns and the pair's
        controls.
        """
        strata = np.full(pairs, float(min(math.prod(self.strata.spans), self.row_count)))
        if controls is None:
            return strata
        return strata * np.where(controls < 0, 1.0, self.levels[controls]).prod(axis=1)

    def narrowed(self, columns: np.ndarray) -> Self:
        """Return a dataset of just these columns, with their rows in memory."""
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
        """Compare each group with the group `reference`. Groups are the levels of a pair's x."""

    @abstractmethod
    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        """Return a pair's labelled table, without empty levels, and the results of its tests."""

    @abstractmethod
    def screen(
        self,
        pairing: Pairing,
        settings: Settings,
        execution: Execution,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Self, KeptPairs]:
        """Test a family of pairs.

        Return the dataset, with any rows or tables that the screen loaded, and the pairs that were
        kept.
        """

    def _labelled(self, pair: np.ndarray, cells: Occupied) -> LabelledTable:
        """Label one table, given its cells with the numbers of their strata."""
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
