"""Plan the steps of the urn's kernel."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.batches import Batch, Blocks
from ctgpu._engine.layout import Layout, in_groups, padded, size_class, unroll
from ctgpu._engine.sheets import BOUNDARIES, CPU_SIDE, CPU_STRIDE, share_sheets
from ctgpu._kernels.inputs import EDGE, RUN, Recipe, Runs, Walk
from ctgpu._kernels.sampling import walk_urns
from ctgpu._support.streams import scramble
from ctgpu._tables.margins import Margins

_CPU_LANES = 8
_CPU_STEPS = 2048
_CPU_SPANS = 128
_CPU_RUNS_PER_STEP = 4
_ACCELERATOR_SIDES = (1024, 512, 256)
# Observations in a step, with the mean gap between cuts that it serves. Each step is a launch.
_ACCELERATOR_STRIDES = ((4, 6), (16, 48), (64, 1024), (128, np.inf))
# Up to this many walks side by side, a step costs no more than its launch, so padding is free.
_DRAWS_WITHIN_A_LAUNCH = 2**16


class _Boundaries(NamedTuple):
    """The inner boundaries of all sheets on one side."""

    values: np.ndarray  # sheet after sheet, each rising
    starts: np.ndarray  # [sheet]
    counts: np.ndarray  # [sheet]
    places: np.ndarray  # [block, level + 1]: within its sheet, or −1 at an edge

    def of(self, sheets: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.values[self.starts[sheets] + np.minimum(places, self.counts[sheets] - 1)]


class _Steps(NamedTuple):
    """A batch's whole walk, with positions counted in each lane's own urn."""

    stride: int
    groups: np.ndarray  # [step]
    starts: np.ndarray  # [step, lane]
    stops: np.ndarray  # [step, lane]
    targets: np.ndarray  # [step]
    ends: np.ndarray  # [group, lane, boundary]
    sources: np.ndarray  # [group, lane]: places in the `Runs` of whole urns


def plan_walks(
    recipe: Recipe, layout: Layout, margins: Margins, keys: np.ndarray, blocks: Blocks, shared: bool
) -> Iterator[Batch]:
    """Under `shared`, tables with the same n have the same key."""
    by_table = np.arange(len(keys))
    if shared:
        sides = _ACCELERATOR_SIDES if layout.accelerated else ()
        side = next((side for side in sides if side * side * 3 // 2 < layout.slots), CPU_SIDE)
        by_table = np.unique(share_sheets(margins, side)[0], return_inverse=True)[1]
    copies = (blocks.firsts - blocks.firsts[0]) // layout.width
    _, leaders, sheets = np.unique((copies << 32) + by_table[blocks.tables], True, True)
    rows, columns = (
        _boundaries(sheets, totals.take(blocks.tables, axis=0), margins.shapes[blocks.tables, axis])
        for axis, totals in enumerate((margins.rows, margins.columns))
    )
    tables, firsts = blocks.tables[leaders], blocks.firsts[leaders]
    n = margins.rows.sum(axis=1).astype(np.int32)[tables]
    _, origins, sources = np.unique(keys[tables] + scramble(firsts.astype(np.uint64)), True, True)
    urns = Runs(keys[tables[origins]], firsts[origins], np.zeros_like(origins), n[origins])
    # Lanes keep step, so like sheets go together, as do those that take the same ranks.
    length = rows.of(np.arange(len(n)), rows.counts)
    order = np.lexsort((length, sources if shared else length, -rows.counts))
    widths, ranks = -(-columns.counts // BOUNDARIES), np.argsort(order)[sheets]
    by_rank = np.argsort(ranks, kind="stable")
    for portion, lanes in _portions(rows.counts[order], widths[order], layout):
        chosen = order[portion]
        owners, parts = (in_groups(values, lanes) for values in unroll(widths[chosen]))
        steps = _steps(chosen[owners], parts, rows, columns, sources, layout)
        inside = by_rank[slice(*np.searchsorted(ranks[by_rank], [portion.start, portion.stop]))]
        first_lanes = (widths[chosen].cumsum() - widths[chosen])[ranks[inside] - portion.start]
        size = lanes * BOUNDARIES
        group, within = np.divmod(first_lanes[:, None] * BOUNDARIES + columns.places[inside], size)
        group_slots = steps.targets[np.searchsorted(steps.groups, np.arange(len(owners)))]
        yield Batch(
            Blocks(blocks.tables[inside], blocks.firsts[inside]),
            np.where(rows.places[inside] < 0, EDGE, rows.places[inside] * size),
            np.where(columns.places[inside] < 0, EDGE, group_slots[group] + within),
            int(steps.targets[-1]) + size,
            partial(_draw, recipe, layout, steps.stride, list(_pages(steps, urns, recipe, layout))),
        )


def _boundaries(sheets: np.ndarray, totals: np.ndarray, levels: np.ndarray) -> _Boundaries:
    inner = np.arange(totals.shape[1]) < levels[:, None] - 1
    ends = (sheets[:, None] << 32) + totals.cumsum(axis=1).astype(np.int64)
    values, found = np.unique(ends[inner], return_inverse=True)
    counts = np.bincount(values >> 32)
    starts = counts.cumsum() - counts
    places = np.full((len(sheets), totals.shape[1] + 1), -1)
    places[:, 1:][inner] = found - starts[sheets].repeat(levels - 1)
    return _Boundaries((values & 0xFFFFFFFF).astype(np.int32), starts, counts, places)


def _portions(cuts: np.ndarray, widths: np.ndarray, layout: Layout) -> Iterator[tuple[slice, int]]:
    """Cut sheets, whose `cuts` fall, into those that fit one buffer. Yield lanes per group too."""
    lane_cuts, lane_ends, start = cuts.repeat(widths), widths.cumsum(), 0
    room = (layout.slots - 1) // BOUNDARIES
    while start < len(cuts):
        first = lane_ends[start] - widths[start]
        ahead = lane_cuts[first : first + room]
        if layout.accelerated:
            # Rounding up may add a quarter, and each lane needs room for a few runs of ranks.
            most = min(room * 4 // (5 * ahead[0]), layout.slots // (4 * RUN))
            alike, near = (np.count_nonzero(times * ahead > ahead[0]) for times in (2, 8))
            fitting = min(max(alike, min(near, _DRAWS_WITHIN_A_LAUNCH // layout.width)), most)
        else:
            groups = np.count_nonzero(ahead[::_CPU_LANES].cumsum() * _CPU_LANES <= room)
            fitting = groups * _CPU_LANES
        stop = max(int(np.searchsorted(lane_ends, first + fitting, "right")), start + 1)
        lanes = size_class(lane_ends[stop - 1] - first) if layout.accelerated else _CPU_LANES
        yield slice(start, stop), lanes
        start = stop


def _steps(
    sheets: np.ndarray,
    parts: np.ndarray,
    rows: _Boundaries,
    columns: _Boundaries,
    sources: np.ndarray,
    layout: Layout,
) -> _Steps:
    """Lanes [group, lane] each follow one part of a sheet's boundaries. They meet at every cut."""
    groups, cuts = unroll(rows.counts[sheets[:, 0]])
    stops = rows.of(sheets[groups], cuts[:, None])
    starts = np.where(cuts[:, None] > 0, np.roll(stops, 1, axis=0), 0)
    gaps = (stops - starts).max(axis=1)
    stride = CPU_STRIDE
    if layout.accelerated:
        stride = next(size for size, most in _ACCELERATOR_STRIDES if gaps.mean() < most)
    rounds, within = unroll(-(-gaps // stride))
    stops = stops[rounds]
    return _Steps(
        stride,
        groups[rounds],
        np.minimum(starts[rounds] + stride * within[:, None], stops),
        stops,
        1 + rounds * (sheets.shape[1] * BOUNDARIES),
        columns.of(sheets[..., None], parts[..., None] * BOUNDARIES + np.arange(BOUNDARIES)),
        sources[sheets],
    )


def _pages(steps: _Steps, urns: Runs, recipe: Recipe, layout: Layout) -> Iterator[Walk]:
    """Cut the steps into calls whose ranks fit their buffer."""
    total, room = len(steps.groups), layout.slots // RUN
    start, size = 0, total if layout.accelerated else _CPU_STEPS
    while start < total:
        last_group = steps.groups[start] + _CPU_SPANS
        part = slice(start, min(start + size, int(np.searchsorted(steps.groups, last_group))))
        changes = np.flatnonzero(np.diff(steps.groups[part], prepend=-1, append=-1))
        firsts, lasts = start + changes[:-1], start + changes[1:] - 1
        groups = steps.groups[firsts]
        reached = np.minimum(steps.starts[lasts] + steps.stride, steps.stops[lasts])
        runs, shifts = _runs(urns, steps.sources[groups], steps.starts[firsts], reached)
        if len(runs.n) > room and size > 1:
            size = max((part.stop - start) * room * 7 // (8 * len(runs.n)), 1)
            continue
        side_by_side = size_class(len(runs.n)) if layout.accelerated else _CPU_RUNS_PER_STEP
        run_count = side_by_side if layout.accelerated else -(-room // side_by_side) * side_by_side
        length, spans = layout.length(part.stop - start, _CPU_STEPS), layout.length(1, _CPU_SPANS)
        shifts = shifts.repeat(np.diff(changes), axis=0)
        goes_on = (firsts > 0) & (steps.groups[firsts - 1] == groups)
        yield Walk(
            Runs(*(padded(field, run_count).reshape(-1, side_by_side) for field in runs)),
            np.int64(-(-len(runs.n) // side_by_side)),
            padded(steps.ends[groups].astype(recipe.rank_type), spans),
            padded(np.where(goes_on, steps.targets[firsts - 1], EDGE), spans),
            padded(changes, spans + 1),
            np.int64(len(groups)),
            padded(steps.starts[part] + shifts, length),
            padded(steps.stops[part] + shifts, length),
            padded(steps.targets[part], length, repeat_last=True),
        )
        start = part.stop


def _runs(
    urns: Runs, sources: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[Runs, np.ndarray]:
    """Return the runs that cover each lane's positions, and what makes those places among them."""
    low, high = ((sources << 32) + runs for runs in (starts // RUN, -(-stops // RUN)))
    order = np.argsort(low, axis=None)
    low, high = low.ravel()[order], np.maximum.accumulate(high.ravel()[order])
    opens = np.append(True, low[1:] > high[:-1])
    sizes = high[np.append(opens[1:], True)] - low[opens]
    owners, firsts = low[opens] >> 32, low[opens] & 0xFFFFFFFF
    shifts = np.empty(sources.size, np.int32)
    shifts[order] = (RUN * (1 + sizes.cumsum() - sizes - firsts))[opens.cumsum() - 1]
    merged, within = unroll(sizes)
    runs = Runs(*(field[owners[merged]] for field in urns))
    runs = runs._replace(positions=(RUN * (firsts[merged] + within)).astype(np.int32))
    idle = Runs(*(np.concatenate([np.zeros(1, field.dtype), field]) for field in runs))
    return idle, shifts.reshape(sources.shape)


def _draw(
    recipe: Recipe,
    layout: Layout,
    stride: int,
    pages: list[Walk],
    machine: Any,
    sums: Any,
    offset: np.int64,
) -> Any:
    shape = (pages[0].runs.n.size * RUN, layout.width)
    ranks = None if layout.accelerated else machine.buffer(shape, recipe.rank_type, "ranks")
    for page in pages:
        (sums, ranks), _ = machine.call(walk_urns, (stride,), (sums, ranks), page, offset)
    machine.release(ranks, "ranks")
    return sums
