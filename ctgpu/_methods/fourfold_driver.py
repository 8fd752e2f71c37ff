"""Run the kernel of exact 2×2 tests, on tables in blocks of a fixed size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._engine.back_off import halvings, within_memory
from ctgpu._engine.size_classes import n_limit
from ctgpu._engine.table_lists import padded
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._support.limits import EXACT_PRODUCTS_N

TABLES_PER_CALL = 2**14
# A CPU takes this many tables side by side, for as many steps as the longest reach among them.
TABLES_PER_BLOCK = 64


@dataclass(frozen=True)
class FourfoldTask:
    """Up to `TABLES_PER_CALL` tables, best in the order of their reaches."""

    counts: np.ndarray  # [table, 2, 2]
    reaches: np.ndarray  # [table]: how far from its mean the first cell need go
    scores: tuple[str, ...]
    low: np.ndarray  # [table, score]: from here to `high` is a tie
    high: np.ndarray

    def part(self, tables: slice) -> "FourfoldTask":
        counts, reaches = self.counts[tables], self.reaches[tables]
        return FourfoldTask(counts, reaches, self.scores, self.low[tables], self.high[tables])


def fourfold_tails(task: FourfoldTask, device: Any) -> np.ndarray:
    """Return [2, table, score]: the chance of a score above each table's, and of a tie with it."""
    from ctgpu._engine.compiling import Runner

    largest_n = max(int(n_limit(task.counts.sum(axis=(1, 2)).max())), EXACT_PRODUCTS_N)
    spec, runner = KernelSpec("both", largest_n, scores=task.scores), Runner(device)

    def attempt(room: int) -> np.ndarray:
        parts = (task.part(slice(first, first + room)) for first in range(0, len(task.low), room))
        return np.concatenate([_call_kernel(part, spec, room, runner) for part in parts], axis=1)

    return within_memory("exact 2×2 tests", device, attempt, halvings(TABLES_PER_CALL))


def _call_kernel(task: FourfoldTask, spec: KernelSpec, room: int, runner: Any) -> np.ndarray:
    """Return the tails of at most `room` tables. Each call is padded to `room` tables."""
    from ctgpu._kernels.fourfold import STEPS_PER_CALL, Fourfold, Sums, sum_tails

    a, b, c, d = task.counts.reshape(-1, 4).T.astype(float)
    row, column, n = a + b, a + c, a + b + c + d
    width = room if runner.accelerated else TABLES_PER_BLOCK

    def in_blocks(values: np.ndarray) -> np.ndarray:
        blocks = padded(values, room).reshape(-1, width, *values.shape[1:])
        return np.ascontiguousarray(np.moveaxis(blocks, 1, -1))

    # The peak is within one step of the mean.
    reaches = np.ceil(task.reaches) + 1
    fields = (row, column, n, _peak(row, column, n), reaches, task.low, task.high)
    tables = Fourfold(*map(in_blocks, fields))
    weight, total, *tails = np.zeros((2 + 2 * len(task.scores), len(tables.n), 2, width))
    sums = Sums(weight, total, tuple(tails[::2]), tuple(tails[1::2]))
    if runner.accelerated:
        tables = runner.send(tables)
        for first in np.arange(0, reaches.max() + 1, STEPS_PER_CALL, dtype=np.int32):
            sums = runner.call(sum_tails, (spec,), sums, tables, first, None)
    else:
        steps = tables.reach.max(axis=1).astype(np.int32) + 1
        sums = runner.call(sum_tails, (spec,), sums, tables, np.int32(0), steps)
    sums = runner.fetch(sums)

    def of_tables(by_direction: Any) -> np.ndarray:
        return np.sum(by_direction, axis=-2).reshape(-1, room)[:, : len(n)].T

    return np.stack([of_tables(sums.above), of_tables(sums.tied)]) / of_tables(sums.total)


def _peak(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> np.ndarray:
    """A likeliest count for the first cell. The choice does not depend on the order of levels."""
    small_row, small_column = np.minimum(row, n - row), np.minimum(column, n - column)
    rarest = np.floor((small_row + 1) * (small_column + 1) / (n + 2))
    in_small_row = np.where(column == small_column, rarest, small_row - rarest)
    return np.where(row == small_row, in_small_row, column - in_small_row)
