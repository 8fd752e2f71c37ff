"""The kernels with which an accelerator resamples a list of tables: a page at a time.

A *page* holds as many tables, side by side, as fill arrays of a fixed length. A sampler leaves a
page's corners in a buffer, and `use_page` then scores the null tables or adds them up. The urn does
all that in one call, whereas the host calls the cellwise sampler for each step.
"""

import operator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ctgpu._kernels.indexing import at, fold, put
from ctgpu._kernels.inputs import CHUNK, GROUP, Draws, KernelSpec, TableList, Targets, Thresholds
from ctgpu._kernels.scoring import Entry, are_extreme
from ctgpu._kernels.views import PageView
from ctgpu._methods.resampling import cellwise, urn
from ctgpu._methods.resampling.corners import FIRST_SLOT, Grid
from ctgpu._support.numerics import Array
from ctgpu._support.streams import skipping, substream

# Observations that leave the urn in one launch, and in one turn of a walk's loop. The host waits
# for the device after each turn.
STEP, WALKED_PER_TURN = 16, 128
ATTEMPTS_PER_CALL = 9


class Needs(NamedTuple):
    """Running totals of the work that comes before each table of a list. Arrays are [table + 1]."""

    walks: Array  # chunks of column boundaries to walk: those of each strip
    chunks: Array  # of stored corners
    groups: Array  # of cells


class Page(NamedTuple):
    """The tables from `first` up to `end`, each for some consecutive blocks of draws."""

    first: Array
    end: Array
    blocks: Array
    first_draw: Array


class _Lanes(NamedTuple):
    """What each lane of a page works on. Arrays are [lane]."""

    table: Array
    block: Array  # in a spare lane, a number beyond the page's last block
    place: Array  # the number of the lane's piece of work within its table


def _deal(needs: Array, page: Page, lanes: int, skipped: Array = 0) -> _Lanes:
    """Deal out the pieces of work after the `skipped`, table after table and block after block.

    If two tables need 2 and 1 pieces, lanes get the tables 0 0 1 0 0 1 and the places 0 1 0 0 1 0.
    """
    before, numbers = at(needs, page.first), skipped + jnp.arange(lanes, dtype=jnp.int32)
    block, piece = jnp.divmod(numbers, at(needs, page.end) - before)
    table = jnp.searchsorted(needs, before + piece, "right", method="scan_unrolled") - 1
    return _Lanes(table, block, before + piece - at(needs, table))


def _first_lane(needs: Array, page: Page, table: Array, block: Array) -> Array:
    """Return the lane to which `_deal` gives a table's first piece in this block."""
    before = at(needs, page.first)
    return block * (at(needs, page.end) - before) + at(needs, table) - before


def _grid(fixed: str, listed: TableList, needs: Needs, page: Page, lanes: _Lanes) -> Grid:
    first_slot = FIRST_SLOT + CHUNK * _first_lane(needs.chunks, page, lanes.table, lanes.block)
    return Grid(fixed, listed, at(listed.tables, lanes.table), first_slot)


def _numbers(page: Page, block: Array, width: int) -> Array:
    """The number of each lane's draws."""
    return page.first_draw + (block * width)[:, None] + jnp.arange(width)


def _chunk_ends(grid: Grid, chunk: Array) -> Array:
    """Return the running column totals at a chunk's boundaries, as [boundary, lane, 1]."""
    boundaries = 1 + chunk * CHUNK + jnp.arange(CHUNK, dtype=jnp.int32)[:, None]
    return grid.column_end(boundaries).astype(jnp.int32)


def _ranks(streams: Array, n: Array, position: Array) -> list[Array]:
    """The ranks of `STEP` observations from an even `position`."""
    streams, remaining = skipping(streams, position // 2), (n - position).astype(jnp.uint64)
    pairs = (urn.two_ranks(streams, pair, remaining) for pair in range(STEP // 2))
    return [rank.astype(jnp.int32) for pair in pairs for rank in pair]


def _remove(below: list[Array], ranks: list[Array]) -> list[Array]:
    # The barrier makes a chunk's boundaries the outputs of one launch, so each rank is computed
    # only once for all of them.
    return lax.optimization_barrier([urn.remove(boundary, ranks) for boundary in below])


class Walked(NamedTuple):
    """Strips are walked in *teams* of lanes, with a lane for each chunk of each strip.

    Snapshots [team × snapshot × boundary × lane, draw] hold the observations below each boundary.
    Snapshot k is taken after k × `stride` observations have left the urn. While the walk is on its
    way to that point, the snapshot holds the walk's current state.
    """

    page: Page
    stride: Array
    turns: Array  # of each team
    snapshots: Array  # that each team has room for


class Turns(NamedTuple):
    """The lengths of the loops in `draw_page`."""

    walking: Array  # 0 if an earlier call has left the snapshots
    reading: Array


def draw_page(
    spec: KernelSpec,
    group_count: int,
    lane_count: int,
    buffers: tuple[Array, Array, Array],
    listed: TableList,
    needs: Needs,
    walked: Walked,
    page: Page,
    turns: Turns,
    asked: Thresholds | Targets,
    draws: Draws,
) -> tuple[Array, Array, Array]:
    """Draw a page by the urn, and use it. The buffers are the corners, snapshots and sums."""
    corners, snapshots, sums = buffers
    walk = partial(_walk_strips, lane_count, listed, needs, walked)
    snapshots = fold(turns.walking, walk, snapshots)
    read = partial(_read_snapshots, lane_count, snapshots, listed, needs, walked, page)
    corners = fold(turns.reading, read, corners)
    sums = use_page(spec, group_count, sums, corners, listed, needs, page, asked, draws)
    return corners, snapshots, sums


def _walk_strips(
    lane_count: int, listed: TableList, needs: Needs, walked: Walked, turn: Array, buffer: Array
) -> Array:
    """Let one team walk on for a turn."""
    page, stride, width = walked.page, walked.stride, buffer.shape[1]
    team, start = turn // walked.turns, turn % walked.turns * WALKED_PER_TURN
    snapshots, first = buffer.reshape(-1, CHUNK, lane_count, width), team * walked.snapshots
    current = first - (-start // stride)
    lanes = _deal(needs.walks, page, lane_count, skipped=team * lane_count)
    grid = Grid("both", listed, at(listed.tables, lanes.table))
    below = jnp.where(start == 0, _chunk_ends(grid, lanes.place), at(snapshots, current))
    positions = start + jnp.arange(0, WALKED_PER_TURN, STEP, dtype=jnp.int32)
    streams = substream(grid.table.keys[:, None], _numbers(page, lanes.block, width))
    streams, n = lax.optimization_barrier((streams, grid.n.astype(jnp.int32)))
    places = first + positions // stride + 1
    below, positions, places = lax.optimization_barrier((below, positions, places))

    def step(number: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        below = _remove(state[1], _ranks(streams, n, at(positions, number)))
        return put(state[0], jnp.stack(below)[None], at(places, number)), below

    snapshots, _ = fold(len(positions), step, (put(snapshots, below[None], current), list(below)))
    return snapshots.reshape(buffer.shape)


def _read_snapshots(
    lane_count: int,
    snapshots: Array,
    listed: TableList,
    needs: Needs,
    walked: Walked,
    page: Page,
    step: Array,
    corners: Array,
) -> Array:
    """Go from the last snapshot before each row's end towards that end, by one `step` more.

    `page` holds some of the tables that were walked. A lane is a chunk of corners.
    """
    stride, width = walked.stride, snapshots.shape[1]
    lanes = _deal(needs.chunks, page, (len(corners) - FIRST_SLOT) // CHUNK)
    grid = Grid("both", listed, at(listed.tables, lanes.table))
    row, chunk = jnp.divmod(lanes.place, grid.chunks)
    end = grid.row_end(row + 1).astype(jnp.int32)
    # The strip's lanes are the last ones that were dealt up to and including this table.
    after_strip = _first_lane(needs.walks, walked.page, lanes.table + 1, lanes.block)
    team, walk_lane = jnp.divmod(after_strip - grid.chunks + chunk, lane_count)
    first = (team * walked.snapshots + end[:, 0] // stride) * (CHUNK * lane_count) + walk_lane
    position, ends = end // stride * stride + step * STEP, _chunk_ends(grid, chunk)
    first, position, end, ends, n, keys, block = lax.optimization_barrier(
        (first, position, end, ends, grid.n.astype(jnp.int32), grid.table.keys, lanes.block)
    )
    entries = first + lane_count * jnp.arange(CHUNK, dtype=jnp.int32)[:, None]
    so_far = [ends[k] - corners[FIRST_SLOT + k :: CHUNK] for k in range(CHUNK)]
    below = [jnp.where(step == 0, at(snapshots, entries[k]), so_far[k]) for k in range(CHUNK)]
    streams = substream(keys[:, None], _numbers(page, block, width))
    ranks = enumerate(_ranks(streams, n, position))
    below = _remove(below, [urn.idle_from(rank, k, end - position) for k, rank in ranks])
    chunk_corners = jnp.stack([ends[k] - below[k] for k in range(CHUNK)], axis=1)
    return put(corners, chunk_corners.reshape(-1, width), FIRST_SLOT)


class Filling(NamedTuple):
    """A step of drawing a page's cells.

    Each table has `fronts` lanes, which take the table's rows in turn. Each lane stays one cell
    behind the lane before it, so the cells above a lane's current cell have already been drawn.
    """

    fronts: Array
    step: Array
    goes_on: Array  # whether an earlier call has begun this step
    attempt: Array  # the number of the first attempt at rejection in this call


def fill_cells(
    spec: KernelSpec,
    wide: bool,
    lane_count: int,
    corners: Array,
    listed: TableList,
    needs: Needs,
    page: Page,
    filling: Filling,
) -> tuple[Array, Array]:
    """Draw the lanes' cells that have a wide law if `wide` is true, or else a narrow law.

    The corners of the other cells stay `UNFINISHED` for another call. Return the corners, and
    whether any corner is unfinished.
    """
    turn, front = jnp.divmod(jnp.arange(lane_count, dtype=jnp.int32), filling.fronts)
    block, table = jnp.divmod(turn, page.end - page.first)
    grid = _grid(spec.fixed, listed, needs, page, _Lanes(page.first + table, block, front))
    height, width = grid.drawn_shape
    fronts = jnp.minimum(filling.fronts, width)
    lap, j = jnp.divmod(filling.step - front, width)
    i = lap * fronts + front
    is_real = (block < page.blocks) & (front < fronts) & (lap >= 0) & (i < height)
    drawn = grid.drawn_before(corners, i, j)
    law, around = grid.law(drawn, i, j), drawn.corner + drawn.above + drawn.left
    streams = grid.cell_streams(i, j, _numbers(page, block, corners.shape[1]))
    earlier = grid.stored(corners, i + 1, j + 1)
    count = jnp.where(filling.goes_on & (earlier >= 0), earlier - around, cellwise.UNFINISHED)
    count = jnp.where(law.variance > 0, count, law.mode)
    if wide:
        count = cellwise.reject(
            streams, law, count, operator.call, filling.attempt, ATTEMPTS_PER_CALL
        )
    else:
        count = cellwise.invert(streams, law, count, spec.small, fixed_length=True)
    corner = jnp.where(count < 0, count, around + count).astype(corners.dtype)
    slots = jnp.where(is_real, grid.slot(i + 1, j + 1), len(corners))
    return corners.at[slots].set(corner, mode="drop"), jnp.any(is_real[:, None] & (count < 0))


def use_page(
    spec: KernelSpec,
    group_count: int,
    sums: Array,
    corners: Array,
    listed: TableList,
    needs: Needs,
    page: Page,
    asked: Thresholds | Targets,
    draws: Draws,
) -> Array:
    """Add to exceedances [table, score], or to sums [row, draw] for `Targets`.

    `draws` covers all the draws that are added to `sums`, not only this page's. A lane is a group
    of cells.
    """
    lanes = lax.optimization_barrier(_deal(needs.groups, page, group_count))
    grid, width = _grid(spec.fixed, listed, needs, page, lanes), corners.shape[1]
    shape = (grid.table.heights, grid.table.widths)
    number = lanes.place * GROUP + jnp.arange(GROUP, dtype=jnp.int32)[:, None]
    row, column = jnp.divmod(number, shape[1])
    values = grid.cell(corners, *grid.sorted_place(row, column), lax.optimization_barrier)
    count, row_total, column_total = (value.astype(float) for value in values)
    cells = Entry(count, row_total, column_total, row[..., None], column[..., None])
    leaders = jnp.arange(group_count, dtype=jnp.int32) - lanes.place
    view = PageView(spec, grid.n, shape, cells, leaders, grid.table.ordered)
    is_real = lanes.block < page.blocks
    is_leader = is_real & (lanes.place == 0)
    if isinstance(asked, Thresholds):
        thresholds, numbers = at(asked, lanes.table), _numbers(page, lanes.block, width)
        has_started = numbers >= thresholds.starts[:, None]
        wanted = is_leader[:, None] & has_started & (numbers < draws.stop)
        extreme = are_extreme(view.scores(), thresholds, grid.table.keys, numbers, spec.random_ties)
        exceedances = jnp.stack([(one & wanted).sum(1, dtype=jnp.int32) for one in extreme], 1)
        return sums.at[lanes.table].add(exceedances.astype(sums.dtype), mode="drop")
    block = (page.first_draw - draws.start) // width + lanes.block
    first = at(asked.firsts, lanes.table)
    if spec.output == "scores":
        targets = first + jnp.arange(len(spec.scores))[:, None]
        is_added, added = is_leader, jnp.stack(view.scores())
    else:
        targets = at(asked.cells, first + number)
        is_added, added = is_real & (row < shape[0]), cells.count
    rows = jnp.where(is_added, block * asked.count + targets, len(sums))
    return sums.at[rows].add(added, mode="drop")
