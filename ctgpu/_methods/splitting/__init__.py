"""The method for the far tails that importance sampling leaves: multilevel splitting."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ctgpu._engine.calls import n_limit
from ctgpu._engine.costs import PER_SPLITTING_MOVE
from ctgpu._engine.workers import Task
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.method import Job
from ctgpu._methods.splitting.block_moves import mixing_dof, move_counts
from ctgpu._methods.splitting.multilevel import _FORWARD_PARTICLES, is_rugged, split
from ctgpu._methods.splitting.particles import KEPT, PARTICLES
from ctgpu._methods.tally import Ledger, Pending, Tally, own_keys
from ctgpu._support.keys import cut_by_load, group_by
from ctgpu._support.progress import progress_bar
from ctgpu._tables.tables import Tables

_CELLS_PER_TASK = 2**14


def by_splitting(pending: Pending, job: Job) -> Tally:
    if not (waiting := pending.tally.awaits_splitting.sum()):
        return pending.tally
    ledger, tasks = Ledger(pending.tally, job.listener), list(_tasks(pending, job))
    with progress_bar(job.execution.progress, "splitting", "tests", waiting) as bar:
        for (ids, score), tails in job.execution.workers.run(tasks):
            bar.update(len(ids))
            ledger.close(ids, score, *tails)
    return ledger.tally


def _tasks(pending: Pending, job: Job) -> Iterator[Task]:
    tally, tables, settings = pending.tally, pending.tables, job.settings
    keys = own_keys(settings, pending.identities)
    # All tables use one kernel size, so that few programs are compiled.
    largest_n = int(n_limit(tables.partials.totals.max()))
    cells = int(tables.reduce(tables.partials.sizes).max())
    for score, name in enumerate(settings.scores):
        if len(ids := np.flatnonzero(tally.awaits_splitting[:, score])):
            floor = job.rules.floor(job.families[score])
            guess = (tally.exceedances[ids, score] / tally.draws[ids, score]).clip(min=floor)
            seconds = splitting_seconds(tables, ids, guess)
            spec, low = KernelSpec("both", largest_n, cells, (name,)), pending.scores.low[:, score]
            job.execution.workers.settle(seconds.sum())
            target = job.execution.workers.task_seconds(seconds.sum())
            for run in splitting_runs(tables, ids, seconds, target):
                work = partial(split, spec, tables.take(run), keys[run], low[run], floor)
                yield Task((run, score), work)


def splitting_seconds(tables: Tables, ids: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Roughly what one CPU core takes for tables with these p-values."""
    levels = np.log(pvalues) / np.log(KEPT / PARTICLES)
    particles = _FORWARD_PARTICLES + 2 * PARTICLES
    return PER_SPLITTING_MOVE * particles * move_counts(mixing_dof(tables.take(ids)), 1) * levels


def splitting_runs(
    tables: Tables, ids: np.ndarray, seconds: np.ndarray, target: float
) -> Iterator[np.ndarray]:
    """Cut the tables `ids` into runs of about `target` seconds."""
    sizes = tables.reduce(tables.partials.sizes)[ids]
    # A task's tables are padded to the size of its largest table, so group tables of like size.
    magnitudes = np.ceil(np.log2(sizes.clip(min=1)) / 2)
    loads = np.maximum(seconds, sizes / _CELLS_PER_TASK) / target
    for alike in group_by(2 * magnitudes + is_rugged(tables)[ids]):
        members = alike[np.lexsort((seconds[alike], sizes[alike]))]
        yield from (ids[members[places]] for places in cut_by_load(loads[members]))
