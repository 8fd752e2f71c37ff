"""The stages that a caller's tables and a block of a screen both go through.

    count → score → select → test → describe → adjust

A dataset counts, and a screen adjusts. In a wide screen, the sieve selects before all these.
Testing has two parts. `begin` runs the methods that a block can run alone. `finish` runs the
late methods, for the few tests of all blocks that are still open.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctgpu._display.result_columns import warn_of_weak_tests
from ctgpu._engine.buffers import spare_buffers
from ctgpu._engine.workers import Execution
from ctgpu._methods.bound import by_bound, with_lower_floors
from ctgpu._methods.exact import by_exact_test
from ctgpu._methods.forecast import choose_device, size_of
from ctgpu._methods.importance import by_importance_sampling
from ctgpu._methods.method import Job, Method, by_approximation, pvalues_of
from ctgpu._methods.resampling import by_draws, by_early_draws
from ctgpu._methods.splitting import by_splitting
from ctgpu._methods.stopping import StoppingRules
from ctgpu._methods.tally import Listener, Pending, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.observation import Scores, score
from ctgpu._statistics.results import Description, KeptPairs, LeftOut, PValues, Results
from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._support.records import taken, updated
from ctgpu._tables.tables import Tables

_LATE_METHODS: Sequence[Method] = (by_draws, by_importance_sampling, by_splitting)


@dataclass(frozen=True)
class EarlyResults:
    """One block after its early methods, or several such blocks joined."""

    kept: KeptPairs
    is_pending: np.ndarray  # [kept pair]: whether its p-values are still to come
    pending: Pending  # the pairs that `is_pending` marks
    families: np.ndarray  # [block, score]: how many pairs have a statistic


def analyse(
    tables: Tables,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> Results:
    """Test tables as a whole job: choose a device, test them, and warn of weak tests."""
    choose_device(size_of(tables), settings, execution)
    results = results_of(tables, identities, settings, execution, name_of)
    warn_of_weak_tests(results, settings, "table")
    return results


def analyse_given(tables: Tables, settings: Settings, execution: Execution) -> Results:
    """Test tables as a caller gives them, perhaps with empty levels."""
    larger = tables.pooled_shapes[(tables.pooled_shapes != 2).any(axis=1)]
    if settings.alternative != "two-sided" and len(larger):
        needs = f" needs 2×2 tables, got {larger[0, 0]}×{larger[0, 1]}; use "
        sides = (Argument("alternative", side) for side in (settings.alternative, "two-sided"))
        raise ValueError(Message.joined(needs, sides))
    return analyse(tables.without_empty_levels(), np.arange(len(tables)), settings, execution)


def results_of(
    tables: Tables,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> Results:
    """Test tables that have no empty level. Their draws follow from the seed and `identities`."""
    rules = StoppingRules(replace(settings, keep_all=True), len(tables))
    job = Job(rules, np.zeros(0), execution, name_of)
    early = begin(tables, np.arange(len(tables)), identities, job, with_draws=False)
    return finish(early, rules, early.families[0], execution).results


def begin(
    tables: Tables, numbers: np.ndarray, identities: np.ndarray, job: Job, *, with_draws: bool
) -> EarlyResults:
    """Score a block's tables, and run the methods that the block can run alone.

    At this stage a family holds only the tests of this block. If `with_draws` is false, all draws
    are left to `finish`.
    """
    settings, keep_all = job.settings, job.settings.keep_all
    # If only significant tables are wanted, describing waits until the kept tables are known.
    scores = score(tables, settings, describe=keep_all)
    pending = _select(tables, identities, scores, settings)
    job = replace(job, families=np.array(count_by_column(pending.tally.running)))
    tally = _test_early(pending, job, with_draws=with_draws)
    pvalues, goes_on = pvalues_of(tally, scores.testable, job), in_any_column(tally.running)
    is_kept = goes_on | keep_all | _may_be_reported(pvalues, scores, settings)
    ids = np.flatnonzero(is_kept)
    results = Results(_describe(tables, scores, ids, settings), taken(pvalues, ids))
    left_out = tuple(map(LeftOut.of, pvalues.pvalue.compress(~is_kept, axis=0).T))
    rest = replace(pending, scores=replace(scores, description=None), tally=tally)
    return EarlyResults(
        KeptPairs(numbers[ids], results, left_out),
        goes_on[ids],
        rest.take(np.flatnonzero(goes_on)),
        job.families[None],
    )


@spare_buffers.during_job()
def finish(
    early: EarlyResults,
    rules: StoppingRules,
    families: np.ndarray,
    execution: Execution,
    listener: Listener | None = None,
) -> KeptPairs:
    """Run the late methods on the pending tables of all blocks together, to keep workers busy."""
    pending, results = early.pending, early.kept.results
    is_bounded = results.pvalues.at_floor & (results.pvalues.n_resamples == 0)
    job = Job(_with_bounded(rules, is_bounded), families, execution, listener=listener)
    for method in _LATE_METHODS:
        pending = replace(pending, tally=method(pending, job))
    late = with_lower_floors(pvalues_of(pending.tally, pending.scores.testable, job), pending, job)
    pvalues = updated(results.pvalues, np.flatnonzero(early.is_pending), late)
    return replace(early.kept, results=replace(results, pvalues=pvalues))


def _select(tables: Tables, identities: np.ndarray, scores: Scores, settings: Settings) -> Pending:
    """Open a test for each score that has a statistic."""
    wanted = scores.testable
    if len(settings.scores) < len(settings.tests):
        wanted = in_any_column(wanted)[:, None]
    return Pending(tables, identities, scores, Tally.start(wanted))


def _test_early(pending: Pending, job: Job, *, with_draws: bool) -> Tally:
    first: Method = by_approximation if job.settings.method == "asymptotic" else by_exact_test
    tally = by_bound(replace(pending, tally=first(pending, job)), job)
    if not with_draws or not len(ids := np.flatnonzero(in_any_column(tally.running))):
        return tally
    job = replace(job, rules=_with_bounded(job.rules, tally.is_bounded))
    return updated(tally, ids, by_early_draws(replace(pending, tally=tally).take(ids), job))


def _with_bounded(rules: StoppingRules, is_bounded: np.ndarray) -> StoppingRules:
    return replace(rules, bounded=tuple(count_by_column(is_bounded)))


def _may_be_reported(pvalues: PValues, scores: Scores, settings: Settings) -> np.ndarray:
    # No adjustment lowers a p-value, and a 2×2 table has all of alpha even if tests share it.
    is_wanted = pvalues.pvalue <= settings.alpha
    if settings.stratified and settings.alternative == "two-sided" and scores.description:
        # Keep the tests with a caveat, so that the screen can warn of them.
        is_wanted |= scores.description.caveat > 0
    return in_any_column(is_wanted)


def _describe(tables: Tables, scores: Scores, ids: np.ndarray, settings: Settings) -> Description:
    if scores.description is not None:
        return taken(scores.description, ids)
    description = score(tables.take(ids), settings, describe=True).description
    assert description is not None
    return description
