"""Give the labels of every batch the same numbers, and count the pairs."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ctgpu._jobs.pair_data import Codes
from ctgpu._support.keys import Combinations
from ctgpu._support.messages import recording_warnings
from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Occupied

from .._columns.encoding import code_type
from .._columns.selection import Selection
from .._columns.sources import Part
from .scanning import RowBatch, read_batches


@dataclass(frozen=True)
class Layout:
    """Where each label is counted."""

    codes: dict[Any, dict[Any, int]]  # column -> label -> level, with the given ones last
    levels: np.ndarray  # [column]
    pairing: Pairing
    missing_is_level: bool
    strata: Combinations  # of the given columns


def count_part(
    layout: Layout, selection: Selection, is_text: bool, part: Part, device: Any
) -> Tables | Occupied:
    # The first pass has reported them.
    with recording_warnings(quietly=True):
        return count_batches(layout, read_batches(part, selection, is_text), device)


def count_batches(layout: Layout, batches: Iterable[RowBatch], device: Any) -> Tables | Occupied:
    return add_up(
        layout, (recode_batch(layout, batch).tabulate(layout.pairing, device) for batch in batches)
    )


def add_up(layout: Layout, counted: Iterable[Any]) -> Tables | Occupied:
    pairing = layout.pairing
    if len(layout.levels) > len(pairing.levels):
        return reduce(Occupied.added, counted, Occupied.of(np.zeros((0,) * 4, np.int64)))
    total = np.zeros(int(pairing.total(pairing.levels)), np.int64)
    for tables in counted:
        total += tables.counts
    return Tables(total, pairing.levels[pairing.columns()])


def recode_batch(layout: Layout, batch: RowBatch) -> Codes:
    values, given = np.split(levels_of(layout, batch), [len(layout.pairing.levels)])
    if not len(given):
        return Codes(values, batch.weights, None)
    rows = (given >= 0).all(axis=0)
    weights = None if batch.weights is None else batch.weights[rows]
    return Codes(values[:, rows], weights, layout.strata.numbers(given[:, rows]))


def levels_of(layout: Layout, batch: RowBatch) -> np.ndarray:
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

    for _ in on_threads(recode, enumerate(layout.codes), 1 if rows < ROWS_WORTH_THREADS else None):
        pass
    return values
