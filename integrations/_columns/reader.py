"""Passes over a source: a first one to profile each column, and later ones for its rows."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._support.numerics import MAX_N
from ctgpu._support.progress import progress_bar
from ctgpu._support.tuning import tuning

from .cluster_reading import ClusterReading
from .encoding import Encoded
from .profile import Profile
from .reruns import ChangedInputError, in_one_pass
from .selection import Selection
from .sources import Part, Source, is_missing
from .stacks import encode_all
from .survey import SurveyColumn
from .weights import row_counts

Result = TypeVar("Result")

# Above this many columns, the memory for batches grows in proportion, as they are slow to read.
_HELD_COLUMNS = 2**15
# A profile keeps the first batch up to this many columns, and a worker up to this many cells.
_FIRST_BATCH_COLUMNS, _FIRST_BATCH_CELLS = 2**10, 2**18
_NO_ROWS = Profile(
    "labels",
    {},
    complete=True,
    declared_order=None,
    n_present=0,
    n_missing=0,
    rows=0,
    is_ordered=False,
    lone_levels={},
    rows_read=0,
)


@dataclass(frozen=True)
class RowBatch:
    columns: dict[Any, Encoded]
    weights: np.ndarray | None
    kept: np.ndarray  # [row read]: whether it is in the batch
    lacking_rows: int  # that were left out as they lack a required value
    groups: np.ndarray | None = None  # in a survey's design
    survey_weights: np.ndarray | None = None


@dataclass(frozen=True)
class SourceProfile:
    """What the first pass finds in a source, or in some of its rows."""

    columns: dict[Any, Profile]
    least_weight: int
    lacking_rows: int
    first_batch: dict[Any, Encoded]  # empty if it is large
    part_rows: list[int] = field(default_factory=list)  # the length of each part

    @classmethod
    def of(cls, batch: RowBatch) -> "SourceProfile":
        columns, weights = batch.columns, batch.weights
        return cls(
            {name: Profile.of(name, one, weights, batch.kept) for name, one in columns.items()},
            1 if weights is None else int(weights.min(initial=MAX_N)),
            batch.lacking_rows,
            columns if len(columns) <= _FIRST_BATCH_COLUMNS else {},
        )

    def of_columns(self, names: list[Any]) -> "SourceProfile":
        first_batch = {name: self.first_batch[name] for name in names if self.first_batch}
        columns = {name: self.columns[name] for name in names}
        return replace(self, columns=columns, first_batch=first_batch)


class Reader:
    """Reads a source in batches, here or on the workers of a `cluster`."""

    def __init__(
        self,
        source: Source,
        selection: Selection,
        execution: Execution,
        cluster: ClusterReading | None,
    ) -> None:
        self.source, self._selection, self._execution = source, selection, execution
        self.cluster = cluster
        # Sparse input is quick to read again, and would fill the memory that its codes need.
        self._held: list[RowBatch] | None = None if cluster or source.flags else []
        self._held_bytes = 0
        self._part_rows: list[int] = []

    def first_pass(self, names: list[Any]) -> SourceProfile:
        limits = dict(zip(names, self._selection.label_limits(names), strict=True))
        if self.cluster:
            work = partial(_profile_to_send, limits, self.source.is_text)
            profiles = self.map_parts(list(limits), work, warns=True)
        else:
            profiles = self._profile_here(limits)
        whole = _merged(profiles, limits, self.source.is_text)
        self._part_rows = whole.part_rows
        return whole

    def batches(self, names: list[Any]) -> Iterator[RowBatch]:
        """Yield the batches of the first pass again, with at least the named columns."""
        if self._held is not None:
            yield from self._held
            return
        with progress_bar(self._execution.progress, "counting", "rows", None) as bar:
            for part, rows in zip(self.source.parts, self._part_rows, strict=True):
                rows_now = 0
                for batch in read_batches(self._selection, names, self.source.is_text, part):
                    yield batch
                    rows_now += len(batch.kept)
                    bar.update(len(batch.kept))
                if rows_now != rows:
                    raise ChangedInputError(f"it had {rows:,} rows at first but {rows_now:,} later")

    @contextmanager
    def in_step_with(
        self, names: list[Any], source: Source, others: list[Any]
    ) -> Iterator["Reader"]:
        """Yield a reader of `names` whose rows come in the order of the `others` of `source`."""
        needed = _needed(self._selection, names)
        wanted = [(part, needed) for part in self.source.parts]
        with in_one_pass(wanted + [(part, others) for part in source.parts]) as has_query:
            reader = copy(self)
            reader._held = None if has_query else self._held
            yield reader

    def map_parts(
        self,
        names: list[Any],
        work: Callable[[Iterable[RowBatch], Any], Result],
        *,
        warns: bool = False,
    ) -> Iterator[Result]:
        """Yield `work(batches, device)` for each part of the rows, run wherever that part lies.

        Only the first pass `warns`, since later ones would repeat the workers' warnings.
        """
        if self.cluster is None:
            return iter([work(self.batches(names), self._execution.workers.local_device)])
        read = partial(read_batches, self._selection, names, self.source.is_text)
        needed, of_part = _needed(self._selection, names), partial(_on_batches, read, work)
        return self.cluster.map(self.source.parts, needed, of_part, warns=warns)

    def _profile_here(self, limits: dict[Any, int]) -> Iterator[SourceProfile]:
        is_text = self.source.is_text
        with progress_bar(self._execution.progress, "finding levels", "rows", None) as bar:
            for part in self.source.parts:
                batches = read_batches(self._selection, list(limits), is_text, part)
                yield _profile_part(limits, is_text, self._holding(batches, bar))

    def _holding(self, batches: Iterable[RowBatch], bar: Any) -> Iterator[RowBatch]:
        """Hold the batches if memory allows, so that a short input is read only once."""
        for batch in batches:
            bar.update(len(batch.kept))
            self._held_bytes += sum(
                2 * len(one.missing) + 100 * len(one.labels) for one in batch.columns.values()
            )
            allowed = tuning.held_bytes * max(len(batch.columns) / _HELD_COLUMNS, 1)
            if self._held and self._held_bytes > allowed:
                self._held = None
            elif self._held is not None:
                self._held.append(batch)
            yield batch


def _needed(selection: Selection, names: list[Any]) -> list[Any]:
    """The named columns, then a survey's two, and then those that decide which rows count."""
    of_design = [SurveyColumn.GROUP, SurveyColumn.WEIGHT] if selection.survey else []
    needed = [*names, *of_design, *[selection.weights] * (selection.weights is not None)]
    return needed + [name for name in selection.required if name not in needed]


def read_batches(
    selection: Selection, names: list[Any], is_text: bool, part: Part
) -> Iterator[RowBatch]:
    if not names:
        return
    is_weighted, limits = selection.weights is not None, selection.label_limits(names)
    needed, count = _needed(selection, names), len(names)
    for columns in part.batches(needed):
        weights = row_counts(columns, needed, selection, is_text)
        kept = np.ones(len(columns[0]), bool) if weights is None else weights > 0
        design = [
            column.to_numpy() for column in columns[count : count + 2 * bool(selection.survey)]
        ]
        if weights is not None and not kept.all():
            # A row that stands for nobody must not add a level.
            weights, design = weights[kept], [values[kept] for values in design]
        encoded = dict(zip(names, encode_all(columns[:count], limits, kept), strict=True))
        lacking = [is_missing(columns[needed.index(name)]) for name in selection.required]
        lacking_rows = int(np.count_nonzero(np.any(lacking, axis=0)))
        yield RowBatch(encoded, weights if is_weighted else None, kept, lacking_rows, *design)


def _profile_part(
    limits: dict[Any, int], is_text: bool, batches: Iterable[RowBatch]
) -> SourceProfile:
    profile = _merged(map(SourceProfile.of, batches), limits, is_text)
    rows = max((column.rows_read for column in profile.columns.values()), default=0)
    return replace(profile, part_rows=[rows])


def _profile_to_send(
    limits: dict[Any, int], is_text: bool, batches: Iterable[RowBatch], _device: Any
) -> SourceProfile:
    profile = _profile_part(limits, is_text, batches)
    cells = sum(len(column.missing) for column in profile.first_batch.values())
    return profile if cells <= _FIRST_BATCH_CELLS else replace(profile, first_batch={})


def _merged(
    profiles: Iterator[SourceProfile], limits: dict[Any, int], is_text: bool
) -> SourceProfile:
    """`limits` has the most labels to keep track of, by column."""
    whole = next(profiles, None) or SourceProfile(dict.fromkeys(limits, _NO_ROWS), MAX_N, 0, {})
    for later in profiles:
        columns = {
            name: whole.columns[name].merged(later.columns[name], name, limit, is_text)
            for name, limit in limits.items()
        }
        whole = SourceProfile(
            columns,
            min(whole.least_weight, later.least_weight),
            whole.lacking_rows + later.lacking_rows,
            whole.first_batch or later.first_batch,
            whole.part_rows + later.part_rows,
        )
    return whole


def _on_batches(
    read: Callable[[Part], Iterator[RowBatch]],
    work: Callable[[Iterable[RowBatch], Any], Result],
    part: Part,
    device: Any,
) -> Result:
    return work(read(part), device)
