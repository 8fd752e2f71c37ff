"""Cut importance sampling into tasks and kernel calls, and turn its weights into estimates."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.calls import halvings, n_limit, padded, within_memory
from ctgpu._engine.workers import Task, Workers
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.importance.proposals import (
    DRAWS_PER_BLOCK,
    MOST_CELLS,
    DrawCount,
    ImportanceTables,
    ProposedCell,
    importance_seconds,
    logistic_scales,
)
from ctgpu._support.numerics import log_factorials, stirling_remainder
from ctgpu._support.records import taken
from ctgpu._support.streams import LEVEL_ORDERS, substream
from ctgpu._tables.arrangement import arranged_cells, at_cells, comes_first
from ctgpu._tables.tables import Tables

# Devices differ in the last digits of a weight. Rounding to these bits removes the difference.
_PVALUE_BITS, _ERROR_BITS = 24, 12
# A CPU's call takes this many tables, and an accelerator's this many blocks of draws.
_TABLES_PER_CALL, _BLOCKS_PER_CALL = 256, 4096
# An accelerator takes a step for each cell, up to one of these numbers. Each needs a program.
_CELL_CLASSES = (9, MOST_CELLS)


class Sampled(NamedTuple):
    """Tables for importance sampling, whose arrays are [table]."""

    tables: Tables
    keys: np.ndarray
    slack: np.ndarray  # [table, score]: a score this far below the table's still ties with it
    scores: tuple[str, ...]
    floor: float  # the smallest p-value that the proposals aim at


def sampling_tasks(
    sampled: Sampled, ids: np.ndarray, draws: DrawCount, workers: Workers
) -> list[Task]:
    """Return tasks that are about some `ids` and their draws, and return their `weight_sums`."""
    tables, keys, slack, scores, floor = sampled
    # All tables use one kernel size, so that only one program is compiled.
    spec = KernelSpec("both", int(n_limit(tables.totals.max())), MOST_CELLS, scores)
    heights, widths = tables.shapes[ids].T
    seconds = importance_seconds(heights, widths, len(scores), draws)
    workers.settle(seconds.sum())
    target, tasks = workers.task_seconds(seconds.sum()), []
    for alike, shape in tables.by_shape(ids):
        length, count = max(int(target / seconds[alike[0]]), 1), int(draws(*shape))
        for first in range(0, len(alike), length):
            run = ids[alike[first : first + length]]
            counts = tables.windows(shape)[tables.offsets[run]]
            work = partial(weight_sums, spec, counts, keys[run], slack[run], floor, count)
            tasks.append(Task((run, count), work))
    return tasks


def estimates(sums: np.ndarray, draws: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """From sums [..., 2] of weights and of their squares to p-values and relative errors."""
    weights, squares = np.moveaxis(sums, -1, 0)
    tails = _rounded_up((weights / draws).clip(floor, 1), _PVALUE_BITS)
    # At the floor the standard error equals the p-value, as it does for plain draws without an
    # exceedance.
    is_measured = (tails > floor) & (tails < 1)
    variances = np.ones(tails.shape)
    variances[is_measured] = squares[is_measured] / weights[is_measured] ** 2 - 1 / draws
    return tails, _rounded_up(np.sqrt(variances.clip(0, 1)), _ERROR_BITS)


def _rounded_up(values: np.ndarray, bits: int) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.ceil(mantissas * 2**bits), exponents - bits)


def weight_sums(
    spec: KernelSpec,
    counts: np.ndarray,
    keys: np.ndarray,
    slack: np.ndarray,
    floor: float,
    draws: int,
    device: Any,
) -> np.ndarray:
    """Return [table, score, 2]: the sum of the extreme draws' weights, and of their squares.

    `counts` is [table, row, column], and `draws` is a whole number of blocks.
    """
    from ctgpu._engine.compiling import Runner

    counts, runner = laid_out(counts, keys).astype(float), Runner(device)
    inputs, blocks = _inputs(spec, counts, keys, slack, floor), draws // DRAWS_PER_BLOCK
    shape = counts.shape[1:]

    def attempt(room: int) -> np.ndarray:
        length = room // blocks if runner.accelerated else room
        parts = np.split(np.arange(len(counts)), range(length, len(counts), length))
        with runner.turn():
            sums = [
                _call_kernel(spec, taken(inputs, part), shape, blocks, room, runner)
                for part in parts
            ]
        return np.concatenate(sums)

    rooms = halvings(_BLOCKS_PER_CALL if runner.accelerated else _TABLES_PER_CALL)
    return within_memory("importance sampling", runner.device, attempt, rooms)


def laid_out(counts: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Turn tables [table, row, column] so that none is wider than tall, and sort levels by total.

    Levels with equal totals are first ordered by their cells, so that the caller's order has no
    effect. These levels are then shuffled, because a layout that depended on the cells would favour
    some tables.
    """
    counts = at_cells(counts, arranged_cells(counts, ordered=False))
    # The levels of a diagonal table all look alike, so one side has to follow the other.
    counts = np.take_along_axis(counts, np.lexsort(counts.swapaxes(0, 1))[:, None], axis=2)
    height, width = counts.shape[1:]
    lots = substream(substream(keys, LEVEL_ORDERS)[:, None], np.arange(height + width + 1))
    row_order = np.lexsort((lots[:, :height], counts.sum(axis=2)))
    column_order = np.lexsort((lots[:, height:-1], counts.sum(axis=1)))
    counts = at_cells(counts, row_order[:, :, None] * width + column_order[:, None])
    if height == width:
        rows, columns = counts.sum(axis=2), counts.sum(axis=1)
        is_mirrored = (rows == columns).all(axis=1)
        turns = np.where(is_mirrored, lots[:, -1] % 2 == 1, comes_first(columns, rows))
        counts[turns] = counts[turns].swapaxes(1, 2)
    return counts


def _inputs(
    spec: KernelSpec, counts: np.ndarray, keys: np.ndarray, slack: np.ndarray, floor: float
) -> tuple[ImportanceTables, ProposedCell]:
    """The kernel's inputs. The cells are [table, cell, ...]."""
    rows, columns = counts.sum(axis=2), counts.sum(axis=1)
    n, totals = rows.sum(axis=1), np.hstack([rows, columns])
    if spec.small:
        of_totals, of_n = (log_factorials()[values.astype(int)] for values in (totals, n))
    else:
        of_totals, of_n = map(stirling_remainder, (totals, n))
    unplaced = rows[:, ::-1].cumsum(axis=1)[:, ::-1]
    by_cell = np.broadcast_arrays(counts, rows[..., None], columns[:, None], unplaced[..., None])
    observed, row_total, column_total, unplaced = (one.reshape(len(n), -1) for one in by_cell)
    scales = logistic_scales(rows, columns, floor)
    return (
        ImportanceTables(keys, n, of_totals.sum(axis=1) - of_n, slack),
        ProposedCell(observed, row_total, column_total, unplaced, scales),
    )


def _call_kernel(
    spec: KernelSpec,
    inputs: tuple[ImportanceTables, ProposedCell],
    shape: tuple[int, ...],
    blocks: int,
    room: int,
    runner: Any,
) -> np.ndarray:
    """Return the sums [table, score, 2] of as many tables as one call takes."""
    from ctgpu._methods.importance.kernels import weigh_in_turn, weigh_together

    (tables, cells), count = inputs, len(inputs[0].n)
    sizes = np.array([count, *shape, blocks], np.int32)
    tables = ImportanceTables(*(padded(field, room) for field in tables))
    if runner.accelerated:
        steps = next(steps for steps in _CELL_CLASSES if steps >= shape[0] * shape[1])
        cells = ProposedCell(
            *(padded(padded(field, room).swapaxes(0, 1), steps) for field in cells)
        )
        by_block = runner.fetch(runner.call(weigh_together, (spec,), None, tables, cells, sizes))
        return by_block[: count * blocks].reshape(count, blocks, -1, 2).sum(axis=1)
    cells = ProposedCell(
        *(padded(field.reshape(-1, *field.shape[2:]), room * spec.cells) for field in cells)
    )
    blank = np.zeros((room, len(spec.scores), 2))
    return runner.fetch(runner.call(weigh_in_turn, (spec,), blank, tables, cells, sizes))[:count]
