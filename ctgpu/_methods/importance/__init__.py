"""The method for far tails whose margins suit it: importance sampling (after Harrison 2012)."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ctgpu._engine.calls import halvings, n_limit, padded, within_memory
from ctgpu._engine.workers import Task
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.importance.proposals import (
    DRAWS_PER_PASS,
    MOST_CELLS,
    ImportanceTables,
    ProposedCell,
    importance_draws,
    importance_seconds,
    logistic_laws,
    suit_importance,
)
from ctgpu._methods.method import Job
from ctgpu._methods.splitting.particles import arranged_cells
from ctgpu._methods.tally import Ledger, Pending, Tally, own_keys
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import in_any_column, log_factorials, stirling_remainder
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import taken
from ctgpu._support.streams import IMPORTANCE_SAMPLING, LEVEL_ORDERS, substream

# Devices differ in the last digits of a weight. Rounding to these bits removes the difference.
_PVALUE_BITS, _ERROR_BITS = 24, 12
_TABLES_PER_CALL = 64

Pages: TypeAlias = Iterable[tuple[ImportanceTables, ProposedCell]]


def by_importance_sampling(pending: Pending, job: Job) -> Tally:
    if not (waiting := pending.tally.awaits_splitting).any():
        return pending.tally
    waiting = waiting & suit_importance(pending.tables, job.settings, job.rules.deepest_floor)
    if not waiting.any():
        return pending.tally
    ledger, names = Ledger(pending.tally, job.listener), job.settings.scores
    scores = [score for score, name in enumerate(names) if lookup(name).additive]
    tasks = _tasks(pending, np.flatnonzero(in_any_column(waiting)), scores, job)
    with progress_bar(job.execution.progress, "far tails", "tests", waiting.sum()) as bar:
        for ids, sums in job.execution.workers.run(tasks):
            draws = int(importance_draws(*pending.tables.shapes[ids[0]]))
            for place, score in enumerate(scores):
                if (wanted := waiting[ids, score]).any():
                    floor = job.rules.floor(job.families[score])
                    tails, errors = _estimates(sums[wanted, place], draws, floor)
                    ledger.close(ids[wanted], score, tails, errors, draws - 1)
                    bar.update(len(tails))
    return ledger.tally


def _tasks(pending: Pending, ids: np.ndarray, scores: list[int], job: Job) -> Iterator[Task]:
    tables, settings = pending.tables, job.settings
    keys = substream(own_keys(settings, pending.identities), IMPORTANCE_SAMPLING)
    slack = (pending.scores.high - pending.scores.low)[:, scores] / 2
    # All tables use one kernel size, and every additive score is computed even if it is not
    # waiting. That way only one program is compiled.
    names = tuple(settings.scores[score] for score in scores)
    spec = KernelSpec("both", int(n_limit(tables.totals.max())), MOST_CELLS, names)
    heights, widths = tables.shapes[ids].T
    seconds = importance_seconds(heights, widths, len(scores))
    target = job.execution.workers.task_seconds(seconds.sum())
    for alike, shape in tables.by_shape(ids):
        length = max(int(target / seconds[alike[0]]), 1)
        for first in range(0, len(alike), length):
            run = ids[alike[first : first + length]]
            counts = tables.windows(shape)[tables.offsets[run]]
            floor = job.rules.deepest_floor
            yield Task(run, partial(weight_sums, spec, counts, keys[run], slack[run], floor))


def _estimates(sums: np.ndarray, draws: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """From sums [table, 2] of weights and of their squares to p-values and relative errors."""
    weights, squares = sums.T
    tails = _rounded_up((weights / draws).clip(floor, 1), _PVALUE_BITS)
    # At the floor the standard error equals the p-value, as it does for plain draws without an
    # exceedance.
    is_measured = (tails > floor) & (tails < 1)
    variances = np.ones(len(tails))
    variances[is_measured] = squares[is_measured] / weights[is_measured] ** 2 - 1 / draws
    return tails, _rounded_up(np.sqrt(variances.clip(0, 1)), _ERROR_BITS)


def _rounded_up(values: np.ndarray, bits: int) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.ceil(mantissas * 2**bits), exponents - bits))


def weight_sums(
    spec: KernelSpec,
    counts: np.ndarray,
    keys: np.ndarray,
    slack: np.ndarray,
    floor: float,
    device: Any,
) -> np.ndarray:
    """Return [table, score, 2]: the sum of the extreme draws' weights, and of their squares.

    `counts` is [table, row, column]. A score that lies `slack` [table, score] below a table's still
    ties with it.
    """
    from ctgpu._engine.compiling import Runner

    counts, runner = laid_out(counts, keys).astype(float), Runner(device)
    run = _run_together if runner.accelerated else _run_in_turn
    passes = int(importance_draws(*counts.shape[1:])) // DRAWS_PER_PASS
    ids, pass_numbers = np.divmod(np.arange(len(counts) * passes), passes)

    def attempt(room: int) -> np.ndarray:
        parts = [slice(first, first + room) for first in range(0, len(ids), room)]
        pages = (
            _inputs(spec, *taken((counts, keys, slack), ids[part]), pass_numbers[part], floor)
            for part in parts
        )
        sums = run(spec, pages, counts.shape[1:], room, runner)
        by_pass = np.concatenate(runner.fetch(sums))[: len(ids)]
        return np.asarray(by_pass.reshape(len(counts), passes, -1, 2).sum(axis=1))

    return within_memory("importance sampling", runner.device, attempt, halvings(_TABLES_PER_CALL))


def laid_out(counts: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Turn tables [table, row, column] so that none is wider than tall, and sort levels by total.

    Levels with equal totals are first ordered by their cells, so that the caller's order has no
    effect. These levels are then shuffled, because a layout that depended on the cells would favour
    some tables.
    """
    if counts.shape[1] < counts.shape[2]:
        counts = counts.swapaxes(1, 2)
    counts, (height, width) = counts.copy(), counts.shape[1:]
    rows, columns = (np.sort(counts.sum(axis=axis)) for axis in (2, 1))
    has_tie = (np.diff(rows) == 0).any(axis=1) | (np.diff(columns) == 0).any(axis=1)
    is_mirrored = (rows == columns).all(axis=1) if height == width else np.zeros_like(has_tie)
    for table in np.flatnonzero(has_tie | is_mirrored):
        arranged = counts[table].ravel()[arranged_cells(counts[table], ordered=False)]
        # The levels of a diagonal table all look alike, so one side has to follow the other.
        counts[table] = arranged[:, np.lexsort(arranged)]
    lots = substream(substream(keys, LEVEL_ORDERS)[:, None], np.arange(height + width + 1))
    row_order = np.lexsort((lots[:, :height], counts.sum(axis=2)))
    column_order = np.lexsort((lots[:, height:-1], counts.sum(axis=1)))
    tables = np.arange(len(counts))
    counts = counts[tables[:, None, None], row_order[:, :, None], column_order[:, None]]
    if height == width:
        rows, columns = counts.sum(axis=2), counts.sum(axis=1)
        rows_are_rarer = (rows < columns)[tables, (rows != columns).argmax(axis=1)]
        turns = np.where(is_mirrored, lots[:, -1] % 2 == 1, ~rows_are_rarer)
        counts[turns] = counts[turns].swapaxes(1, 2)
    return counts


def _inputs(
    spec: KernelSpec,
    counts: np.ndarray,
    keys: np.ndarray,
    slack: np.ndarray,
    pass_numbers: np.ndarray,
    floor: float,
) -> tuple[ImportanceTables, ProposedCell]:
    """The kernel's inputs for one pass over each table. The cells are [table, cell, ...]."""
    rows, columns = counts.sum(axis=2), counts.sum(axis=1)
    n, totals = rows.sum(axis=1), np.hstack([rows, columns])
    if spec.small:
        of_totals, of_n = (log_factorials()[values.astype(int)] for values in (totals, n))
    else:
        of_totals, of_n = map(stirling_remainder, (totals, n))
    unplaced = rows[:, ::-1].cumsum(axis=1)[:, ::-1]
    by_cell = np.broadcast_arrays(counts, rows[..., None], columns[:, None], unplaced[..., None])
    observed, row_total, column_total, unplaced = (one.reshape(len(n), -1) for one in by_cell)
    first_draws = (pass_numbers * DRAWS_PER_PASS).astype(np.int32)
    log_margins = of_totals.sum(axis=1) - of_n
    laws = logistic_laws(rows, columns, floor)
    return (
        ImportanceTables(keys, first_draws, n, log_margins, slack),
        ProposedCell(observed, row_total, column_total, unplaced, laws),
    )


def _run_in_turn(
    spec: KernelSpec, pages: Pages, shape: tuple[int, ...], room: int, runner: Any
) -> list[Any]:
    from ctgpu._methods.importance.kernels import weigh_in_turn

    def run(tables: ImportanceTables, cells: ProposedCell) -> Any:
        sizes = np.array([len(tables.n), *shape], np.int32)
        tables = ImportanceTables(*(padded(field, room) for field in tables))
        cells = ProposedCell(
            *(padded(field.reshape(-1, *field.shape[2:]), room * spec.cells) for field in cells)
        )
        sums = np.zeros((room, len(spec.scores), 2))
        return runner.call(weigh_in_turn, (spec,), sums, tables, cells, sizes)

    return [run(*page) for page in pages]


def _run_together(
    spec: KernelSpec, pages: Pages, shape: tuple[int, ...], room: int, runner: Any
) -> list[Any]:
    from ctgpu._methods.importance.kernels import blank_draws, weigh_together

    draws, sums_by_page = blank_draws(spec, (room, DRAWS_PER_PASS), np.zeros), []
    for tables, cells in pages:
        sent = runner.send(ImportanceTables(*(padded(field, room) for field in tables)))
        for place in range(shape[0] * shape[1]):
            cell = ProposedCell(*(padded(field[:, place], room) for field in cells))
            where = np.array([place, *shape], np.int32)
            draws, sums = runner.call(weigh_together, (spec,), draws, sent, cell, where)
        sums_by_page.append(sums)
    return sums_by_page
