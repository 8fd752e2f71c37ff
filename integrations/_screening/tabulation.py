"""Passes over a source: one to learn each column's levels, and one to count the pairs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._jobs.pair_data import Codes, testable
from ctgpu._settings import Execution
from ctgpu._support.keys import Combinations
from ctgpu._support.limits import MAX_CELLS, MAX_N
from ctgpu._support.messages import advise
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import joined
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Occupied, Testable

from .._columns.encoding import Encoded
from .._columns.selection import Selection
from .._columns.sources import Part, Source
from .._columns.usage import Usage
from .identity import reachable
from .recoding import (
    Layout,
    add_up,
    count_batches,
    count_part,
    levels_of,
    recode_batch,
)
from .scanning import RowBatch, Scan, merge_scans, read_batches, scan_batch, scan_part

Result = TypeVar("Result")
_MAX_HELD_CELLS = 2**31
_KEPT_BYTES = 2**27


class Tabulation:
    def __init__(self, source: Source, selection: Selection, execution: Execution) -> None:
        self._source, self.selection, self._execution = source, selection, execution
        workers = execution.workers
        self._remote = isinstance(workers, ClusterWorkers) and reachable(source.paths, workers)
        self._kept: list[RowBatch] | None = None
        self.first_batch: dict[Any, Encoded] = {}
        self.part_rows: list[int] = []
        self.usages: dict[Any, Usage] = {}  # once columns have been chosen
        self._kept_bytes = 0
        scans = self._scan_on_cluster() if self._remote else self._scan_here()
        self.profiles, self.least_weight = merge_scans(map(self._noting_rows, scans), selection)

    def _noting_rows(self, scan: Scan) -> Scan:
        self.part_rows.append(scan.rows_read)
        return scan

    def _scan_on_cluster(self) -> Iterator[Scan]:
        work = partial(scan_part, self.selection, self._source.is_text)
        for scan, first_rows, advice in self._on_cluster(work):
            self.first_batch = self.first_batch or first_rows
            advise(advice)
            yield scan

    def _scan_here(self) -> Iterator[Scan]:
        self._kept = []
        with progress_bar(self._execution.progress, "finding levels", "rows", None) as bar:
            for part in self._source.parts:
                batches = read_batches(part, self.selection, self._source.is_text)
                yield merge_scans(
                    (scan_batch(self._remembered(one, bar)) for one in batches), self.selection
                )

    def _remembered(self, batch: RowBatch, bar: Any) -> RowBatch:
        """A short input need not be read and encoded again."""
        bar.update(len(batch.kept))
        self._kept_bytes += sum(
            2 * len(one.missing) + 100 * len(one.labels) for one in batch.columns.values()
        )
        if self.first_batch and self._kept_bytes > _KEPT_BYTES:
            self._kept = None
        elif self._kept is not None:
            self._kept.append(batch)
        self.first_batch = self.first_batch or batch.columns
        return batch

    def pairing(self, names: list[Any]) -> Pairing:
        """Return the pairs to test among `names`, and refuse what is too large."""
        profiles = [self.profiles[name] for name in names]
        if (total := profiles[0].n_present + profiles[0].n_missing) > MAX_N:
            raise ValueError(f"the weights add up to {total:,}, and the limit is {MAX_N:,}")
        levels = np.array([profile.level_count(self.selection.missing) for profile in profiles])
        pairing = Pairing(levels, self.selection.pairs_among(names))
        if len(pairing) and levels[pairing.largest()].prod() > MAX_CELLS:
            x, y = pairing.largest()
            raise ValueError(
                f"{names[x]!r} and {names[y]!r} make a table of {levels[x]:,} × {levels[y]:,} "
                f"cells, and the limit is {MAX_CELLS:,}; merge rare levels, or leave one column out"
            )
        return pairing

    def holds_tables(self, names: list[Any], pairing: Pairing) -> bool:
        """If the codes are smaller than the tables, blocks count their own from those."""
        rows, cells = self.profiles[names[0]].rows, pairing.total(pairing.levels)
        return not pairing.is_cut or rows * len(names) > 8 * cells * self.most_strata()

    def held(self, names: list[Any], pairing: Pairing) -> Testable | Codes:
        if self.holds_tables(names, pairing):
            return testable(self.count(names, pairing), len(pairing))
        return self.codes(names)

    def codes(self, names: list[Any]) -> Codes:
        """All rows of some columns, with levels as `Profile.ordered_labels` has them."""
        layout = self._layout(names, Pairing(np.zeros(len(names), np.int64)))
        return joined([recode_batch(layout, batch) for batch in self._again(layout)], axis=-1)

    def codes_beside(
        self, names: list[Any], others: list[Any]
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Read batches of codes [column, row] anew, each with the values of some other columns."""
        layout = self._layout(names, Pairing(np.zeros(len(names), np.int64)))
        for batch in self._batches(replace(self.selection, names=names), "counting", others):
            yield levels_of(layout, batch), batch.beside

    def most_strata(self) -> int:
        """A bound on the strata that can hold two observations."""
        given = [self.profiles[name] for name in self.selection.given]
        combinations = math.prod(one.level_count(self.selection.missing) for one in given)
        return max(min([combinations, *(one.rows // 2 for one in given)]), 1)

    def count(self, names: list[Any], pairing: Pairing) -> Tables | Occupied:
        """Count all pairs in one pass, with levels as `Profile.ordered_labels` has them."""
        if (cells := pairing.total(pairing.levels)) > _MAX_HELD_CELLS:
            raise ValueError(
                f"with so many rows all tables are held at once, and they would have {cells:,.0f} "
                f"cells where the limit is {_MAX_HELD_CELLS:,}; lower max_levels=, or narrow the "
                "screen with target= or columns="
            )
        layout, device = self._layout(names, pairing), self._execution.workers.local_device
        if self._remote:
            selection = replace(self.selection, names=list(layout.codes))
            work = partial(count_part, layout, selection, self._source.is_text)
            return add_up(layout, self._on_cluster(work))
        return count_batches(layout, self._again(layout), device)

    @cached_property
    def strata(self) -> Combinations:
        """Numbers the strata. Only where they could be very many does that take a pass."""
        given = (self.profiles[name] for name in self.selection.given)
        strata = Combinations(tuple(one.level_count(self.selection.missing) for one in given))
        if not strata.would_overflow:
            return strata
        layout = self._layout([], Pairing(np.zeros(0, np.int64)), strata)
        in_batches = [np.unique(levels_of(layout, batch), axis=1) for batch in self._again(layout)]
        listed = np.unique(np.hstack(in_batches), axis=1).T
        return replace(strata, listed=listed[(listed >= 0).all(axis=1)])

    def _layout(
        self, names: list[Any], pairing: Pairing, strata: Combinations | None = None
    ) -> Layout:
        profiles = {name: self.profiles[name] for name in (*names, *self.selection.given)}
        codes = {
            name: {label: code for code, label in enumerate(profile.ordered_labels())}
            for name, profile in profiles.items()
        }
        levels = np.array([one.level_count(self.selection.missing) for one in profiles.values()])
        return Layout(
            codes, levels, pairing, self.selection.missing == "level", strata or self.strata
        )

    def _again(self, layout: Layout) -> Iterable[RowBatch]:
        if self._kept is not None:
            return self._kept
        return self._batches(replace(self.selection, names=list(layout.codes)), "counting")

    def _batches(
        self, selection: Selection, stage: str, others: Sequence[Any] = ()
    ) -> Iterator[RowBatch]:
        with progress_bar(self._execution.progress, stage, "rows", None) as bar:
            for part in self._source.parts:
                for batch in read_batches(part, selection, self._source.is_text, others):
                    yield batch
                    bar.update(len(next(iter(batch.columns.values())).missing))

    def _on_cluster(self, work: Callable[[Part, Any], Result]) -> Iterator[Result]:
        parts = self._source.parts
        with progress_bar(self._execution.progress, "reading", "files", len(parts)) as bar:
            for _, result in self._execution.workers.map(work, parts):
                yield result
                bar.update()
