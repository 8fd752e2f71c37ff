"""Resample a list of tables on an accelerator, by queueing the kernels page after page.

The list goes to the device once, and each call then names its page by a few numbers. No array's
size depends on the data, so a job needs few programs, and the next job needs the same programs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ctgpu._engine.compiling import USERS_PER_ACCELERATOR, Buffer, Runner
from ctgpu._engine.costs import chunks_of
from ctgpu._kernels.inputs import CHUNK, GROUP, Draws, KernelSpec
from ctgpu._kernels.laws import WIDE_VARIANCE
from ctgpu._methods.resampling import gpu_kernels
from ctgpu._methods.resampling.corners import FIRST_SLOT
from ctgpu._methods.resampling.gpu_kernels import (
    STEP,
    WALKED_PER_TURN,
    Filling,
    Needs,
    Page,
    Turns,
    Walked,
)
from ctgpu._methods.resampling.planning import TABLES, Batch, Listing
from ctgpu._support.numerics import EXACT_PRODUCTS_N

# The share of a device's memory that buffers may take. XLA's working arrays need the rest.
_BUFFER_SHARE = 0.5
_MOST_HALVINGS = 7

# The running totals of what the tables need, and the room that a page has for it.
_Limit: TypeAlias = tuple[np.ndarray, int]


@dataclass(frozen=True)
class PageSizes:
    """The lanes of each kernel."""

    chunks: int
    groups: int
    cells: int
    walks: int
    snapshots: int  # how many snapshots of a chunk the buffer holds

    def buffers(self, spec: KernelSpec) -> tuple[Buffer, Buffer]:
        return (
            Buffer((FIRST_SLOT + CHUNK * self.chunks, spec.width), _widened(spec).count_type),
            Buffer((CHUNK * self.snapshots, spec.width), np.dtype(np.int32)),
        )


def page_sizes(spec: KernelSpec, runner: Runner) -> Iterator[PageSizes]:
    """Yield the sizes that should fit the device's memory, the largest first."""
    for halvings in range(_MOST_HALVINGS + 1):
        chunks = 2**16 >> halvings
        sizes = PageSizes(
            chunks=max(chunks, spec.cells // 2),
            groups=max(chunks * 3 // 4, spec.cells // 8),
            cells=min(chunks // 4, 2**13),
            walks=max(chunks // 32, 256),
            snapshots=32 * chunks,
        )
        needed = sum(math.prod(shape) * dtype.itemsize for shape, dtype in sizes.buffers(spec))
        fits = USERS_PER_ACCELERATOR * needed <= _BUFFER_SHARE * runner.memory
        if fits or halvings == _MOST_HALVINGS:
            yield sizes


def _widened(spec: KernelSpec) -> KernelSpec:
    """Use counts of 32 bits or more. 16 bits would save little, and double some jobs' programs."""
    return replace(spec, largest_n=max(spec.largest_n, EXACT_PRODUCTS_N))


def page_through(
    listing: Listing, draws: Draws, sums: Any, runner: Runner, sizes: PageSizes
) -> Any:
    with runner.workspace(*sizes.buffers(listing.batch.spec)) as space:
        pager = _Pager(listing, draws, runner, sizes)
        sums = (pager.by_urn if listing.batch.sampler == "urn" else pager.cellwise)(space, sums)
        # Waiting for the result before giving up the workspace keeps further threads from queueing
        # work, each with another set of buffers.
        return runner.fetch(sums)


class _Pager:
    """Queues the calls that add a list's results to some sums, and returns those sums."""

    def __init__(self, listing: Listing, draws: Draws, runner: Runner, sizes: PageSizes) -> None:
        self._batch, self._draws, self._runner, self._sizes = listing.batch, draws, runner, sizes
        margins, given = listing.batch.margins, listing.batch.spec.fixed == "both"
        self._heights, self._widths = margins.heights - given, margins.widths - given
        chunks = chunks_of(self._widths)
        groups = -(-margins.heights * margins.widths // GROUP)
        each = (chunks * listing.batch.opens_strip(), chunks * self._heights, groups)
        self._needs = needs = Needs(*map(_running_total, each))
        self._limits = [(needs.chunks, sizes.chunks), (needs.groups, sizes.groups)]
        self._static = (_widened(listing.batch.spec), sizes.groups)
        self._list, self._wanted = runner.send(((listing.listed, needs), (listing.asked, draws)))

    def by_urn(self, space: list[Any], sums: Any) -> Any:
        sizes, margins, walks = self._sizes, self._batch.margins, self._needs.walks
        turns = -(-int(margins.sides.before_largest[margins.rows].max()) // WALKED_PER_TURN)
        steps, room = turns * WALKED_PER_TURN // STEP, sizes.snapshots // sizes.walks
        # Teams share the room for snapshots. A lone team that lacks room takes fewer snapshots.
        most_teams = max(room // (steps + 1), 1)
        steps_per_stride = -(-steps // (room // most_teams - 1))
        limit, static = (walks, most_teams * sizes.walks), (*self._static, sizes.walks)
        layout = np.array([STEP * steps_per_stride, turns, room // most_teams], np.int32)
        for whole in self._runs_of_blocks(limit):
            for strips in _cut(whole, [limit]):
                teams = -(-(walks[strips.end] - walks[strips.first]) * strips.blocks // sizes.walks)
                for number, page in enumerate(_cut(strips, self._limits)):
                    walking = 0 if number else teams * turns
                    loops = Turns(np.int32(walking), np.int32(steps_per_stride))
                    data = (*self._list, Walked(strips, *layout), page, loops, *self._wanted)
                    *space[:], sums = self._runner.call(
                        gpu_kernels.draw_page, static, (*space, sums), *data
                    )
        return sums

    def cellwise(self, space: list[Any], sums: Any) -> Any:
        limit = (np.arange(len(self._heights) + 1), self._sizes.cells)
        for whole in self._runs_of_blocks(limit):
            for page in _cut(whole, [limit, *self._limits]):
                self._fill(space, page)
                data = (space[0], *self._list, page, *self._wanted)
                sums = self._runner.call(gpu_kernels.use_page, self._static, sums, *data)
        return sums

    def _runs_of_blocks(self, sampled: _Limit) -> Iterator[Page]:
        """Yield the whole list for some blocks of draws at a time, to fill the sampler's lanes."""
        draws, count, width = self._draws, len(self._heights), self._batch.spec.width
        blocks = -(-int(draws.stop - draws.start) // width)
        limits = (sampled, *self._limits)
        fitting = min(room // int(np.diff(needs).max()) for needs, room in limits)
        together = min(max(sampled[1] // int(sampled[0][count]), 1), fitting)
        together = -(-blocks // -(-blocks // together))
        for block in range(0, blocks, together):
            numbers = np.int32(min(together, blocks - block)), draws.start + block * width
            yield Page(np.int32(0), np.int32(count), *numbers)

    def _fill(self, space: list[Any], page: Page) -> None:
        """Make the calls that the margins suggest and, if a count is left unfinished, more."""
        tables, spec = slice(page.first, page.end), self._batch.spec
        heights, widths = self._heights[tables], self._widths[tables]
        spare = self._sizes.cells // (len(heights) * int(page.blocks))
        # With just the total fixed, a row depends on all of the one before.
        fronts = 1 if spec.fixed == "total" else min(spare, int(heights.max()))
        table_fronts = np.minimum(fronts, widths)
        laps = -(-heights // table_fronts)
        steps = int((laps * widths + np.minimum(table_fronts, heights) - 1).max())
        inverts, rejections = _likely_methods(self._batch, tables)
        while True:
            unfinished = []
            for step in range(steps):
                methods = [False] * inverts + [True] * rejections
                for number, wide in enumerate(methods):
                    attempt = (number - inverts) * gpu_kernels.ATTEMPTS_PER_CALL
                    filling = Filling(
                        np.int32(fronts), np.int32(step), np.bool_(number), np.int32(attempt)
                    )
                    # Only inversion depends on whether n is small.
                    needed = KernelSpec(spec.fixed, (_widened(spec) if wide else spec).largest_n)
                    static = (needed, wide, self._sizes.cells)
                    space[0], left = self._runner.call(
                        gpu_kernels.fill_cells, static, space[0], *self._list, page, filling
                    )
                unfinished.append(left)
            if not any(self._runner.fetch(unfinished)):
                return
            inverts, rejections = True, rejections + 1


def _likely_methods(batch: Batch, tables: slice) -> tuple[bool, int]:
    """Return whether some cell may need inversion, and the calls of rejection for each cell.

    The largest levels come last, so a drawn cell's variance lies between its mean and a quarter of
    its mean.
    """
    margins = batch.margins.take(tables)
    sides, total = margins.sides, margins.sides.n[margins.columns]
    least, most = (
        totals[margins.rows] * totals[margins.columns] / total
        for totals in (sides.smallest, sides.n - sides.before_largest)
    )
    return bool(least.min() < 6 * WIDE_VARIANCE), int(most.max() > 0.8 * WIDE_VARIANCE)


def _running_total(sizes: np.ndarray) -> np.ndarray:
    """Return running totals [TABLES + 1], which start at 0 and stay level past the last table."""
    totals = np.full(TABLES + 1, sizes.sum(), np.int32)
    totals[: len(sizes)] = sizes.cumsum() - sizes
    return totals


def _cut(whole: Page, limits: list[_Limit]) -> Iterator[Page]:
    """Cut `whole` into pages that keep within every limit."""
    first = whole.first
    while first < whole.end:
        ends = (
            np.searchsorted(needs, needs[first] + room // int(whole.blocks), "right") - 1
            for needs, room in limits
        )
        end = np.int32(min(whole.end, *ends))
        yield whole._replace(first=first, end=end)
        first = end
