"""A source's rows as a dataset takes them, with the same codes in every batch."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ctgpu._support.keys import Combinations
from ctgpu._support.messages import recording_warnings
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.codes import Codes, gathered

from .encoding import code_type
from .reader import Reader, RowBatch, read_batches
from .reruns import ChangedInputError
from .selection import Selection
from .sources import Part

Result = TypeVar("Result")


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
        weights, groups = (
            None if array is None else array[rows] for array in (weights, batch.groups)
        )
        return Codes(values[:, rows], weights, self.strata.numbers(given[:, rows]), groups)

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
    coding: Coding

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        coding = self._coding_of(columns)
        return map(coding.codes, self.reader.again(list(coding.labels)))

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        reader = self.reader
        if not reader.is_on_cluster:
            return iter([work(self.batches(columns), reader.execution.workers.local_device)])
        coding = self._coding_of(columns)
        selection = replace(reader.selection, names=list(coding.labels))
        return reader.on_cluster(partial(_on_part, work, coding, selection, reader.source.is_text))

    def places_and_weights_by_level(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """For each level of the first column, its rows' positions in the source and weights."""
        coding = self._coding_of(np.arange(1))
        batches = [
            (batch.kept, coding.codes(batch)) for batch in self.reader.again([*coding.labels])
        ]
        places = np.flatnonzero(np.concatenate([kept for kept, _ in batches]))
        codes = gathered((codes for _, codes in batches), len(places))
        members = (codes.values[0] == level for level in range(codes.values.max() + 1))
        return [
            (places[own], None if codes.weights is None else codes.weights[own]) for own in members
        ]

    def _coding_of(self, columns: np.ndarray) -> Coding:
        names = [self.names[column] for column in columns.tolist()]
        return self.coding.of_columns([*names, *self.reader.selection.given])


def _on_part(
    work: Callable[[Iterable[Codes], Any], Result],
    coding: Coding,
    selection: Selection,
    is_text: bool,
    part: Part,
    device: Any,
) -> Result:
    # The first pass has already reported the warnings.
    with recording_warnings(quietly=True):
        return work(map(coding.codes, read_batches(part, selection, is_text)), device)
