"""The method for the far tails that importance sampling leaves: multilevel splitting."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._engine.size_classes import n_limit
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.method import Job
from ctgpu._methods.pending import Pending, own_keys
from ctgpu._methods.tally import Ledger, Tally
from ctgpu._splitting.multilevel import split
from ctgpu._splitting.splitting_tasks import SplittingTask, Tails, cut_splitting, splitting_seconds
from ctgpu._support.progress import progress_bar
from ctgpu._tables.cells import Strata


def by_splitting(pending: Pending, job: Job) -> Tally:
    if not (waiting := pending.tally.awaits_splitting.sum()):
        return pending.tally
    ledger, tasks = Ledger(pending.tally, job.listener), list(_tasks(pending, job))
    with progress_bar(job.execution.progress, "splitting", "tests", waiting) as bar:
        for (ids, task), tails in job.execution.workers.map(_run, tasks):
            bar.update(len(ids))
            ledger.close(ids, job.settings.scores.index(task.spec.scores[0]), *tails)
    return ledger.tally


def _tasks(pending: Pending, job: Job) -> Iterator[tuple[np.ndarray, SplittingTask]]:
    tally, tables, settings = pending.tally, pending.tables, job.settings
    keys = own_keys(settings, pending.identities)
    strata = tables if isinstance(tables, Strata) else Strata.of_one_each(tables)
    # All tables use one kernel size, so that few programs are compiled.
    largest_n = int(n_limit(strata.partials.totals.max()))
    cells = int(strata.reduce(strata.partials.sizes).max())
    for score, name in enumerate(settings.scores):
        if len(ids := np.flatnonzero(tally.awaits_splitting[:, score])):
            floor = job.rules.floor(job.families[score])
            guess = (tally.exceedances[ids, score] / tally.draws[ids, score]).clip(min=floor)
            seconds = splitting_seconds(strata, ids, guess)
            spec, low = KernelSpec("both", largest_n, cells, (name,)), pending.scores.low[:, score]
            whole = SplittingTask(spec, strata, keys, low, floor, settings.stratified)
            target = job.execution.workers.task_seconds(seconds.sum())
            yield from cut_splitting(whole, ids, seconds, target)


def _run(job: tuple[np.ndarray, SplittingTask], device: Any) -> Tails:
    from ctgpu._engine.compiling import Runner

    return split(job[1], Runner(device))
