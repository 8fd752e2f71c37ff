"""Two passes over a source: one to learn each column's levels, and one to count the pairs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ctgpu._engine.crosstab import cross_tabulate
from ctgpu._engine.workers import ClusterWorkers
from ctgpu._inference.analysis import Execution
from ctgpu._support.limits import MAX_CELLS, MAX_N
from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.ragged import Tables

from .._columns.encoding import Encoded, code_type, encode
from .._columns.profile import Profile
from .._columns.request import Request
from .._columns.weights import read_weights
from .._files.identity import reachable
from .._sources.frames import Column, Part, Source

Result = TypeVar("Result")
_MAX_TOTAL_CELLS = 2**31


@dataclass(frozen=True)
class _Batch:
    columns: dict[Any, Encoded]
    weights: np.ndarray | None


@dataclass(frozen=True)
class _Layout:
    """Where each label is counted."""

    codes: dict[Any, dict[Any, int]]  # column -> label -> level
    levels: np.ndarray  # [column]
    pairs: np.ndarray  # [pair, 2]
    missing_is_level: bool


class Tabulation:
    def __init__(self, source: Source, request: Request, execution: Execution) -> None:
        self._source, self._request, self._execution = source, request, execution
        workers = execution.workers
        self._remote = isinstance(workers, ClusterWorkers) and reachable(
            source.paths, workers.client
        )
        self._only_batch: _Batch | None = None
        self.profiles = self._profile()

    def _profile(self) -> dict[Any, Profile]:
        request = self._request
        if self._remote:
            found = self._on_cluster(partial(_profile_part, request, self._source.is_text))
            return _merge(found, request)

        def remembering() -> Iterator[dict[Any, Profile]]:
            for number, batch in enumerate(self._batches(request, "finding levels")):
                # An input of one batch need not be read and encoded again.
                self._only_batch = None if number else batch
                yield _profiles(batch)

        return _merge(remembering(), request)

    def tables(self, names: list[Any], pairs: np.ndarray) -> Tables:
        """Count pairs [pair, 2] of `names`, with levels as `Profile.ordered_labels` has them."""
        layout = self._layout(names, pairs)
        request, device = replace(self._request, names=names), self._execution.workers.device
        counts: Iterable[np.ndarray]
        if self._remote:
            counts = self._on_cluster(partial(_count_part, layout, request, self._source.is_text))
        else:
            batches = [self._only_batch] if self._only_batch else self._batches(request, "counting")
            counts = (_count(layout, batch, device) for batch in batches)
        return Tables(_add_up(layout, counts), layout.levels[pairs])

    def _layout(self, names: list[Any], pairs: np.ndarray) -> _Layout:
        profiles = [self.profiles[name] for name in names]
        if (total := profiles[0].n_present + profiles[0].n_missing) > MAX_N:
            raise ValueError(f"the weights add up to {total:,}, and the limit is {MAX_N:,}")
        levels = np.array([profile.level_count(self._request.missing) for profile in profiles])
        cells = levels[pairs].prod(axis=1)
        if cells.max() > MAX_CELLS:
            x, y = pairs[cells.argmax()]
            raise ValueError(
                f"{names[x]!r} and {names[y]!r} make a table of {levels[x]:,} × {levels[y]:,} "
                f"cells, and the limit is {MAX_CELLS:,}; merge rare levels, or leave one column out"
            )
        if cells.sum() > _MAX_TOTAL_CELLS:
            raise ValueError(
                f"the tables would have {cells.sum():,} cells in all, and the limit is "
                f"{_MAX_TOTAL_CELLS:,}; lower max_levels=, or narrow the screen with target="
            )
        codes = {
            name: {label: code for code, label in enumerate(profile.ordered_labels())}
            for name, profile in zip(names, profiles, strict=True)
        }
        return _Layout(codes, levels, pairs, self._request.missing == "level")

    def _batches(self, request: Request, stage: str) -> Iterator[_Batch]:
        with progress_bar(self._execution.progress, stage, "rows", None) as bar:
            for part in self._source.parts:
                for batch in _read(part, request, self._source.is_text):
                    yield batch
                    bar.update(len(next(iter(batch.columns.values())).missing))

    def _on_cluster(self, work: Callable[[Part, Any], Result]) -> Iterator[Result]:
        parts = self._source.parts
        with progress_bar(self._execution.progress, "reading", "files", len(parts)) as bar:
            for _, result in self._execution.workers.map(work, parts):
                yield result
                bar.update()


def _read(part: Part, request: Request, is_text: bool) -> Iterator[_Batch]:
    weighted, limits = request.weights is not None, request.label_limits()
    if not request.names:
        return
    for columns in part.batches([*request.names, request.weights] if weighted else request.names):
        weights = None
        if weighted:
            weights = read_weights(request.weights, columns.pop(), is_text)
            if not weights.all():
                # A row that stands for nobody must not add a level.
                columns = [_rows(column, weights > 0) for column in columns]
                weights = weights[weights > 0]
        jobs = zip(columns, limits, strict=True)
        encoded = on_threads(lambda job: encode(*job), jobs, _threads(len(columns[0])))
        yield _Batch(
            dict(zip(request.names, (column for _, column in encoded), strict=True)), weights
        )


def _threads(rows: int) -> int | None:
    return 1 if rows < ROWS_WORTH_THREADS else None


def _rows(column: Column, keep: np.ndarray) -> Column:
    return column.filter(pl.Series(keep)) if isinstance(column, pl.Series) else column.iloc[keep]


def _profiles(batch: _Batch) -> dict[Any, Profile]:
    return {name: Profile.of(column, batch.weights) for name, column in batch.columns.items()}


def _merge(found: Iterable[dict[Any, Profile]], request: Request) -> dict[Any, Profile]:
    merged = dict.fromkeys(request.names, Profile("labels", frozenset(), True, None, 0, 0))
    for profiles in found:
        for name, limit in zip(request.names, request.label_limits(), strict=True):
            merged[name] = merged[name].merged(profiles[name], name, limit)
    return merged


def _profile_part(request: Request, is_text: bool, part: Part, _device: Any) -> dict[Any, Profile]:
    return _merge(map(_profiles, _read(part, request, is_text)), request)


def _count_part(
    layout: _Layout, request: Request, is_text: bool, part: Part, device: Any
) -> np.ndarray:
    return _add_up(
        layout, (_count(layout, batch, device) for batch in _read(part, request, is_text))
    )


def _add_up(layout: _Layout, counts: Iterable[np.ndarray]) -> np.ndarray:
    total = np.zeros(layout.levels[layout.pairs].prod(axis=1).sum(), np.int64)
    for more in counts:
        total += more
    return total


def _count(layout: _Layout, batch: _Batch, device: Any) -> np.ndarray:
    def recode(job: tuple[Any, int]) -> np.ndarray:
        name, levels = job
        column, known = batch.columns[name], layout.codes[name]
        if column.codes is None or not all(label in known for label in column.labels):
            raise ValueError(
                f"column {name!r} changed between two readings of the input; "
                "screen a copy that stays the same, or collect the lazy frame first"
            )
        missing = len(known) if layout.missing_is_level and levels > len(known) else -1
        look_up = np.array([*map(known.__getitem__, column.labels), missing], code_type(levels))
        return look_up.take(column.codes)

    jobs = zip(layout.codes, layout.levels.tolist(), strict=True)
    rows = len(next(iter(batch.columns.values())).missing)
    codes = [codes for _, codes in on_threads(recode, jobs, _threads(rows))]
    return cross_tabulate(codes, layout.levels, layout.pairs, batch.weights, device).counts
