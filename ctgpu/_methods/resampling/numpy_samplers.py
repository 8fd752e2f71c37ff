"""Run the samplers in NumPy, with the random numbers and so the null tables of the kernels.

Each NumPy call takes many cells or boundaries side by side, with an axis for the draws at the end.
"""

import operator
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ctgpu._kernels.inputs import CHUNK, KernelSpec
from ctgpu._methods.resampling import urn
from ctgpu._methods.resampling.cellwise import draw_count
from ctgpu._methods.resampling.corners import FIRST_SLOT, Grid
from ctgpu._methods.resampling.planning import Batch, table_list
from ctgpu._support.keys import group_by, ranges
from ctgpu._support.records import taken
from ctgpu._support.streams import substream
from ctgpu._support.threads import stop_if_cancelled

# The values in one NumPy call: enough to hide the call's own cost, and few enough for the cache.
FLOATS_AT_ONCE, _BOUNDARIES_AT_ONCE = 2**16, 2**18


def null_cells(batch: Batch, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts [cell, draw] of the draws with these numbers, and their two totals.

    Cells are in reading order, with the levels as observed. Fixed totals are [cell, 1].
    """
    listed = table_list(batch)
    unplaced = Grid(batch.spec.fixed, listed, listed.tables)
    slots = unplaced.drawn_shape[0] * unplaced.chunks * CHUNK
    grid = Grid(batch.spec.fixed, listed, listed.tables, FIRST_SLOT + slots.cumsum() - slots)
    corners = np.zeros((FIRST_SLOT + slots.sum(), len(numbers)), batch.spec.count_type)
    if batch.sampler == "urn":
        _walk_urns(corners, grid, numbers, batch)
    else:
        _fill_cells(corners, grid, numbers, batch.spec)
    table, i, j = _cells_of(batch.margins.heights, batch.margins.widths)
    lanes = _lanes(grid, table)
    return lanes.cell(corners, *lanes.sorted_place(i, j))


def _cells_of(heights: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """The table, row and column of every cell of tables with these shapes, in reading order."""
    sizes = heights * widths
    table = np.arange(len(sizes)).repeat(sizes)
    return table, *np.divmod(ranges(0 * sizes, sizes), widths[table])


def _lanes(grid: Grid, tables: np.ndarray) -> Grid:
    """Return a grid with one of `tables` in each lane."""
    return Grid(grid.fixed, grid.listed, taken(grid.table, tables), grid.first_slot[tables])


def _fill_cells(corners: np.ndarray, grid: Grid, numbers: np.ndarray, spec: KernelSpec) -> None:
    table, i, j = _cells_of(*grid.drawn_shape)
    lanes = _lanes(grid, table)
    # A cell needs only the cells above it and to its left, so a diagonal can be drawn at once. If
    # just the total is fixed, a cell needs the whole of the earlier rows.
    turns = i * (lanes.table.widths if spec.fixed == "total" else 1) + j
    # Cells of like size take the same way through the sampler.
    row = lanes.row_end(i + 1) - lanes.row_end(i)
    column = lanes.column_end(j + 1) - lanes.column_end(j)
    order = np.argsort((row * column / lanes.n)[:, 0])
    step = max(FLOATS_AT_ONCE // len(numbers), 1)
    for places in group_by(turns[order]):
        stop_if_cancelled()
        for cells in np.array_split(order[places], -(-len(places) // step)):
            _fill(corners, _lanes(grid, table[cells]), i[cells], j[cells], numbers, spec)


def _fill(
    corners: np.ndarray,
    grid: Grid,
    i: np.ndarray,
    j: np.ndarray,
    numbers: np.ndarray,
    spec: KernelSpec,
) -> None:
    drawn, streams = grid.drawn_before(corners, i, j), grid.cell_streams(i, j, numbers)
    # The samplers compute both arms of each `where`, and the unused arm may divide by zero.
    with np.errstate(all="ignore"):
        law = _flat(grid.law(drawn, i, j), streams.shape)
        counts = draw_count(streams.ravel(), law, spec.small, operator.call)
    around = drawn.corner + drawn.above + drawn.left
    corners[grid.slot(i + 1, j + 1)] = around + counts.reshape(streams.shape)


def _flat(value: Any, shape: tuple[int, ...]) -> Any:
    """Give every array of nested tuples a lane for each cell and draw."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_flat(item, shape) for item in value])
    if isinstance(value, float):
        return value
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel()


def _walk_urns(corners: np.ndarray, grid: Grid, numbers: np.ndarray, batch: Batch) -> None:
    """Walk the urns side by side, in runs whose boundaries fit the cache."""
    opens_strip, opens_urn = batch.opens_strip(), batch.opens_urn()
    (heights, widths), urns = grid.drawn_shape, opens_urn.cumsum() - 1
    lengths = np.maximum.reduceat(grid.row_end(heights)[:, 0], np.flatnonzero(opens_urn))
    order = np.argsort(-lengths[urns], kind="stable")
    loads = np.bincount(urns, opens_strip * widths)[urns] * opens_urn * len(numbers)
    for run in group_by(loads[order].cumsum() // _BOUNDARIES_AT_ONCE):
        tables = order[run]
        of_tables = lengths[urns[tables]].astype(np.int64), opens_strip[tables], opens_urn[tables]
        _walk(corners, _lanes(grid, tables), numbers, *of_tables)


def _walk(
    corners: np.ndarray,
    grid: Grid,
    numbers: np.ndarray,
    lengths: np.ndarray,
    opens_strip: np.ndarray,
    opens_urn: np.ndarray,
) -> None:
    """Take every boundary of every strip through its urn, and note it where a table's row ends.

    The `lengths` [table] of the urns' walks must fall, so that those under way come first.
    """
    (heights, widths), urns = grid.drawn_shape, opens_urn.cumsum() - 1
    # Each strip's first table has a lane for each boundary.
    lane_tables, _, boundary = _cells_of(opens_strip, widths)
    ends = _lanes(grid, lane_tables).column_end(boundary + 1).astype(corners.dtype)
    below, lane_urns = ends.repeat(len(numbers), axis=1), urns[lane_tables]
    lanes_of_urns = np.searchsorted(lane_urns, np.arange(urns[-1] + 2)).tolist()

    table, i, j = _cells_of(heights, widths)
    cells, first_lanes = _lanes(grid, table), (opens_strip * widths).cumsum() - widths
    steps = cells.row_end(i + 1)[:, 0]
    slots, lanes = taken((cells.slot(i + 1, j + 1), first_lanes[table] + j), np.argsort(steps))
    noted_by = np.searchsorted(np.sort(steps), np.arange(lengths[0] + 1), "right").tolist()

    openers = np.flatnonzero(opens_urn)
    observations = _ranks(_lanes(grid, openers), lengths[openers], numbers, corners.dtype)
    for (first, stop), ranks in zip(pairwise(noted_by), observations, strict=False):
        count = lanes_of_urns[len(ranks)]
        urn.remove(below[:count], [ranks if len(ranks) == 1 else ranks.take(lane_urns[:count], 0)])
        if first < stop:
            corners[slots[first:stop]] = ends[lanes[first:stop]] - below[lanes[first:stop]]


def _ranks(
    urns: Grid, lengths: np.ndarray, numbers: np.ndarray, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yield each observation's ranks [urn, draw], in the urns that still need it."""
    streams, n = substream(urns.table.keys[:, None], numbers), urns.n.astype(np.uint64)
    first = 0
    while count := int(np.count_nonzero(lengths > 2 * first)):
        stop_if_cancelled()
        step = max(FLOATS_AT_ONCE // (count * len(numbers)), 1)
        pairs = np.arange(first, first + step, dtype=np.uint64)
        both = urn.two_ranks(streams[:count], pairs[:, None, None], n[:count])
        for two in zip(*(ranks.astype(dtype) for ranks in both), strict=True):
            yield from two
        first += step
