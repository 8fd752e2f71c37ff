"""Run the kernel of exact 2×2 tests, on tables in blocks of a fixed size."""

from typing import Any

import numpy as np

from ctgpu._engine.calls import halvings, n_limit, padded, within_memory
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._support.numerics import EXACT_PRODUCTS_N
from ctgpu._support.records import taken

TABLES_PER_CALL = 2**14
# A CPU takes this many tables side by side, for as many steps as the longest reach among them.
TABLES_PER_BLOCK = 64


def fourfold_tails(
    counts: np.ndarray,
    reaches: np.ndarray,
    bands: tuple[np.ndarray, np.ndarray],
    scores: tuple[str, ...],
    device: Any,
) -> np.ndarray:
    """Return [2, table, score]: the chance of a score above each table's, and of a tie with it.

    `counts` is [table, 2, 2], best in the order of `reaches`, which say how far from its mean each
    first cell need go. `bands` are the low and high ends [table, score] of the tie bands.
    """
    from ctgpu._engine.compiling import Runner

    largest_n = max(int(n_limit(counts.sum(axis=(1, 2)).max())), EXACT_PRODUCTS_N)
    spec, runner = KernelSpec("both", largest_n, scores=scores), Runner(device)

    def attempt(room: int) -> np.ndarray:
        parts = np.split(np.arange(len(counts)), range(room, len(counts), room))
        calls = (taken((counts, reaches, bands), part) for part in parts)
        return np.concatenate([_call_kernel(*call, spec, room, runner) for call in calls], axis=1)

    return within_memory("exact 2×2 tests", runner.device, attempt, halvings(TABLES_PER_CALL))


def _call_kernel(
    counts: np.ndarray,
    reaches: np.ndarray,
    bands: tuple[np.ndarray, np.ndarray],
    spec: KernelSpec,
    room: int,
    runner: Any,
) -> np.ndarray:
    """Return the tails of at most `room` tables. Each call is padded to `room` tables."""
    from ctgpu._methods.exact.fourfold_kernel import STEPS_PER_CALL, Fourfold, Sums, sum_tails

    a, b, c, d = counts.reshape(-1, 4).T.astype(float)
    row, column, n = a + b, a + c, a + b + c + d
    width = room if runner.accelerated else TABLES_PER_BLOCK

    def in_blocks(values: np.ndarray) -> np.ndarray:
        blocks = padded(values, room).reshape(-1, width, *values.shape[1:])
        return np.ascontiguousarray(np.moveaxis(blocks, 1, -1))

    # The peak is within one step of the mean.
    reaches = np.ceil(reaches) + 1
    fields = (row, column, n, _peak(row, column, n), reaches, *bands)
    tables = Fourfold(*map(in_blocks, fields))
    weight, total, *tails = np.zeros((2 + 2 * len(spec.scores), len(tables.n), 2, width))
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
