"""Passes over a source: one to learn each column's levels, and one to count the pairs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from ctgpu._devices.cluster import ClusterWorkers
from ctgpu._jobs.pair_data import Codes, testable
from ctgpu._settings import Execution
from ctgpu._support.limits import MAX_CELLS, MAX_N
from ctgpu._support.messages import advise, recording_warnings
from ctgpu._support.progress import progress_bar
from ctgpu._support.streams import substream
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Occupied, Testable

from .._columns.encoding import Encoded, code_type, encode_all
from .._columns.profile import Profile
from .._columns.request import Request
from .._columns.selection import Usage
from .._columns.weights import read_weights
from .._files.identity import reachable
from .._sources.frames import Column, Part, Source

Result = TypeVar("Result")
_MAX_HELD_CELLS = 2**31
_KEPT_BYTES, _RETURNED_CELLS = 2**27, 2**18


@dataclass(frozen=True)
class _Batch:
    columns: dict[Any, Encoded]
    weights: np.ndarray | None
    kept: np.ndarray  # [row read]: whether it is in the batch
    beside: list[np.ndarray]  # further columns, as they are


class _Scan(NamedTuple):
    """What a first pass finds in some rows."""

    profiles: dict[Any, Profile]
    least_weight: int

    @property
    def rows_read(self) -> int:
        return max((one.rows_read for one in self.profiles.values()), default=0)


@dataclass(frozen=True)
class _Layout:
    """Where each label is counted."""

    codes: dict[Any, dict[Any, int]]  # column -> label -> level, with the given ones last
    levels: np.ndarray  # [column]
    pairing: Pairing
    missing_is_level: bool


class Tabulation:
    def __init__(self, source: Source, request: Request, execution: Execution) -> None:
        self._source, self.request, self._execution = source, request, execution
        workers = execution.workers
        self._remote = isinstance(workers, ClusterWorkers) and reachable(source.paths, workers)
        self._kept: list[_Batch] | None = None
        self.first_batch: dict[Any, Encoded] = {}
        self.part_rows: list[int] = []
        self.usages: dict[Any, Usage] = {}  # once columns have been chosen
        self._kept_bytes = 0
        scans = self._scan_on_cluster() if self._remote else self._scan_here()
        self.profiles, self.least_weight = _merge(map(self._noting_rows, scans), request)

    def _noting_rows(self, scan: _Scan) -> _Scan:
        self.part_rows.append(scan.rows_read)
        return scan

    def _scan_on_cluster(self) -> Iterator[_Scan]:
        work = partial(_scan_part, self.request, self._source.is_text)
        for scan, first_rows, advice in self._on_cluster(work):
            self.first_batch = self.first_batch or first_rows
            advise(advice)
            yield scan

    def _scan_here(self) -> Iterator[_Scan]:
        self._kept = []
        with progress_bar(self._execution.progress, "finding levels", "rows", None) as bar:
            for part in self._source.parts:
                batches = _read(part, self.request, self._source.is_text)
                yield _merge((_scan(self._remembered(one, bar)) for one in batches), self.request)

    def _remembered(self, batch: _Batch, bar: Any) -> _Batch:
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
        levels = np.array([profile.level_count(self.request.missing) for profile in profiles])
        pairing = Pairing(levels, self.request.pairs_among(names))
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
        return Codes.joined([_recode(layout, batch) for batch in self._again(layout)])

    def codes_beside(
        self, names: list[Any], others: list[Any]
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Read batches of codes [column, row] anew, each with the values of some other columns."""
        layout = self._layout(names, Pairing(np.zeros(len(names), np.int64)))
        for batch in self._batches(replace(self.request, names=names), "counting", others):
            yield _levels_of(layout, batch), batch.beside

    def most_strata(self) -> int:
        """A bound on the strata that can hold two observations."""
        given = [self.profiles[name] for name in self.request.given]
        combinations = math.prod(one.level_count(self.request.missing) for one in given)
        return max(min([combinations, *(one.rows // 2 for one in given)]), 1)

    def count(self, names: list[Any], pairing: Pairing) -> Tables | Occupied:
        """Count all pairs in one pass, with levels as `Profile.ordered_labels` has them."""
        if (cells := pairing.total(pairing.levels)) > _MAX_HELD_CELLS:
            raise ValueError(
                f"with so many rows all tables are held at once, and they would have {cells:,.0f} "
                f"cells where the limit is {_MAX_HELD_CELLS:,}; lower max_levels=, or narrow the "
                "screen with target= or columns="
            )
        layout, device = self._layout(names, pairing), self._execution.workers.device
        if self._remote:
            request = replace(self.request, names=list(layout.codes))
            work = partial(_count_part, layout, request, self._source.is_text)
            return _add_up(layout, self._on_cluster(work))
        return _count(layout, self._again(layout), device)

    def strata_levels(self) -> dict[int, tuple[int, ...]]:
        """Return the levels of the given columns for each stratum that occurs."""
        layout, found = self._layout([], Pairing(np.zeros(0, np.int64))), dict[int, Any]()
        for batch in self._again(layout):
            levels = np.unique(_levels_of(layout, batch), axis=1)
            found |= dict(zip(_strata(levels).tolist(), map(tuple, levels.T.tolist()), strict=True))
        return {stratum: levels for stratum, levels in found.items() if min(levels) >= 0}

    def _layout(self, names: list[Any], pairing: Pairing) -> _Layout:
        profiles = {name: self.profiles[name] for name in (*names, *self.request.given)}
        codes = {
            name: {label: code for code, label in enumerate(profile.ordered_labels())}
            for name, profile in profiles.items()
        }
        levels = np.array([one.level_count(self.request.missing) for one in profiles.values()])
        return _Layout(codes, levels, pairing, self.request.missing == "level")

    def _again(self, layout: _Layout) -> Iterable[_Batch]:
        if self._kept is not None:
            return self._kept
        return self._batches(replace(self.request, names=list(layout.codes)), "counting")

    def _batches(
        self, request: Request, stage: str, others: Sequence[Any] = ()
    ) -> Iterator[_Batch]:
        with progress_bar(self._execution.progress, stage, "rows", None) as bar:
            for part in self._source.parts:
                for batch in _read(part, request, self._source.is_text, others):
                    yield batch
                    bar.update(len(next(iter(batch.columns.values())).missing))

    def _on_cluster(self, work: Callable[[Part, Any], Result]) -> Iterator[Result]:
        parts = self._source.parts
        with progress_bar(self._execution.progress, "reading", "files", len(parts)) as bar:
            for _, result in self._execution.workers.map(work, parts):
                yield result
                bar.update()


def _read(
    part: Part, request: Request, is_text: bool, others: Sequence[Any] = ()
) -> Iterator[_Batch]:
    weighted, limits, count = (
        request.weights is not None,
        request.label_limits(),
        len(request.names),
    )
    if not request.names:
        return
    for columns in part.batches([*request.names, *others, *[request.weights] * weighted]):
        weights, kept = None, np.ones(len(columns[0]), bool)
        if weighted:
            weights = read_weights(request.weights, columns.pop(), is_text)
            if not (kept := weights > 0).all():
                # A row that stands for nobody must not add a level.
                columns, weights = [_rows(column, kept) for column in columns], weights[kept]
        encoded = dict(zip(request.names, encode_all(columns[:count], limits), strict=True))
        yield _Batch(encoded, weights, kept, [column.to_numpy() for column in columns[count:]])


def _threads(rows: int) -> int | None:
    return 1 if rows < ROWS_WORTH_THREADS else None


def _rows(column: Column, keep: np.ndarray) -> Column:
    return column.filter(pl.Series(keep)) if isinstance(column, pl.Series) else column.iloc[keep]


def _scan(batch: _Batch) -> _Scan:
    columns, weights = batch.columns.items(), batch.weights
    profiles = {name: Profile.of(name, column, weights, batch.kept) for name, column in columns}
    return _Scan(profiles, 1 if weights is None else int(weights.min(initial=MAX_N)))


def _merge(scans: Iterable[_Scan], request: Request) -> _Scan:
    merged, least_weight = None, MAX_N
    for scan in scans:
        least_weight = min(least_weight, scan.least_weight)
        if merged is None:
            merged = dict(scan.profiles)
            continue
        for name, limit in zip(request.names, request.label_limits(), strict=True):
            merged[name] = merged[name].merged(scan.profiles[name], name, limit)
    nothing = Profile("labels", {}, True, None, 0, 0, 0)
    return _Scan(merged or dict.fromkeys(request.names, nothing), least_weight)


def _scan_part(
    request: Request, is_text: bool, part: Part, _device: Any
) -> tuple[_Scan, dict[Any, Encoded], list[str]]:
    """On a worker. The first batch goes back too if it is small, as do the reader's advice."""
    first: dict[Any, Encoded] = {}

    def scan(batch: _Batch) -> _Scan:
        if not first and len(batch.kept) * len(batch.columns) <= _RETURNED_CELLS:
            first.update(batch.columns)
        return _scan(batch)

    with recording_warnings(quietly=True) as advice:
        return _merge(map(scan, _read(part, request, is_text)), request), first, advice


def _count_part(
    layout: _Layout, request: Request, is_text: bool, part: Part, device: Any
) -> Tables | Occupied:
    # The first pass has reported them.
    with recording_warnings(quietly=True):
        return _count(layout, _read(part, request, is_text), device)


def _count(layout: _Layout, batches: Iterable[_Batch], device: Any) -> Tables | Occupied:
    return _add_up(
        layout, (_recode(layout, batch).tabulate(layout.pairing, device) for batch in batches)
    )


def _add_up(layout: _Layout, counted: Iterable[Any]) -> Tables | Occupied:
    pairing = layout.pairing
    if len(layout.levels) > len(pairing.levels):
        return reduce(Occupied.added, counted, Occupied.of(np.zeros((0,) * 4, np.int64)))
    total = np.zeros(int(pairing.total(pairing.levels)), np.int64)
    for tables in counted:
        total += tables.counts
    return Tables(total, pairing.levels[pairing.columns()])


def _recode(layout: _Layout, batch: _Batch) -> Codes:
    values, given = np.split(_levels_of(layout, batch), [len(layout.pairing.levels)])
    if not len(given):
        return Codes(values, batch.weights, None)
    rows = (given >= 0).all(axis=0)
    weights = None if batch.weights is None else batch.weights[rows]
    return Codes(values[:, rows], weights, _strata(given[:, rows]))


def _strata(given: np.ndarray) -> np.ndarray:
    """Name each combination of levels [column, row] by a hash, which cannot overflow."""
    return reduce(substream, given, np.zeros(given.shape[1], np.uint64))


def _levels_of(layout: _Layout, batch: _Batch) -> np.ndarray:
    levels, rows = layout.levels, len(next(iter(batch.columns.values())).missing)
    values = np.empty((len(levels), rows), code_type(int(levels.max())))

    def recode(job: tuple[int, Any]) -> None:
        place, name = job
        column, known = batch.columns[name], layout.codes[name]
        if column.codes is None or not all(label in known for label in column.labels):
            raise ValueError(
                f"column {name!r} changed between two readings of the input; "
                "screen a copy that stays the same, or collect the lazy frame first"
            )
        missing = len(known) if layout.missing_is_level and levels[place] > len(known) else -1
        look_up = [*map(known.__getitem__, column.labels), missing]
        unchanged = look_up == [*range(len(column.labels)), -1]
        values[place] = (
            column.codes if unchanged else np.array(look_up, values.dtype).take(column.codes)
        )

    for _ in on_threads(recode, enumerate(layout.codes), _threads(rows)):
        pass
    return values
