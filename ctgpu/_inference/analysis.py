"""From tables and settings to p-values. Every public test goes through here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctgpu._engine.grouping import by_recipe
from ctgpu._engine.planning import Group
from ctgpu._engine.workers import Workers
from ctgpu._inference.checkpoint import Checkpoint
from ctgpu._inference.exact import choose_exact, exact_tails
from ctgpu._inference.observed import Observed, observe
from ctgpu._inference.schedule import Tally, run_schedule
from ctgpu._inference.settings import Settings
from ctgpu._kernels.inputs import Questions
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import OWN_DRAWS, TIE_SHARES, seed_key, substream, uniform
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.ragged import Tables


@dataclass(frozen=True)
class Execution:
    """How a job is run. None of this changes its result."""

    workers: Workers
    progress: bool | None
    checkpoint: Checkpoint | None = None


def analyse(
    tables: Tables,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> dict[str, np.ndarray]:
    """Test tables that have no empty level, and return the result columns as [table, test].

    A table's own draws follow from the seed and its entry in `identities`.
    """
    observed = observe(tables, settings)
    testable = observed.testable
    pvalue, stderr = np.full((2, *testable.shape), np.nan)
    draws, at_floor = np.zeros(testable.shape, np.int64), np.zeros(testable.shape, bool)
    method = np.full(testable.shape, None, object)
    ids = np.flatnonzero(testable.any(axis=1))
    tie_shares = np.ones(len(tables))
    if settings.ties == "random":
        tie_shares = uniform(substream(substream(seed_key(settings.seed), TIE_SHARES), identities))

    if settings.method == "asymptotic":
        pvalue[:], method[:] = observed.pvalue_asymptotic, "asymptotic"
    else:
        exact = choose_exact(tables, ids, settings, name_of)
        bands = (observed.low, observed.high)
        above, tied = exact_tails(tables, exact, settings.scores, bands, execution.progress)
        pvalue[exact] = (above + tie_shares[exact, None] * tied).clip(np.finfo(float).tiny, 1)
        stderr[exact], method[exact] = 0.0, "exact"
        if len(rest := np.setdiff1d(ids, exact, assume_unique=True)):
            keys = own_keys(settings, identities)
            tally = _resample(tables, rest, observed, keys, tie_shares, settings, execution)
            draws[rest], at_floor[rest] = tally.draws[rest], tally.exceedances[rest] == 0
            pvalue[rest] = (1 + tally.exceedances[rest]) / (1 + tally.draws[rest])
            stderr[rest] = np.sqrt(pvalue[rest] * (1 - pvalue[rest]) / draws[rest].clip(min=1))
            method[rest] = "resample"

    untested = ~testable | np.isnan(pvalue)
    pvalue[untested], stderr[untested], method[untested] = np.nan, np.nan, None
    draws[untested], at_floor[untested] = 0, False

    def for_each_test(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values[:, None], testable.shape)

    return {
        "statistic": observed.statistic,
        "pvalue": pvalue,
        "cramers_v": for_each_test(observed.cramers_v),
        "cramers_v_corrected": for_each_test(observed.cramers_v_corrected),
        "n": for_each_test(observed.n),
        "dof": for_each_test(observed.dof),
        "min_expected": for_each_test(observed.min_expected),
        "pvalue_asymptotic": observed.pvalue_asymptotic,
        "method": method,
        "n_resamples": draws,
        "stderr": stderr,
        "at_floor": at_floor,
        "note": _notes(observed, untested, settings),
    }


def own_keys(settings: Settings, identities: np.ndarray) -> np.ndarray:
    return np.asarray(substream(substream(seed_key(settings.seed), OWN_DRAWS), identities))


def _resample(
    tables: Tables,
    ids: np.ndarray,
    observed: Observed,
    keys: np.ndarray,
    tie_shares: np.ndarray,
    settings: Settings,
    execution: Execution,
) -> Tally:
    groups = []
    for recipe, members in by_recipe(
        tables,
        ids,
        settings.fixed,
        settings.scores,
        settings.ties == "random",
    ):
        margins = standard_margins(tables, members, settings.fixed)
        low, high = observed.low[members], observed.high[members]
        questions = Questions(keys[members], margins, low, high, tie_shares[members])
        groups.append(Group(recipe, members, questions))
    scored = observed.testable
    if settings.alternative != "two-sided":
        scored = scored.max(axis=1, keepdims=True)
    wanted = np.zeros_like(scored)
    wanted[ids] = scored[ids]
    checkpoint = execution.checkpoint
    tally = Tally.start(wanted, settings)
    if checkpoint:
        tally = checkpoint.load_tally(tally)
    run_schedule(
        groups,
        tally,
        settings,
        scored.sum(axis=0),
        workers=execution.workers,
        progress=execution.progress,
        on_change=checkpoint.save_tally_if_due if checkpoint else lambda tally: None,
    )
    if checkpoint:
        checkpoint.save_tally(tally)
    return tally


def _notes(observed: Observed, untested: np.ndarray, settings: Settings) -> np.ndarray:
    """Say why there is no p-value. Later reasons override earlier ones."""
    notes = np.full(untested.shape, None, object)
    notes[untested] = "an empty cell makes the statistic infinite, so it has no asymptotic p-value"
    for test, name in enumerate(settings.tests):
        notes[~observed.testable[:, test], test] = (
            f"{name} needs n of at least {lookup(name).min_n}"
        )
    notes[observed.dof == 0] = "one of the two variables has only one observed level"
    notes[observed.n == 0] = "the two variables are never observed together"
    return notes
