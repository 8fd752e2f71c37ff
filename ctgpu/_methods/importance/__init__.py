"""The method for far tails whose margins suit it: importance sampling (after Harrison 2012)."""

import numpy as np

from ctgpu._methods.importance.driver import Sampled, estimates, sampling_tasks
from ctgpu._methods.importance.proposals import importance_draws, suit_importance
from ctgpu._methods.method import Job
from ctgpu._methods.tally import Ledger, Pending, Tally, own_keys
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.streams import IMPORTANCE_SAMPLING, substream


def by_importance_sampling(pending: Pending, job: Job) -> Tally:
    if not (waiting := pending.tally.awaits_splitting).any():
        return pending.tally
    waiting = waiting & suit_importance(pending.tables, job.settings, job.rules.deepest_floor)
    if not waiting.any():
        return pending.tally
    ledger, names = Ledger(pending.tally, job.listener), job.settings.scores
    # Every additive score is computed even if it is not waiting, so that one program serves all.
    scores = [score for score, name in enumerate(names) if lookup(name).additive]
    sampled = Sampled(
        pending.tables,
        keys=substream(own_keys(job.settings, pending.identities), IMPORTANCE_SAMPLING),
        slack=(pending.scores.high - pending.scores.low)[:, scores] / 2,
        scores=tuple(names[score] for score in scores),
        floor=job.rules.deepest_floor,
    )
    workers, all_ids = job.execution.workers, np.flatnonzero(in_any_column(waiting))
    tasks = sampling_tasks(sampled, all_ids, importance_draws, workers)
    with progress_bar(job.execution.progress, "far tails", "tests", waiting.sum()) as bar:
        for (ids, draws), sums in workers.run(tasks):
            for place, score in enumerate(scores):
                if (wanted := waiting[ids, score]).any():
                    floor = job.rules.floor(job.families[score])
                    tails, errors = estimates(sums[wanted, place], draws, floor)
                    ledger.close(ids[wanted], score, tails, errors, draws - 1)
                    bar.update(len(tails))
    return ledger.tally
