"""Cut a `Batch` into lists of tables that fit the fixed lengths of a kernel's arguments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctgpu._engine.calls import padded
from ctgpu._kernels.inputs import CHUNK, Listed, TableList, Targets, Thresholds
from ctgpu._methods.resampling.planning import Batch
from ctgpu._support.keys import ranges

TABLES = 2**14
_LEAST_TARGET_CELLS = 2**17


class Listing(NamedTuple):
    tables: slice  # where these tables lie in the whole `Batch`
    batch: Batch
    listed: TableList
    asked: Thresholds | Targets


def listings(whole: Batch, asked: Thresholds | Targets) -> Iterator[Listing]:
    """Halve `whole` until each list's tables, levels and targets for cells fit the arguments."""
    spec, count = whole.spec, len(whole.keys)
    levels, cells = 2 * spec.cells, max(spec.cells, _LEAST_TARGET_CELLS)
    waiting = [slice(0, count)]
    while waiting:
        tables = waiting.pop()
        if tables.stop - tables.start <= TABLES:
            batch = whole.take(tables)
            sizes = batch.margins.heights * batch.margins.widths * (spec.output == "counts")
            if len(batch.margins.sides.ends) + CHUNK <= levels and sizes.sum() <= cells:
                asked_of_batch = _asked_of(
                    asked, tables, sizes, cells if spec.output == "counts" else 1
                )
                yield Listing(tables, batch, _table_list(batch, levels), asked_of_batch)
                continue
        middle = (tables.start + tables.stop) // 2
        waiting += [slice(middle, tables.stop), slice(tables.start, middle)]


def _table_list(batch: Batch, levels: int) -> TableList:
    margins, sides = batch.margins, batch.margins.sides
    numbers = (sides.firsts[margins.rows], sides.firsts[margins.columns])
    rows, columns, heights, widths = (
        padded(field, TABLES, np.int32) for field in (*numbers, margins.heights, margins.widths)
    )
    tables = Listed(rows, columns, heights, widths, padded(batch.keys, TABLES))
    return TableList(padded(sides.ends, levels), padded(sides.places, levels), tables)


def _asked_of(
    asked: Thresholds | Targets, tables: slice, sizes: np.ndarray, cells: int
) -> Thresholds | Targets:
    if isinstance(asked, Thresholds):
        return Thresholds(*(padded(field[tables], TABLES) for field in asked))
    target_cells = asked.cells[ranges(asked.firsts[tables], sizes)]
    firsts = sizes.cumsum() - sizes if len(target_cells) else asked.firsts[tables]
    return Targets(
        padded(firsts, TABLES, np.int32),
        padded(target_cells, cells, np.int32),
        np.int32(asked.count),
    )
