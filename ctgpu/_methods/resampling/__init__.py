"""The method of plain draws: make them in growing rounds, and stop the tests that have enough."""

from functools import reduce
from typing import Any

import numpy as np

from ctgpu._methods.forecast import cost_of_pending
from ctgpu._methods.importance.proposals import suit_importance
from ctgpu._methods.method import Job
from ctgpu._methods.resampling.rounds import Rounds
from ctgpu._methods.tally import Ledger, Pending, Tally
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.tuning import tuning


def by_early_draws(pending: Pending, job: Job) -> Tally:
    """Run the early rounds, which a block makes without the other blocks.

    The block stops sooner if its tests have reached the resolution. Those tests stay open, since
    the whole job's family may need more draws. It also stops once the tables that go on can be held
    in memory, since the tables of all blocks together share more walks and need fewer calls.
    """
    return _draw(pending, job, in_block=True)


def by_draws(pending: Pending, job: Job) -> Tally:
    """Run all remaining rounds, and leave the most extreme tests to the far-tail methods."""
    return _draw(pending, job, in_block=False)


def _draw(pending: Pending, job: Job, *, in_block: bool) -> Tally:
    if not pending.tally.running.any():
        return pending.tally
    ledger, rules = Ledger(pending.tally, job.listener), job.rules
    tally, rounds = ledger.tally, Rounds(pending, job.settings, job.execution.workers)
    # A block hands no test to a far-tail method, so it skips the check of its many margins.
    suited = np.zeros_like(tally.running)
    if not in_block:
        suited = suit_importance(pending.tables, job.settings, rules.deepest_floor)
    # A block leaves its tables at the end of a round, but a checkpoint may leave them anywhere in a
    # round.
    passed = max(int(tally.draws[tally.running].min()) - 1, 0)
    cells = pending.tables.reduce(pending.tables.partials.sizes)
    with progress_bar(job.execution.progress, "resampling", "draws", 0) as bar:
        while tally.running.any() and (
            not in_block or rules.is_for_blocks(rules.round_end(passed))
        ):
            ids = np.flatnonzero(in_any_column(tally.running))
            last = rules.last_round(tally.running, suited, job.families)
            end = rules.round_end(passed)
            end = last if passed < last < end else end
            if not (in_block or bar.disable) and rules.may_hand_over:
                bar.later_seconds = cost_of_pending(pending, tally, rules).far_tails
            _run_round(ledger, rounds, ids, (end, last), job, bar)
            unsettled = rules.unsettled(tally, end)
            is_resolved = rules.are_resolved(unsettled, end, job.families)
            if in_block:
                ledger.end_round(ids, unsettled, handed_over=np.zeros_like(unsettled))
                waiting_cells = job.blocks * (cells @ in_any_column(unsettled))
                if is_resolved.all() or waiting_cells <= tuning.cells_that_may_wait:
                    break
            else:
                leaves = rules.hand_over(unsettled, suited, end, job.families)
                # A resumed test may already be past this round, and then this round must not judge
                # it.
                leaves &= ~is_resolved & (tally.draws <= end)
                ledger.end_round(ids, unsettled & ~(is_resolved | leaves), leaves)
            passed = end
    return tally


def _run_round(
    ledger: Ledger, rounds: Rounds, running: np.ndarray, ends: tuple[int, int], job: Job, bar: Any
) -> None:
    """Draw one round. `ends` holds the ends of this round and of the last possible round."""
    end, last = ends
    drawn = reduce(np.maximum, ledger.tally.draws.T).copy()
    if not (missing := int((end - drawn[running]).clip(min=0).sum())):
        return
    # Tables that have already had this round take part too, so that a resumed run picks the same
    # samplers.
    taking_part = np.zeros(len(drawn), bool)
    taking_part[running[drawn[running] <= end]] = True
    # The total assumes that no table stops early, so that the bar can only jump forwards.
    later = len(running) * max(last - end, 0)
    bar.total = bar.n + missing + later
    likely = job.rules.likely_draws(ledger.tally, running).clip(end, max(last, end))
    to_come = missing + float((likely - end).sum())
    bar.likely_total = bar.n + to_come
    bar.set_postfix_str(f"{len(running):,} running, to {end:,} draws", refresh=False)
    each = job.blocks * to_come / len(running)
    tasks = rounds.tasks(taking_part, drawn, end, job.rules.round_length(end), each)
    for span, exceedances in job.execution.workers.run(tasks):
        bar.update(int((span.stop - span.starts).sum()))
        ledger.add_draws(span.ids, exceedances, span.stop)
