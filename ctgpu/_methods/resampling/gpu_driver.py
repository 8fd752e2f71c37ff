"""Resample a list of tables on an accelerator, by queueing the kernels page after page.

The list goes to the device once, and each call then names its page by a few numbers. No array's
size depends on the data, so a job needs few programs, and the next job needs the same programs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._engine.compiling import USERS_PER_ACCELERATOR, Buffer, Runner
from ctgpu._engine.costs import chunks_of
from ctgpu._kernels.inputs import CHUNK, GROUP, Draws, KernelSpec
from ctgpu._kernels.laws import WIDE_VARIANCE
from ctgpu._methods.resampling import gpu_kernels
from ctgpu._methods.resampling.corners import FIRST_SLOT
from ctgpu._methods.resampling.gpu_kernels import Filling, Needs, Page, Walked
from ctgpu._methods.resampling.planning import TABLES, Batch, Listing
from ctgpu._support.numerics import EXACT_PRODUCTS_N

# The share of a device's memory that buffers may take. XLA's working arrays need the rest.
_BUFFER_SHARE = 0.5
_MOST_HALVINGS = 6


@dataclass(frozen=True)
class PageSizes:
    """The lanes of each kernel."""

    chunks: int
    groups: int
    cells: int
    # Two choices of lanes for the same buffer. A few long strips need many snapshots, whereas many
    # short strips need many lanes.
    walks: tuple[int, int]
    snapshots: int  # how many snapshots of a chunk the buffer holds

    def buffers(self, spec: KernelSpec) -> tuple[Buffer, Buffer]:
        return (
            Buffer((FIRST_SLOT + CHUNK * self.chunks, spec.width), _widened(spec).count_type),
            Buffer((CHUNK * self.snapshots, spec.width), np.dtype(np.int32)),
        )


def page_sizes(spec: KernelSpec, runner: Runner) -> Iterator[PageSizes]:
    """Yield the sizes that should fit the device's memory, the largest first."""
    for halvings in range(_MOST_HALVINGS + 1):
        chunks = 2**15 >> halvings
        sizes = PageSizes(
            chunks=max(chunks, spec.cells // 2),
            groups=max(chunks * 3 // 4, spec.cells // 8),
            cells=chunks // 4,
            walks=(max(chunks // 32, 256), max(chunks // 4, 256)),
            snapshots=32 * chunks,
        )
        needed = sum(np.prod(shape) * dtype.itemsize for shape, dtype in sizes.buffers(spec))
        fits = USERS_PER_ACCELERATOR * needed <= _BUFFER_SHARE * runner.memory
        if fits or halvings == _MOST_HALVINGS:
            yield sizes


def _widened(spec: KernelSpec) -> KernelSpec:
    """Use counts of 32 bits or more. 16 bits would save little, and double some jobs' programs."""
    return replace(spec, largest_n=max(spec.largest_n, EXACT_PRODUCTS_N))


def page_through(
    listing: Listing, draws: Draws, sums: Any, runner: Runner, sizes: PageSizes
) -> Any:
    pager = _Pager(listing, runner, sizes)
    static = (_widened(listing.batch.spec), sizes.groups)
    with runner.workspace(*sizes.buffers(listing.batch.spec)) as space:
        asked, wanted = runner.send((listing.asked, draws))
        for page in pager.drawn_pages(space, draws):
            data = (space[0], *pager.on_device, page, asked, wanted)
            sums = runner.call(gpu_kernels.use_page, static, sums, *data)
        # Waiting for the result before giving up the workspace keeps further threads from queueing
        # work, each with another set of buffers.
        return runner.fetch(sums)


class _Pager:
    def __init__(self, listing: Listing, runner: Runner, sizes: PageSizes) -> None:
        self._batch, self._runner, self._sizes = listing.batch, runner, sizes
        margins, given = listing.batch.margins, listing.batch.spec.fixed == "both"
        self._heights, self._widths = margins.heights - given, margins.widths - given
        chunks = chunks_of(self._widths)
        groups = -(-margins.heights * margins.widths // GROUP)
        each = (chunks * listing.batch.opens_strip(), chunks * self._heights, groups)
        self._needs = Needs(*map(_running_total, each))
        self.on_device = runner.send((listing.listed, self._needs))

    def drawn_pages(self, space: list[Any], draws: Draws) -> Iterator[Page]:
        """Yield each page once the calls that leave its corners in `space[0]` are queued."""
        sizes, count, width = self._sizes, len(self._heights), self._batch.spec.width
        blocks = -(-int(draws.stop - draws.start) // width)
        limits = [(self._needs.chunks, sizes.chunks), (self._needs.groups, sizes.groups)]
        if self._batch.sampler == "urn":
            few, many = sizes.walks
            lanes = many if int(self._needs.walks[count]) * blocks > 4 * few else few
            sampled = (self._needs.walks, lanes)
        else:
            sampled = (np.arange(count + 1), sizes.cells)
        # A short list has several blocks of draws side by side, to fill the sampler's lanes.
        fitting = min(room // int(np.diff(needs).max()) for needs, room in (sampled, *limits))
        together = min(max(sampled[1] // int(sampled[0][count]), 1), fitting)
        together = -(-blocks // -(-blocks // together))
        for block in range(0, blocks, together):
            numbers = np.int32(min(together, blocks - block)), draws.start + block * width
            whole = Page(np.int32(0), np.int32(count), *numbers)
            if self._batch.sampler == "urn":
                for strips in _cut(whole, [sampled]):
                    yield from self._walk(space, strips, lanes, _cut(strips, limits))
            else:
                for page in _cut(whole, [sampled, *limits]):
                    self._fill(space, page)
                    yield page

    def _walk(
        self, space: list[Any], strips: Page, lanes: int, pages: Iterator[Page]
    ) -> Iterator[Page]:
        call, margins = self._runner.call, self._batch.margins
        longest = int(margins.sides.before_largest[margins.rows[strips.first : strips.end]].max())
        starts = np.arange(0, longest, gpu_kernels.WALKED_PER_CALL, dtype=np.int32)
        steps = len(starts) * gpu_kernels.WALKED_PER_CALL // gpu_kernels.STEP
        stride = gpu_kernels.STEP * -(-steps // (self._sizes.snapshots // lanes - 1))
        walked = self._runner.send(Walked(strips, np.int32(lanes), np.int32(stride)))
        for start in starts:
            space[1] = call(
                gpu_kernels.walk_strips, (lanes,), space[1], *self.on_device, walked, start
            )
        for page in pages:
            for step in np.arange(stride // gpu_kernels.STEP, dtype=np.int32):
                data = (space[1], *self.on_device, walked, page, step)
                space[0] = call(gpu_kernels.read_snapshots, (), space[0], *data)
            yield page

    def _fill(self, space: list[Any], page: Page) -> None:
        """Make the calls that the margins suggest and, if a count is left unfinished, more."""
        tables, spec = slice(page.first, page.end), self._batch.spec
        heights, widths = self._heights[tables], self._widths[tables]
        spare = self._sizes.cells // (len(heights) * int(page.blocks))
        # With just the total fixed, a row depends on all of the one before.
        fronts = 1 if spec.fixed == "total" else min(spare, int(heights.max()))
        table_fronts = np.minimum(fronts, widths)
        steps = int(
            (-(-heights // table_fronts) * widths + np.minimum(table_fronts, heights) - 1).max()
        )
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
                        gpu_kernels.fill_cells, static, space[0], *self.on_device, page, filling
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


def _cut(whole: Page, limits: list[tuple[np.ndarray, int]]) -> Iterator[Page]:
    """Cut `whole` into pages that keep within every limit.

    A limit is the running totals of what the tables need, and the room that a page has for it.
    """
    first = whole.first
    while first < whole.end:
        ends = (
            np.searchsorted(needs, needs[first] + room // int(whole.blocks), "right") - 1
            for needs, room in limits
        )
        end = np.int32(min(whole.end, *ends))
        yield whole._replace(first=first, end=end)
        first = end
