"""The method for far tails whose margins suit it: importance sampling (after Harrison 2012)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ctgpu._engine.costs import weighed_draws, weighing_seconds
from ctgpu._engine.size_classes import n_limit
from ctgpu._engine.workers import Task
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.method import Job
from ctgpu._methods.pending import Pending, own_keys
from ctgpu._methods.proposals import MOST_CELLS, are_served
from ctgpu._methods.tally import Ledger, Tally
from ctgpu._methods.weighing_driver import weight_sums
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.streams import WEIGHING, substream

# Devices differ in the last digits of a weight. Rounding to these bits removes the difference.
_PVALUE_BITS, _ERROR_BITS = 24, 12


def by_importance_sampling(pending: Pending, job: Job) -> Tally:
    if not (waiting := pending.tally.awaits_splitting).any():
        return pending.tally
    waiting = waiting & are_served(pending.tables, job.settings, job.rules.deepest_floor)
    if not waiting.any():
        return pending.tally
    ledger, names = Ledger(pending.tally, job.listener), job.settings.scores
    scores = [score for score, name in enumerate(names) if lookup(name).additive]
    tasks = _tasks(pending, np.flatnonzero(in_any_column(waiting)), scores, job)
    with progress_bar(job.execution.progress, "far tails", "tests", waiting.sum()) as bar:
        for ids, sums in job.execution.workers.run(tasks):
            draws = int(weighed_draws(*pending.tables.shapes[ids[0]]))
            for place, score in enumerate(scores):
                if (wanted := waiting[ids, score]).any():
                    floor = job.rules.floor(job.families[score])
                    tails, errors = _estimates(sums[wanted, place], draws, floor)
                    ledger.close(ids[wanted], score, tails, errors, draws - 1)
                    bar.update(len(tails))
    return ledger.tally


def _tasks(pending: Pending, ids: np.ndarray, scores: list[int], job: Job) -> Iterator[Task]:
    tables, settings = pending.tables, job.settings
    keys = substream(own_keys(settings, pending.identities), WEIGHING)
    slack = (pending.scores.high - pending.scores.low)[:, scores] / 2
    # All tables use one kernel size, and every additive score is computed even if it is not
    # waiting. That way only one program is compiled.
    names = tuple(settings.scores[score] for score in scores)
    spec = KernelSpec("both", int(n_limit(tables.totals.max())), MOST_CELLS, names)
    heights, widths = tables.shapes[ids].T
    seconds = weighing_seconds(heights, widths, len(scores))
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
