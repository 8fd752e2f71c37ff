"""The interface through which everything else gets tables and tests from the rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ctgpu._counting.counter import CountedPairs, burt_table, count, count_batches
from ctgpu._counting.stratum_margins import Filter, Measure, measure_margins
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._statistics.groups import GroupEstimates
from ctgpu._statistics.information import Links
from ctgpu._statistics.results import Results
from ctgpu._support.keys import Combinations
from ctgpu._support.messages import Argument, Message
from ctgpu._support.records import joined, taken
from ctgpu._support.resources import memory_limit
from ctgpu._tables.codes import Codes, gathered
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Cells, Tables

Result = TypeVar("Result")
Change = Callable[[Codes], Codes]


class Rows(Protocol):
    """A dataset's coded rows. Rows that are too many to hold are read again for each use."""

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        """The rows of some columns, a batch at a time."""

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        """Yield `work(batches, device)` for each part of the rows, run wherever that part lies."""


@dataclass(frozen=True)
class HeldRows:
    """Rows in memory."""

    codes: Codes

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        is_all = np.array_equal(columns, np.arange(len(self.codes.values)))
        yield self.codes if is_all else self.codes.of_columns(columns)

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        yield work(self.batches(columns), None)


@dataclass(frozen=True)
class DerivedRows(ABC):
    """Columns that are made from those of other rows, a batch at a time."""

    source: Rows

    @abstractmethod
    def _recipe(self, columns: np.ndarray) -> tuple[np.ndarray, Change]:
        """The source's columns that are needed, and what turns their codes into `columns`."""

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        needed, change = self._recipe(columns)
        return map(change, self.source.batches(needed))

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        needed, change = self._recipe(columns)
        return self.source.map_parts(needed, partial(on_changed, work, change))


def on_changed(
    work: Callable[..., Result], change: Callable[[Any], Codes], batches: Iterable[Any], device: Any
) -> Result:
    return work(map(change, batches), device)


@dataclass(frozen=True)
class RecodedRows(DerivedRows):
    """Columns of the source, with their levels renumbered."""

    origins: np.ndarray  # [column]: its place in the source
    new_levels: list[np.ndarray]  # [column][old level], with −1 to make a gap

    def _recipe(self, columns: np.ndarray) -> tuple[np.ndarray, Change]:
        needed, places = np.unique(self.origins[columns], return_inverse=True)
        return needed, partial(_recoded, places, [self.new_levels[one] for one in columns])


def _recoded(places: np.ndarray, new_levels: list[np.ndarray], codes: Codes) -> Codes:
    values = codes.values[places]
    for column, levels in zip(values, new_levels, strict=True):
        # A gap is −1, and so takes the last entry.
        column[:] = np.append(levels, -1).astype(values.dtype).take(column)
    return replace(codes, values=values)


class Variable(NamedTuple):
    """A column of a dataset."""

    name: Any
    title: str  # the name for people, with its question if the input has one
    labels: list[str]  # one for each level, and then one for the gaps if the column has any
    totals: list[int]  # the observations of each level
    has_gaps: bool = False  # whether it has gaps that do not count as a level
    declares_levels: bool = False  # whether its data type lists the levels
    gaps_are_level: bool = False  # whether its last level stands for the gaps
    is_ordered: bool = False  # whether its levels are in the order of a scale

    def as_scale(self, ranked: list[int]) -> "Variable":
        return self._replace(
            labels=[self.labels[level] for level in ranked],
            totals=[self.totals[level] for level in ranked],
            has_gaps=self.has_gaps or len(ranked) < len(self.totals),
            gaps_are_level=False,
            is_ordered=True,
        )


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


class Stack(NamedTuple):
    """Some pairs' tables of one shape, including empty levels."""

    places: np.ndarray  # [table]: among the pairs
    counts: np.ndarray  # [table, stratum, x, y]
    odds_ratios: np.ndarray  # [3, table]: with their intervals, or NaN unless the tables are 2×2


class SuitedTests(NamedTuple):
    """The tests that a dataset offers for each question."""

    conditional: tuple[str, ...]  # for a link within its controls
    for_thin_strata: tuple[str, ...]  # which pool strata too thin for other tests to see a link
    pooled: str  # for a difference that all strata share
    fourfold: str  # for a 2×2 table without strata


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
    counted: CountedPairs | None = None  # tables that are held, so that the rows need not be read
    has_scales: bool = False  # whether the variables say which of them are ordered

    suited_tests: ClassVar[SuitedTests]

    @cached_property
    def names(self) -> list[Any]:
        return [variable.name for variable in self.variables]

    @cached_property
    def levels(self) -> np.ndarray:
        return np.array([len(variable.totals) for variable in self.variables], np.int64)

    @cached_property
    def ordered(self) -> np.ndarray | None:
        """[column], or None if the dataset was not made for the tests that use order."""
        return np.array([one.is_ordered for one in self.variables]) if self.has_scales else None

    def codes(self) -> Codes:
        """All rows of all columns, in memory."""
        return self._codes_of(np.arange(len(self.variables)))

    @cached_property
    def _effective_codes(self) -> Codes:
        """Like `codes`, but with weights that add up to the effective number of observations."""
        return self.codes().with_consecutive_strata()[0]

    @cached_property
    def effective_observations(self) -> float:
        """How many independent observations of equal weight would be as precise as the rows."""
        weights = self._effective_codes.weights
        return self.observations if weights is None else float(weights.sum())

    def count(self, pairs: np.ndarray, controls: np.ndarray | None = None) -> Tables:
        """Count in one pass over the columns that are needed. Empty levels are kept."""
        held = self.counted if controls is None else None
        if held and (numbers := held.pairing.numbers(pairs)) is not None:
            return held.counted.take(numbers)
        ordered = None if self.ordered is None else self.ordered[pairs]
        return self._count_rows(pairs, controls).with_order(ordered)

    def _count_rows(self, pairs: np.ndarray, controls: np.ndarray | None) -> Tables:
        is_used = np.zeros(len(self.variables), bool)
        is_used[pairs] = True
        if controls is not None:
            is_used[controls[controls >= 0]] = True
        # The appended −1 maps "no control", which is index −1, to itself.
        columns, places = np.flatnonzero(is_used), np.append(is_used.cumsum() - 1, -1)
        levels, pairs = self.levels[columns], places[pairs]
        if controls is not None:
            # Only the strata that occur get numbers, so all rows are needed at once.
            return count(self._codes_of(columns), levels, pairs, places[controls])
        strata = np.zeros(0, np.int64) if self.given else None
        no_rows = Codes(np.zeros((len(columns), 0), np.int8), strata=strata)
        work = partial(count_batches, no_rows, levels, pairs)
        return reduce(Tables.added, self.rows.map_parts(columns, work))

    def measure_margins(
        self,
        pairs: np.ndarray,
        controls: np.ndarray,
        measure: Measure,
        is_wanted: Filter | None = None,
    ) -> list[tuple[np.ndarray, Any]]:
        """Run `measure` on blocks of the pairs' margins within strata.

        Pairs that `is_wanted` rejects may be left out.
        """
        codes = self._effective_codes
        return measure_margins(codes, self.levels, pairs, controls, measure, is_wanted)

    def measure_all(self, pairs: np.ndarray, controls: np.ndarray, measure: Measure) -> Any:
        """Like `measure_margins`, with the results of all blocks joined in the pairs' order."""
        ids, measured = joined(self.measure_margins(pairs, controls, measure))
        return taken(measured, np.argsort(ids))

    def burt_table(self, block: np.ndarray) -> tuple[np.ndarray, ...]:
        return burt_table(self._effective_codes, self.levels, block)

    def holding_rows(self) -> Self:
        return self.reading(self.variables, HeldRows(self.codes()))

    def holding_tables(self, pairing: Pairing) -> Self:
        return replace(self, counted=CountedPairs(pairing, self.count(pairing.columns())))

    @property
    def most_tested_strata(self) -> int:
        """An upper limit on the strata of the given columns that have two observations or more."""
        return max(min(math.prod(self.strata.spans), self.row_count // 2), 1)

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
        return self.reading(variables, HeldRows(self._codes_of(columns)))

    def with_columns(self, variables: list[Variable], values: np.ndarray) -> Self:
        """The same rows with other columns, whose codes are [column, row]."""
        return self.reading(variables, HeldRows(replace(self.codes(), values=values)))

    def on_scales(self, sources: list[int], ranked: list[list[int] | None]) -> Self:
        """Return a dataset of the columns `sources`, for the tests that use order.

        `ranked` has each column's levels in their order, or None if it has no order. Its other
        levels become gaps.
        """
        variables, new_levels = [], []
        for source, levels in zip(sources, ranked, strict=True):
            old = self.variables[source]
            variables.append(old if levels is None else old.as_scale(levels))
            new_levels.append(np.full(len(old.totals), -1))
            kept = range(len(old.totals)) if levels is None else levels
            new_levels[-1][kept] = range(len(kept))
        rows = RecodedRows(self.rows, np.array(sources), new_levels)
        return replace(self.reading(variables, rows), has_scales=True)

    def reading(self, variables: list[Variable], rows: Rows) -> Self:
        return replace(self, variables=variables, rows=rows, counted=None)

    def _codes_of(self, columns: np.ndarray) -> Codes:
        # The codes take a byte each, and working on them takes as much again.
        if (needed := 2 * len(columns) * self.row_count) > (limit := memory_limit()):
            sizes = (
                f"this needs {len(columns):,} columns of {self.row_count:,} rows in memory, which "
                f"take about {needed / 1e9:,.1f} GB where {limit / 1e9:,.1f} GB are allowed; "
            )
            raise ValueError(
                Message(sizes, "name fewer in ", Argument("columns"), ", or sample the rows")
            )
        return gathered(self.rows.batches(columns), self.row_count)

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
    def stacks(self, pairs: np.ndarray) -> Iterator[Stack]: ...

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
        *,
        warns: bool = False,
    ) -> Results:
        """Test each pair on its own. `warns` asks a survey to warn of unreliable p-values."""

    @abstractmethod
    def group_estimates(self, pairs: np.ndarray, reference: int) -> Iterator[GroupEstimates]:
        """Compare each group with the group `reference`. Groups are the levels of a pair's x."""

    @abstractmethod
    def level_pvalues(
        self, pairs: np.ndarray, reference: int, settings: Settings, execution: Execution
    ) -> Iterator[np.ndarray]:
        """Test each group against the reference in each level [group, level], without adjusting."""

    @abstractmethod
    def test_one(
        self, pair: np.ndarray, settings: Settings, execution: Execution
    ) -> tuple[LabelledTable, Results]:
        """Return a pair's labelled table, without empty levels, and the results of its tests."""

    @abstractmethod
    def has_smaller_rows(self, pairing: Pairing) -> bool:
        """Whether it is better to hold the rows in memory than the counts of all these pairs."""

    def _labelled(self, pair: np.ndarray, cells: Cells) -> LabelledTable:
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
