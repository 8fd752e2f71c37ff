"""Passes over a source: a first one to profile each column, and later ones for its rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._engine.workers import Execution
from ctgpu._support.limits import MAX_N
from ctgpu._support.messages import advise, recording_warnings
from ctgpu._support.progress import progress_bar

from .._screening.identity import reachable
from .encoding import Encoded
from .profile import Profile
from .reruns import ChangedInputError
from .selection import Selection
from .sources import Part, Source, is_missing
from .stacks import encode_all
from .survey import Sampled
from .weights import row_counts

_RETURNED_CELLS = 2**18

Result = TypeVar("Result")

# Batches are kept in memory up to `_KEPT_BYTES`. Above `_KEPT_COLUMNS` columns the limit grows in
# proportion, because wide batches are slow to read again.
_KEPT_BYTES, _KEPT_COLUMNS = 2**27, 2**15


@dataclass(frozen=True)
class RowBatch:
    columns: dict[Any, Encoded]
    weights: np.ndarray | None
    kept: np.ndarray  # [row read]: whether it is in the batch
    lacking_rows: int  # that were left out as they lack a required value
    groups: np.ndarray | None = None  # in a survey's design
    survey_weights: np.ndarray | None = None


class Scan(NamedTuple):
    """What a first pass finds in some rows."""

    profiles: dict[Any, Profile]
    least_weight: int
    lacking_rows: int

    @property
    def rows_read(self) -> int:
        return max((one.rows_read for one in self.profiles.values()), default=0)


def read_batches(part: Part, selection: Selection, is_text: bool) -> Iterator[RowBatch]:
    weighted, limits = selection.weights is not None, selection.label_limits()
    count, others = len(selection.names), [Sampled.GROUP, Sampled.WEIGHT] * bool(selection.design)
    if not selection.names:
        return
    names = [*selection.names, *others, *[selection.weights] * weighted]
    names += [name for name in selection.required if name not in names]
    for columns in part.batches(names):
        weights = row_counts(columns, names, selection, is_text)
        kept = np.ones(len(columns[0]), bool) if weights is None else weights > 0
        design = [column.to_numpy() for column in columns[count : count + len(others)]]
        if weights is not None and not kept.all():
            # A row that stands for nobody must not add a level.
            weights, design = weights[kept], [values[kept] for values in design]
        encoded = dict(zip(selection.names, encode_all(columns[:count], limits, kept), strict=True))
        lacking = [is_missing(columns[names.index(name)]) for name in selection.required]
        lacking_rows = int(np.count_nonzero(np.any(lacking, axis=0)))
        yield RowBatch(encoded, weights if weighted else None, kept, lacking_rows, *design)


def scan_batch(batch: RowBatch) -> Scan:
    columns, weights = batch.columns.items(), batch.weights
    profiles = {name: Profile.of(name, column, weights, batch.kept) for name, column in columns}
    least_weight = 1 if weights is None else int(weights.min(initial=MAX_N))
    return Scan(profiles, least_weight, batch.lacking_rows)


def merge_scans(scans: Iterable[Scan], selection: Selection, is_text: bool) -> Scan:
    merged, least_weight, lacking_rows = None, MAX_N, 0
    for scan in scans:
        least_weight = min(least_weight, scan.least_weight)
        lacking_rows += scan.lacking_rows
        if merged is None:
            merged = dict(scan.profiles)
            continue
        for name, limit in zip(selection.names, selection.label_limits(), strict=True):
            merged[name] = merged[name].merged(scan.profiles[name], name, limit, is_text)
    nothing = Profile(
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
    return Scan(merged or dict.fromkeys(selection.names, nothing), least_weight, lacking_rows)


def scan_part(
    selection: Selection, is_text: bool, part: Part, _device: Any
) -> tuple[Scan, dict[Any, Encoded], list[str]]:
    """Scan a part on a worker. Also return the first batch if it is small, and any advice."""
    first: dict[Any, Encoded] = {}

    def scan(batch: RowBatch) -> Scan:
        if not first and len(batch.kept) * len(batch.columns) <= _RETURNED_CELLS:
            first.update(batch.columns)
        return scan_batch(batch)

    with recording_warnings(quietly=True) as advice:
        return (
            merge_scans(map(scan, read_batches(part, selection, is_text)), selection, is_text),
            first,
            advice,
        )


class Reader:
    """Reads a source in batches.

    The constructor takes the first pass. A cluster's workers read the files themselves if every
    worker can see the files.
    """

    def __init__(self, source: Source, selection: Selection, execution: Execution) -> None:
        self.source, self.selection, self.execution = source, selection, execution
        workers = execution.workers
        self.is_on_cluster = isinstance(workers, ClusterWorkers) and reachable(
            source.paths, workers
        )
        self._kept: list[RowBatch] | None = None
        self._kept_bytes = 0
        self._first_batch: dict[Any, Encoded] = {}
        self.part_rows: list[int] = []
        scans = self._scan_on_cluster() if self.is_on_cluster else self._scan_here()
        merged = merge_scans(map(self._noting_rows, scans), selection, source.is_text)
        self.profiles, self.least_weight, self.lacking_rows = merged
        if source.is_text and not selection.as_in_0_4:
            is_transposed = bool(source.transposed_columns)
            self.profiles = {
                name: one.with_one_spelling(of_mixed_types=is_transposed)
                for name, one in self.profiles.items()
            }

    def take_first_batch(self) -> dict[Any, Encoded]:
        """Return the first batch and forget it, so that its memory can be freed."""
        first, self._first_batch = self._first_batch, {}
        return first

    def again(self, names: list[Any]) -> Iterator[RowBatch]:
        """Yield the source's batches again, with at least the named columns."""
        if self._kept is not None:
            yield from self._kept
            return
        selection = replace(self.selection, names=names)
        with progress_bar(self.execution.progress, "counting", "rows", None) as bar:
            for part, rows in zip(self.source.parts, self.part_rows, strict=True):
                rows_now = 0
                for batch in read_batches(part, selection, self.source.is_text):
                    yield batch
                    rows_now += len(batch.kept)
                    bar.update(len(batch.kept))
                if rows_now != rows:
                    raise ChangedInputError(f"it had {rows:,} rows at first but {rows_now:,} later")

    def on_cluster(self, work: Callable[[Part, Any], Result]) -> Iterator[Result]:
        parts = self.source.parts
        with progress_bar(self.execution.progress, "reading", "files", len(parts)) as bar:
            for _, result in self.execution.workers.map(work, parts):
                yield result
                bar.update()

    def _noting_rows(self, scan: Scan) -> Scan:
        self.part_rows.append(scan.rows_read)
        return scan

    def _scan_on_cluster(self) -> Iterator[Scan]:
        work = partial(scan_part, self.selection, self.source.is_text)
        for scan, first_rows, advice in self.on_cluster(work):
            self._first_batch = self._first_batch or first_rows
            advise(advice)
            yield scan

    def _scan_here(self) -> Iterator[Scan]:
        # Sparse input is quick to read again, and would fill the memory that its codes need.
        self._kept = None if self.source.flags else []
        with progress_bar(self.execution.progress, "finding levels", "rows", None) as bar:
            for part in self.source.parts:
                batches = read_batches(part, self.selection, self.source.is_text)
                scans = (scan_batch(self._remembered(batch, bar)) for batch in batches)
                yield merge_scans(scans, self.selection, self.source.is_text)

    def _remembered(self, batch: RowBatch, bar: Any) -> RowBatch:
        """Keep the batch if memory allows, so that a short input is read only once."""
        bar.update(len(batch.kept))
        self._kept_bytes += sum(
            2 * len(column.missing) + 100 * len(column.labels) for column in batch.columns.values()
        )
        allowed = _KEPT_BYTES * max(len(batch.columns) / _KEPT_COLUMNS, 1)
        if self._first_batch and self._kept_bytes > allowed:
            self._kept = None
        elif self._kept is not None:
            self._kept.append(batch)
        self._first_batch = self._first_batch or batch.columns
        return batch
