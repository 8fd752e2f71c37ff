"""The kernel with which a CPU resamples a list of tables: one table at a time, in plain loops.

For each block of draws and each table:

1. a sampler leaves the null tables' corners in the workspace;
2. the corners become counts, cell by cell;
3. the counts are scored and compared with the observed table, or added to some sums.

Only the draws of a block are side by side, so the work stays in the cache and nothing is padded.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ctgpu._kernels.indexing import at, count_true, fold, once, part, put
from ctgpu._kernels.inputs import CHUNK, Draws, KernelSpec, TableList, Targets, Thresholds, Walks
from ctgpu._kernels.scoring import are_extreme
from ctgpu._kernels.views import SerialView
from ctgpu._methods.resampling import urn
from ctgpu._methods.resampling.cellwise import draw_count
from ctgpu._methods.resampling.corners import Grid
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream

# Observations that leave the urn in one pass over a chunk.
STEP = 8


class Workspace(NamedTuple):
    corners: Array  # [slot, draw]
    counts: Array  # [cell, draw]
    totals: Array  # [cell, 2, draw]: row and column totals, for just one draw if they are fixed
    ranks: Array  # [observation, draw]
    snapshots: Array  # [snapshot of a chunk, boundary, draw]: the observations still below it


def resample_list(
    spec: KernelSpec,
    buffers: tuple[Workspace, Array],
    listed: TableList,
    count: Array,
    walks: Walks | None,
    asked: Thresholds | Targets,
    draws: Draws,
) -> tuple[Workspace, Array]:
    """Draw the first `count` tables, by the urn if there are `walks`, and else cell by cell.

    The results are added to the second buffer. That buffer holds exceedances [table, score], or
    sums [row, draw] if `asked` is `Targets`.
    """
    width, always = spec.width, count > 0

    def draw_block(block: Array, buffers: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
        numbers = draws.start + block * np.int64(width) + jnp.arange(width)

        def draw_table(index: Array, buffers: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
            space, sums = buffers
            grid = Grid(spec.fixed, listed, at(listed.tables, index))
            if walks is None:
                space = _fill_cells(spec, space, grid, numbers, always)
            else:
                space = _walk_urn(space, grid, at(walks, index), numbers, always)
            space = _read_cells(space, grid)
            shape = (grid.table.heights, grid.table.widths)
            cells = space.counts, space.totals
            view = SerialView(spec, grid.n, shape, cells, ordered=grid.table.ordered)
            if isinstance(asked, Targets):
                return space, _add_to_sums(sums, view, space, grid, asked, index, block)
            thresholds, keys = at(asked, index), grid.table.keys
            wanted = (numbers >= thresholds.starts) & (numbers < draws.stop)
            extreme = are_extreme(view.scores(), thresholds, keys, numbers, spec.random_ties)
            exceedances = jnp.stack([count_true(one & wanted) for one in extreme])
            return space, put(sums, (at(sums, index) + exceedances)[None], index)

        return fold(count, draw_table, buffers)

    return fold((draws.stop - draws.start + width - 1) // width, draw_block, buffers)


def _fill_cells(
    spec: KernelSpec, space: Workspace, grid: Grid, numbers: Array, always: Array
) -> Workspace:
    height, width = grid.drawn_shape

    def fill(number: Array, corners: Array) -> Array:
        i, j = jnp.divmod(number, width)
        # Read in a separate pass from the write. To do both at once, XLA would copy the whole
        # buffer.
        drawn = once(lambda: grid.drawn_before(corners, i, j), always)
        streams = once(lambda: grid.cell_streams(i, j, numbers), always)
        count = draw_count(streams, grid.law(drawn, i, j), spec.small, partial(once, always=always))
        corner = drawn.corner + drawn.above + drawn.left + count
        return put(corners, corner[None], grid.slot(i + 1, j + 1))

    return space._replace(corners=fold(height * width, fill, space.corners))


def _walk_urn(
    space: Workspace, grid: Grid, walk: Walks, numbers: Array, always: Array
) -> Workspace:
    """Draw ranks and take snapshots if `walk` asks, then walk from snapshots to each row's end."""
    ranks = _draw_ranks(space.ranks, grid, walk.ranks, numbers, always)
    chunks, dtype = grid.chunks, space.snapshots.dtype

    def ends_of(chunk: Array) -> Array:
        first = grid.table.columns + 1 + chunk * CHUNK
        return part(grid.listed.ends, first, CHUNK).astype(dtype)[:, None]

    def ranks_of(step: Array) -> list[Array]:
        # Take a slice for each observation, since XLA would copy a slice that has several users.
        return [at(ranks, step * STEP + k) for k in range(STEP)]

    def advance(below: Array, first: Array, steps: Array) -> Array:
        def step(number: Array, below: Array) -> Array:
            return urn.remove(below, ranks_of(first + number))

        return fold(steps, step, below)

    def take_snapshot(place: Array, snapshots: Array) -> Array:
        # All chunks cover one stretch of the walk in turn, while the stretch's ranks are in the
        # cache.
        (number, chunk), steps = jnp.divmod(place, chunks), walk.strides // STEP
        below = jnp.where(number > 0, at(snapshots, jnp.maximum(place - chunks, 0)), ends_of(chunk))
        below = advance(below, (number - 1) * steps, jnp.where(number > 0, steps, 0))
        return put(snapshots, below[None], place)

    needed = jnp.where(walk.lengths > 0, (walk.lengths // walk.strides + 1) * chunks, 0)
    snapshots = fold(needed, take_snapshot, space.snapshots)

    def read_row(row: Array, corners: Array) -> Array:
        end = grid.row_end(row + 1)[0].astype(jnp.int32)
        snapshot = end // walk.strides
        first, last = snapshot * (walk.strides // STEP), end // STEP

        def read_chunk(chunk: Array, corners: Array) -> Array:
            below = at(snapshots, snapshot * chunks + chunk)
            below = advance(below, first, last - first)
            rest = enumerate(ranks_of(last)[:-1])
            below = urn.remove(below, (urn.idle_from(rank, k, end % STEP) for k, rank in rest))
            return put(corners, ends_of(chunk) - below, grid.slot(row + 1, 1 + chunk * CHUNK))

        return fold(chunks, read_chunk, corners)

    corners = fold(grid.drawn_shape[0], read_row, space.corners)
    return space._replace(corners=corners, ranks=ranks, snapshots=snapshots)


def _draw_ranks(ranks: Array, grid: Grid, count: Array, numbers: Array, always: Array) -> Array:
    n = grid.n.astype(jnp.uint32)
    streams = once(lambda: substream(grid.table.keys, numbers), count > 0)

    def draw_pair(pair: Array, ranks: Array) -> Array:
        def packed() -> Array:
            first, second = urn.two_ranks(streams, pair.astype(jnp.uint32), n)
            return first | (second << 32)

        # Both ranks go in one array, or XLA would work out their hash twice.
        both = once(packed, always)
        return put(put(ranks, both[None], 2 * pair), (both >> 32)[None], 2 * pair + 1)

    return fold((count + 1) // 2, draw_pair, ranks)


def _read_cells(space: Workspace, grid: Grid) -> Workspace:
    """Turn corners into cells, in reading order with the levels as observed."""
    width = grid.table.widths

    def read_row(row: Array, cells: tuple[Array, Array]) -> tuple[Array, Array]:
        def read_cell(column: Array, cells: tuple[Array, Array]) -> tuple[Array, Array]:
            count, *totals = grid.cell(space.corners, *grid.sorted_place(row, column))
            number, both_totals = row * width + column, jnp.stack(totals)
            return put(cells[0], count[None], number), put(cells[1], both_totals[None], number)

        return fold(width, read_cell, cells)

    counts, totals = fold(grid.table.heights, read_row, (space.counts, space.totals))
    return space._replace(counts=counts, totals=totals)


def _add_to_sums(
    sums: Array,
    view: SerialView,
    space: Workspace,
    grid: Grid,
    targets: Targets,
    index: Array,
    block: Array,
) -> Array:
    def add(sums: Array, target: Array, values: Array) -> Array:
        row = block * targets.count + target
        return put(sums, (at(sums, row) + values)[None], row)

    first = at(targets.firsts, index)
    if view.spec.output == "scores":
        for number, score in enumerate(view.scores()):
            sums = add(sums, first + number, score)
        return sums

    def add_cell(number: Array, sums: Array) -> Array:
        return add(sums, at(targets.cells, first + number), at(space.counts, number))

    return fold(grid.table.heights * grid.table.widths, add_cell, sums)
