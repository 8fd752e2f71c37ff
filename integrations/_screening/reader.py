"""Passes over a source: a first one to learn each column's levels, and later ones for its rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._engine.workers import Execution, Task
from ctgpu._support.messages import advise
from ctgpu._support.progress import progress_bar

from .._columns.encoding import Encoded
from .._columns.reruns import ChangedInputError
from .._columns.selection import Selection
from .._columns.sources import Part, Source
from .identity import reachable
from .scanning import RowBatch, Scan, merge_scans, read_batches, scan_batch, scan_part

Result = TypeVar("Result")

# Batches are kept in memory up to `_KEPT_BYTES`. Above `_KEPT_COLUMNS` columns the limit grows in
# proportion, because wide batches are slow to read again.
_KEPT_BYTES, _KEPT_COLUMNS = 2**27, 2**15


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
            for _, result in self.execution.workers.run(
                Task(None, partial(work, part)) for part in parts
            ):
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
