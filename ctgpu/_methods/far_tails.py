"""The method for the far tails that importance sampling leaves: multilevel splitting."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ctgpu._engine.size_classes import n_limit
from ctgpu._engine.workers import Task
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.method import Job
from ctgpu._methods.pending import Pending, own_keys
from ctgpu._methods.tally import Ledger, Tally
from ctgpu._splitting.multilevel import split
from ctgpu._splitting.splitting_tasks import splitting_runs, splitting_seconds
from ctgpu._support.progress import progress_bar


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
            target = job.execution.workers.task_seconds(seconds.sum())
            for run in splitting_runs(tables, ids, seconds, target):
                work = partial(split, spec, tables.take(run), keys[run], low[run], floor)
                yield Task((run, score), work)
