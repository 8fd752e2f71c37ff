"""Resample a `Batch` in NumPy, for the jobs that would be over before a kernel was compiled.

The samplers, the random numbers and so the null tables are those of the kernels. Each NumPy call
takes many cells or boundaries side by side, with an axis for the draws at the end.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ctgpu._kernels.inputs import (
    BLOCK,
    CHUNK,
    Draws,
    KernelSpec,
    Targets,
    Thresholds,
)
from ctgpu._kernels.scoring import ArrayView, Entry
from ctgpu._methods.resampling import urn
from ctgpu._methods.resampling.cellwise import draw_count
from ctgpu._methods.resampling.corners import FIRST_SLOT, Grid
from ctgpu._methods.resampling.planning import Batch, table_list
from ctgpu._support.keys import cut_by_load, group_by, opens, ranges
from ctgpu._support.records import taken
from ctgpu._support.streams import substream
from ctgpu._support.threads import stop_if_cancelled
from ctgpu._tables.tables import shape_keys

# The cells of all null tables that are held at once.
_CELLS_AT_ONCE = 2**23
# The values in one NumPy call: enough to hide the call's own cost, and few enough for the cache.
_FLOATS_AT_ONCE, _BOUNDARIES_AT_ONCE = 2**16, 2**18
_MOST_DRAWS = 2**13


def exceedances_in_numpy(batch: Batch, asked: Thresholds, draws: Draws) -> np.ndarray:
    """Return [table, score]."""
    exceedances = np.zeros(asked.low.shape, np.int64)
    for drawn in _null_tables(batch, draws):
        for ids, view in drawn.views(batch.spec):
            thresholds = taken(asked, ids)
            is_wanted = drawn.numbers >= thresholds.starts[:, None]
            for score, extreme in enumerate(
                view.extreme(thresholds, batch.keys[ids], drawn.numbers)
            ):
                exceedances[ids, score] += np.count_nonzero(extreme & is_wanted, axis=1)
    return exceedances


def sums_in_numpy(batch: Batch, targets: Targets, draws: Draws) -> np.ndarray:
    """Return the sums [target, draw] of the null tables' scores or counts."""
    sums = np.zeros((targets.count, draws.stop - draws.start))
    for drawn in _null_tables(batch, draws):
        of_draws = sums[:, drawn.numbers[0] - draws.start :][:, : len(drawn.numbers)]
        if batch.spec.output == "counts":
            cells = ranges(targets.firsts[drawn.ids], drawn.shapes.prod(axis=1))
            _add_rows(of_draws, targets.cells[cells], drawn.counts)
            continue
        for ids, view in drawn.views(batch.spec):
            for number, scores in enumerate(view.scores()):
                _add_rows(of_draws, targets.firsts[ids] + number, scores)
    return sums


def _add_rows(sums: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Like `np.add.at`, which is many times slower. Each turn adds to distinct rows."""
    order = np.argsort(rows, kind="stable")
    places = np.arange(len(rows))
    repeats = places - np.maximum.accumulate(places * opens(rows[order]))
    for turn in group_by(repeats):
        sums[rows[order[turn]]] += values[order[turn]]


class _Drawn(NamedTuple):
    """Some draws of some tables of a batch."""

    ids: np.ndarray  # [table]: its place in the batch
    numbers: np.ndarray  # [draw]
    shapes: np.ndarray  # [table, 2]
    n: np.ndarray  # [table, 1]
    ordered: np.ndarray  # [table, 2]
    # [cell, draw], in reading order with the levels as observed. Fixed totals are [cell, 1].
    counts: np.ndarray
    row_totals: np.ndarray
    column_totals: np.ndarray

    def views(self, spec: KernelSpec) -> Iterator[tuple[np.ndarray, ArrayView]]:
        """Yield tables of one shape, with their places in the batch."""
        sizes = self.shapes.prod(axis=1)
        firsts = sizes.cumsum() - sizes
        for alike in group_by(shape_keys(self.shapes)):
            row, column = np.indices((*self.shapes[alike[0]], 1))[:2]
            step = max(_FLOATS_AT_ONCE // (row.size * len(self.numbers)), 1)
            for tables in np.split(alike, range(step, len(alike), step)):
                cells = firsts[tables] + row * row.shape[1] + column
                entry = Entry(
                    self.counts[cells],
                    self.row_totals[cells[:, :1]].astype(float),
                    self.column_totals[cells[:1]].astype(float),
                    row[..., None],
                    column[..., None],
                )
                yield self.ids[tables], ArrayView(spec, self.n[tables], entry, self.ordered[tables])


def _null_tables(batch: Batch, draws: Draws) -> Iterator[_Drawn]:
    sizes = batch.margins.heights * batch.margins.widths
    length = min(draws.stop - draws.start, _MOST_DRAWS, max(_CELLS_AT_ONCE // sizes.max(), 1))
    for ids in cut_by_load(sizes * max(length, BLOCK) / _CELLS_AT_ONCE):
        part = batch.take(ids)
        listed = table_list(part)
        unplaced = Grid(batch.spec.fixed, listed, listed.tables)
        slots = unplaced.drawn_shape[0] * unplaced.chunks * CHUNK
        grid = Grid(batch.spec.fixed, listed, listed.tables, FIRST_SLOT + slots.cumsum() - slots)
        for start in range(draws.start, draws.stop, length):
            numbers = np.arange(start, min(start + length, draws.stop))
            corners = np.zeros((FIRST_SLOT + slots.sum(), len(numbers)), batch.spec.count_type)
            if batch.sampler == "urn":
                _walk_urns(corners, grid, numbers, part)
            else:
                _fill_cells(corners, grid, numbers, batch.spec)
            shapes = np.column_stack([listed.tables.heights, listed.tables.widths]).astype(np.int64)
            table, i, j = _cells_of(*shapes.T)
            lanes = _lanes(grid, table)
            cells = lanes.cell(corners, *lanes.sorted_place(i, j))
            yield _Drawn(ids, numbers, shapes, grid.n, listed.tables.ordered, *cells)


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
    row, column = (
        end(place + 1) - end(place) for end, place in ((lanes.row_end, i), (lanes.column_end, j))
    )
    order = np.argsort((row * column / lanes.n)[:, 0])
    step = max(_FLOATS_AT_ONCE // len(numbers), 1)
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
        counts = draw_count(streams.ravel(), law, spec.small, lambda compute: compute())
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
        pairs = np.arange(
            first, first + max(_FLOATS_AT_ONCE // (count * len(numbers)), 1), dtype=np.uint64
        )
        both = urn.two_ranks(streams[:count], pairs[:, None, None], n[:count])
        for two in zip(*(ranks.astype(dtype) for ranks in both), strict=True):
            yield from two
        first += len(pairs)
