"""From a plan to a dataset, whose rows have the same codes in every batch."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable, on_changed
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._datasets.survey_sample import SurveySample
from ctgpu._support.keys import Combinations
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.codes import Codes, gathered

from .encoding import code_type
from .plan import ColumnPlan, Plan
from .reader import Reader, RowBatch
from .reruns import ChangedInputError

Result = TypeVar("Result")

_MISSING_LABEL = "(missing)"


class _Label(Enum):
    ANY_VALUE = "(any value)"

    def __str__(self) -> str:
        return self.value


# When this is a column's only label, it stands for all of the column's values.
ANY_VALUE = _Label.ANY_VALUE


@dataclass(frozen=True)
class Coding:
    """Maps the labels of some columns to levels. The `given` columns come last."""

    labels: dict[Any, list[Any]]  # by column, in the order of their levels
    # The columns whose missing values form a level, which comes after the levels of the labels.
    with_gap_level: frozenset[Any]
    strata: Combinations
    respelled: dict[Any, Mapping[Any, Any]]  # by column, as in its profile

    def of_columns(self, names: list[Any]) -> "Coding":
        return replace(self, labels={name: self.labels[name] for name in names})

    def codes(self, batch: RowBatch) -> Codes:
        """Return the batch's codes, without the rows that lack a value in a `given` column."""
        levels = self.levels(batch)
        values, given = np.split(levels, [len(levels) - len(self.strata.spans)])
        weights = batch.weights if batch.survey_weights is None else batch.survey_weights
        if not len(given):
            return Codes(values, weights, groups=batch.groups)
        rows = (given >= 0).all(axis=0)
        groups = batch.groups
        if not rows.all():
            # A mask as an index would leave each column scattered in memory.
            values, given = values.compress(rows, axis=1), given.compress(rows, axis=1)
            weights, groups = (None if one is None else one[rows] for one in (weights, groups))
        return Codes(values, weights, self.strata.numbers(given), groups)

    def levels(self, batch: RowBatch) -> np.ndarray:
        """Return the batch's levels [column, row]."""
        rows = len(next(iter(batch.columns.values())).missing)
        most = max(
            len(known) + (name in self.with_gap_level) for name, known in self.labels.items()
        )
        levels = np.empty((len(self.labels), rows), code_type(most))

        def recode(job: tuple[int, Any]) -> None:
            place, name = job
            column, known = batch.columns[name], self.labels[name]
            gap = len(known) if name in self.with_gap_level else -1
            if known == [ANY_VALUE]:
                levels[place] = np.where(column.missing, gap, 0)
                return
            level_of = {label: level for level, label in enumerate(known)}
            level_of |= {
                other: level_of[usual] for other, usual in self.respelled.get(name, {}).items()
            }
            if column.codes is None or not all(map(level_of.__contains__, column.labels)):
                raise ChangedInputError(f"the values of {name!r} changed in between")
            look_up = [*map(level_of.__getitem__, column.labels), gap]
            unchanged = look_up == [*range(len(column.labels)), -1]
            levels[place] = (
                column.codes if unchanged else np.array(look_up, levels.dtype).take(column.codes)
            )

        threads = 1 if rows < ROWS_WORTH_THREADS else None
        for _ in on_threads(recode, enumerate(self.labels), threads):
            pass
        return levels


@dataclass(frozen=True)
class SourceRows:
    """The `Rows` of a source."""

    reader: Reader
    names: list[Any]  # of the dataset's columns
    given: list[Any]
    coding: Coding

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        if self.reader.cluster:
            # Only the codes come back from the workers.
            return chain.from_iterable(self.map_parts(columns, _listed))
        coding = self._coding_of(columns)
        return map(coding.codes, self.reader.batches(list(coding.labels)))

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        coding = self._coding_of(columns)
        return self.reader.map_parts(list(coding.labels), partial(on_changed, work, coding.codes))

    def places_and_codes(self) -> tuple[np.ndarray, Codes]:
        """The rows' positions in the source, and their codes."""
        coding = self._coding_of(np.arange(len(self.names)))
        in_parts = self.reader.map_parts(list(coding.labels), partial(_kept_and_codes, coding))
        batches = list(chain.from_iterable(in_parts))
        places = np.flatnonzero(np.concatenate([kept for kept, _ in batches]))
        return places, gathered((codes for _, codes in batches), len(places))

    def _coding_of(self, columns: np.ndarray) -> Coding:
        names = [self.names[column] for column in columns.tolist()]
        return self.coding.of_columns([*names, *self.given])


def _listed(batches: Iterable[Codes], _device: Any) -> list[Codes]:
    return list(batches)


def _kept_and_codes(
    coding: Coding, batches: Iterable[RowBatch], _device: Any
) -> list[tuple[np.ndarray, Codes]]:
    return [(batch.kept, coding.codes(batch)) for batch in batches]


def dataset_of(plan: Plan, names: list[Any], reader: Reader) -> Dataset:
    """Return the dataset of some columns, within the strata of the plan's given columns."""
    given, gaps_are_level = plan.selection.given, plan.selection.missing == "level"
    columns = {name: plan.finely.get(name) or plan.columns[name] for name in [*names, *given]}
    variables = {
        name: _variable(name, reader.source.title(name), column, gaps_are_level)
        for name, column in columns.items()
    }
    coding = Coding(
        {name: column.levels for name, column in columns.items()},
        frozenset(name for name, variable in variables.items() if variable.gaps_are_level),
        Combinations(tuple(len(variables[name].totals) for name in given)),
        {name: one.profile.respelled for name, one in columns.items() if one.profile.respelled},
    )
    if coding.strata.would_overflow:
        coding = replace(coding, strata=_listed_strata(reader, coding.of_columns(given)))
    kind: Any = partial(SurveySample, design=plan.sample.design) if plan.sample else IndependentRows
    first = columns[names[0]].profile
    return kind(
        variables=[variables[name] for name in names],
        given=[variables[name] for name in given],
        strata=coding.strata,
        rows=SourceRows(reader, names, given, coding),
        row_count=first.rows,
        observations=first.n_present + first.n_missing,
    )


def _variable(name: Any, title: str, column: ColumnPlan, gaps_are_level: bool) -> Variable:
    profile, levels = column.profile, column.levels
    is_gappy = profile.n_missing > 0
    labels = [*map(str, levels), *[_MISSING_LABEL] * is_gappy]
    if len(set(labels)) < len(labels):
        # Quotes tell "1" from 1.
        labels[: len(levels)] = map(repr, levels)
    is_merged = levels == [ANY_VALUE]
    totals = [profile.n_present] if is_merged else [profile.labels[level] for level in levels]
    if is_gappy and gaps_are_level:
        totals.append(profile.n_missing)
    return Variable(
        name,
        title,
        labels,
        totals,
        has_gaps=is_gappy and not gaps_are_level,
        declares_levels=bool(profile.declared_order),
        gaps_are_level=is_gappy and gaps_are_level,
    )


def _listed_strata(reader: Reader, of_given: Coding) -> Combinations:
    batches = reader.batches(list(of_given.labels))
    in_batches = [np.unique(of_given.levels(batch), axis=1) for batch in batches]
    listed = np.unique(np.hstack(in_batches), axis=1).T
    return replace(of_given.strata, listed=listed[(listed >= 0).all(axis=1)])
