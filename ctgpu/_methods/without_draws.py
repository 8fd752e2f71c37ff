"""The methods that make no null tables at random: the χ² approximation and the exact test."""

import numpy as np

from ctgpu._methods.exact_choice import choose_exact
from ctgpu._methods.exact_tails import exact_tails
from ctgpu._methods.method import Job
from ctgpu._methods.pending import Pending, tie_shares
from ctgpu._methods.tally import Ledger, Tally
from ctgpu._support.numerics import in_any_column


def by_approximation(pending: Pending, job: Job) -> Tally:
    description, ledger = pending.scores.description, Ledger(pending.tally)
    assert description is not None
    for score, tails in enumerate(description.pvalue_asymptotic.T):
        ledger.close(np.arange(len(tails)), score, tails, relative_error=np.nan)
    return ledger.tally


def by_exact_test(pending: Pending, job: Job) -> Tally:
    """Test tables exactly where the caller asks for that, or where it costs little beside draws."""
    tables, settings, job_size = pending.tables, job.settings, job.rules.tables
    if settings.stratified:
        return pending.tally
    running = np.flatnonzero(in_any_column(pending.tally.running))
    if not len(ids := choose_exact(tables, running, settings, job_size)):
        return pending.tally
    above, tied = exact_tails(
        tables, ids, pending.scores, settings.scores, job.execution, job.name_of, job.blocks
    )
    tails = above + tie_shares(settings, pending.identities[ids])[:, None] * tied
    # A tail that covers every table may round to just under 1, since it is a sum of two parts.
    tails[tails > 1 - 4 * np.finfo(float).eps] = 1
    ledger = Ledger(pending.tally)
    for score, by_score in enumerate(tails.clip(np.finfo(float).tiny, 1).T):
        ledger.close(ids, score, by_score, relative_error=0)
    return ledger.tally
