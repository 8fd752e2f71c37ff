"""Plan the steps of the cellwise kernel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctgpu._engine.batches import Batch, Blocks
from ctgpu._engine.layout import Layout, in_groups, padded, unroll
from ctgpu._kernels.inputs import EDGE, Fill
from ctgpu._kernels.sampling import fill_cells
from ctgpu._support.streams import substream
from ctgpu._tables.margins import Margins

_CPU_LANES = 4
_CPU_STEPS = 1024
# One attempt in seven fails, so this many seldom leave any count of a call unfinished.
_ATTEMPTS = 12


@dataclass(frozen=True)
class Design:
    """How tables are filled, cell by cell in reading order."""

    law: str
    shapes: np.ndarray  # [table, 2]: of the cells that are drawn
    constants: Callable[..., tuple[np.ndarray, ...]]  # (table, row, column) -> the law's
    largest_mean: float
    shares_trials: bool = False  # between rows


def null_design(fixed: str, margins: Margins) -> Design:
    """Fixed columns are fixed rows of the transposed table."""
    rows, columns, shapes = margins.rows, margins.columns, margins.shapes
    n, later_rows, later_columns = rows.sum(axis=1), _later(rows), _later(columns)
    largest = float((rows.max(axis=1) * columns.max(axis=1) / n).max())

    def constants(t: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ...]:
        row, column = rows[t, i], columns[t, j]
        if fixed == "both":
            return row, column, row + later_rows[t, i] + column + later_columns[t, j] - n[t]
        if fixed == "rows":
            return row, column, later_columns[t, j]
        if fixed == "total":
            return n[t], row * column, row * later_columns[t, j] + later_rows[t, i] * n[t]
        return (row * column / n[t],)

    law = {"both": "permutation", "none": "poisson"}.get(fixed, "multinomial")
    return Design(law, shapes - (fixed == "both"), constants, largest, fixed == "total")


def multinomial_design(weights: np.ndarray, n: int) -> Design:
    """One table of n observations from any cell weights [row, column], for power studies."""
    later = _later(weights.reshape(1, -1)).reshape(weights.shape)

    def constants(t: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.full(t.shape, float(n)), weights[i, j], later[i, j]

    return Design("multinomial", np.array([weights.shape]), constants, n * weights.max(), True)


def _later(values: np.ndarray) -> np.ndarray:
    """The sum of the entries after each one of [table, level]."""
    return np.pad(values[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))


def plan_fills(
    design: Design, layout: Layout, keys: np.ndarray, blocks: Blocks, sides: tuple[int, int]
) -> Iterator[Batch]:
    """Marks are padded for tables of shape `sides`."""
    sizes = design.shapes[blocks.tables].prod(axis=1)
    order = np.argsort(-sizes, kind="stable")
    cpu_lanes = min(_CPU_LANES, layout.lanes)
    for portion, lanes in layout.portions(sizes[order], cpu_lanes, layout.slots // cpu_lanes - 1):
        chosen = order[portion]
        members = in_groups(chosen, lanes)
        counts = sizes[members[:, 0]]
        groups, cells = unroll(counts)
        tables = blocks.tables[members][groups]
        heights, widths = np.moveaxis(design.shapes[tables], -1, 0)
        # A lane that has finished draws its first cell again, into slots that nothing reads.
        i, j = np.divmod(np.where(cells[:, None] < heights * widths, cells[:, None], 0), widths)
        here = 1 + np.arange(tables.size).reshape(tables.shape)
        above = np.where(i > 0, here - widths * lanes, EDGE)
        neighbours = (
            np.where(j > 0, above - lanes, EDGE),
            above,
            np.where(j > 0, here - lanes, EDGE),
            np.where(design.shares_trials & (i > 0), here - (j + 1) * lanes, EDGE),
        )
        fill = Fill(
            substream(keys[tables], (i.astype(np.int64) << 32) + j),
            blocks.firsts[members][groups],
            np.stack(neighbours, axis=1).astype(np.int32),
            np.stack(design.constants(tables, i, j), axis=1),
        )
        first_slots = here[counts.cumsum() - counts].ravel()[: len(chosen), None]
        height, width = design.shapes[blocks.tables[chosen]].T[..., None]
        down, across = (np.arange(-1, side) for side in sides)
        yield Batch(
            Blocks(blocks.tables[chosen], blocks.firsts[chosen]),
            np.where((down >= 0) & (down < height), down * width * lanes, EDGE),
            np.where((across >= 0) & (across < width), first_slots + across * lanes, EDGE),
            1 + tables.size,
            partial(_draw, design, layout, fill),
        )


def _draw(
    design: Design, layout: Layout, fill: Fill, machine: Any, sums: Any, offset: np.int64
) -> Any:
    steps, lanes = fill.keys.shape
    length = steps if layout.accelerated else _CPU_STEPS
    effort = _first_effort(design.largest_mean) if layout.accelerated else None
    for start in range(0, steps, length):
        page = Fill(*(padded(field[start : start + length], length) for field in fill))
        place = (np.int64(min(length, steps - start)), np.int64(1 + start * lanes), offset)
        while True:
            sums, unfinished = machine.call(fill_cells, (design.law, effort), sums, page, *place)
            if not (effort and unfinished):
                break
            effort = (2 * effort[0], effort[1] + _ATTEMPTS)
    return sums


def _first_effort(largest_mean: float) -> tuple[int, int]:
    """Steps of inversion for about seven standard deviations, and attempts of rejection."""
    steps = 24 if largest_mean < 8 else 48 if largest_mean < 40 else 96
    return steps, _ATTEMPTS if largest_mean > 115 else 0
