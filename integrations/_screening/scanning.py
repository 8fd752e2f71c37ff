"""Read a source in encoded batches of rows, and learn its columns' levels from them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.messages import recording_warnings
from ctgpu._support.numerics import MAX_N

from .._columns.encoding import Encoded
from .._columns.profile import Profile
from .._columns.selection import Selection
from .._columns.sources import Part, is_missing
from .._columns.stacks import encode_all
from .._columns.weights import row_counts
from .sampling import Sampled

_RETURNED_CELLS = 2**18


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
