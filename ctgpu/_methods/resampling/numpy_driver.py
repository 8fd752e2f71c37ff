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
_FLOATS_AT_ONCE, _BOUNDARIES_AT_ONCE = 2**14, 2**18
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
            step = max(4 * _FLOATS_AT_ONCE // (row.size * len(self.numbers)), 1)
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
    """Walk runs of strips whose boundaries fit the cache."""
    strips = batch.opens_strip().cumsum() - 1
    loads = np.bincount(strips, batch.opens_strip() * grid.drawn_shape[1]) * len(numbers)
    run_of_strips = (loads.cumsum() - loads) // _BOUNDARIES_AT_ONCE
    urns = batch.opens_urn().cumsum() - 1
    for tables in group_by(run_of_strips[strips]):
        of_run = strips[tables] - strips[tables[0]], urns[tables] - urns[tables[0]]
        _walk(corners, _lanes(grid, tables), numbers, *of_run)


def _walk(
    corners: np.ndarray, grid: Grid, numbers: np.ndarray, strips: np.ndarray, urns: np.ndarray
) -> None:
    """Take every boundary of every strip through its urn, and note it where a table's row ends.

    `strips` and `urns` [table] count from 0. Long walks come first, so that those still under way
    are always the first ones.
    """
    heights, widths = grid.drawn_shape
    lengths = grid.row_end(heights)[:, 0].astype(np.int64)
    leaders, openers = (np.flatnonzero(opens(runs)) for runs in (strips, urns))
    strip_lengths, urn_lengths = (
        np.maximum.reduceat(lengths, firsts) for firsts in (leaders, openers)
    )
    by_length, urns_by_length = np.argsort(-strip_lengths), np.argsort(-urn_lengths)

    # A lane is one boundary of one strip.
    strip, _, boundary = _cells_of(np.ones_like(leaders), widths[leaders[by_length]])
    lane_tables, lane_lengths = leaders[by_length[strip]], strip_lengths[by_length[strip]]
    lane_urns = np.argsort(urns_by_length)[urns[lane_tables]]
    first_lanes = np.flatnonzero(boundary == 0)[np.argsort(by_length)]
    ends = _lanes(grid, lane_tables).column_end(boundary + 1).astype(corners.dtype)
    below = ends.repeat(len(numbers), axis=1)

    table, i, j = _cells_of(heights, widths)
    cells = _lanes(grid, table)
    steps, slots = cells.row_end(i + 1)[:, 0].astype(np.int64), cells.slot(i + 1, j + 1)
    lanes = first_lanes[strips[table]] + j
    noted_after = {int(steps[alike[0]]): alike for alike in group_by(steps)}

    of_urns = _lanes(grid, openers[urns_by_length])
    ranks = _ranks(of_urns, urn_lengths[urns_by_length], numbers, corners.dtype)
    under_way = np.searchsorted(-lane_lengths, -np.arange(lengths.max())).tolist()
    for step, (count, by_urn) in enumerate(zip(under_way, ranks, strict=False), start=1):
        urn.remove(below[:count], [by_urn if len(by_urn) == 1 else by_urn[lane_urns[:count]]])
        if (noted := noted_after.get(step)) is not None:
            corners[slots[noted]] = ends[lanes[noted]] - below[lanes[noted]]


def _ranks(
    urns: Grid, lengths: np.ndarray, numbers: np.ndarray, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yield each observation's ranks [urn, draw], in the urns that still need it."""
    streams, n = substream(urns.table.keys[:, None], numbers), urns.n.astype(np.uint64)
    first, most_urns = 0, max(_FLOATS_AT_ONCE // len(numbers), 1)
    while count := np.count_nonzero(lengths > 2 * first):
        stop_if_cancelled()
        pairs = np.arange(first, first + max(most_urns // count, 1), dtype=np.uint64)
        ranks = np.empty((len(pairs), 2, count, len(numbers)), dtype)
        for start, stop in pairwise([*range(0, count, most_urns), count]):
            ranks[:, 0, start:stop], ranks[:, 1, start:stop] = urn.two_ranks(
                streams[start:stop], pairs[:, None, None], n[start:stop]
            )
        yield from ranks.reshape(-1, count, len(numbers))
        first += len(pairs)
