"""From tables and settings to p-values. Every public test but a survey's goes through here.

1. Observe each table: its statistics, and the band of scores that tie with it.
2. Test exactly where that is asked for, or cheaper.
3. For the other tables, a `Schedule` makes rounds of draws, and then splits.
4. Turn their tally into p-values.
"""

from collections.abc import Callable

import numpy as np

from ctgpu._jobs.forecast import prepare_for, size_of
from ctgpu._jobs.notes import warn_of_weak_tests
from ctgpu._statistics.results import Description, PValues, Results
from ctgpu._methods.draws import Schedule
from ctgpu._methods.exact_choice import choose_exact
from ctgpu._methods.exact_tails import exact_tails
from ctgpu._methods.pending import Pending, Tally, tie_shares
from ctgpu._methods.stopping import StoppingRules
from ctgpu._settings import Execution, Settings
from ctgpu._statistics.blindness import blindness
from ctgpu._statistics.observation import Observed, TieBands, observe
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata, Testable


def analyse(
    tables: Testable,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> Results:
    """Test tables that have no empty level.

    A table's own draws follow from the seed and its entry in `identities`.
    """
    prepare_for(size_of(tables), "table(s)", settings, execution)
    observed = observe(tables, settings)
    pvalues = _tested(tables, observed, identities, settings, execution, name_of)
    results = Results.of(pvalues, described(tables, observed, settings))
    warn_of_weak_tests(results, settings, "table")
    return results


def pvalues_of(tables: Testable, settings: Settings, execution: Execution) -> np.ndarray:
    """Just the p-values [table, test], with draws that follow from each table's counts."""
    observed = observe(tables, settings)
    return _tested(tables, observed, tables.fingerprints, settings, execution).pvalue


def _tested(
    tables: Testable,
    observed: Observed,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> PValues:
    rules, families = StoppingRules(settings, len(tables)), family_sizes(observed, settings)
    pvalues, pending = test_without_draws(tables, observed, identities, rules, execution, name_of)
    Schedule(pending, rules, families, execution).finish()
    record_draws(pvalues, observed.testable, pending.tally, rules, families)
    return pvalues


def described(tables: Testable, observed: Observed, settings: Settings) -> Description:
    return Description(
        statistic=observed.statistic,
        cramers_v=observed.cramers_v,
        cramers_v_corrected=observed.cramers_v_corrected,
        n=observed.n,
        dof=observed.dof,
        min_expected=observed.min_expected,
        pvalue_asymptotic=observed.pvalue_asymptotic,
        blindness=blindness(tables, settings),
        n_strata=tables.n_partials if isinstance(tables, Strata) else None,
    )


def test_without_draws(
    tables: Testable,
    bands: TieBands,
    identities: np.ndarray,
    rules: StoppingRules,
    execution: Execution,
    name_of: Callable[[int], str],
) -> tuple[PValues, Pending]:
    """Return the exact and asymptotic p-values, and the tables that need draws instead.

    For asymptotic p-values, `bands` must be a whole `Observed`.
    """
    testable, settings = bands.testable, rules.settings
    found = PValues.without_draws(np.full(testable.shape, np.nan))
    if isinstance(bands, Observed) and settings.method == "asymptotic":
        found.pvalue[:] = bands.pvalue_asymptotic
    else:
        found.is_pending[:] = in_any_column(testable)
    if isinstance(tables, Tables):
        ids = choose_exact(tables, np.flatnonzero(found.is_pending), settings, rules.tables)
        above, tied = exact_tails(
            tables, ids, bands, settings.scores, execution, name_of, rules.tables
        )
        tails = above + tie_shares(settings, identities[ids])[:, None] * tied
        # The two parts of a whole law may round to just under 1.
        tails[tails > 1 - 4 * np.finfo(float).eps] = 1
        found.pvalue[ids] = np.where(testable[ids], tails.clip(np.finfo(float).tiny, 1), np.nan)
        found.stderr[ids] = np.where(testable[ids], 0, np.nan)
        found.is_exact[ids], found.is_pending[ids] = True, False
    ids = np.flatnonzero(found.is_pending)
    low, high, wanted = (own.take(ids, axis=0) for own in (bands.low, bands.high, testable))
    tally = Tally.start(_by_score(wanted, settings))
    return found, Pending(tables.take(ids), identities[ids], low, high, tally)


def _by_score(tests: np.ndarray, settings: Settings) -> np.ndarray:
    return tests if settings.alternative == "two-sided" else tests.max(axis=1, keepdims=True)


def family_sizes(bands: TieBands, settings: Settings) -> np.ndarray:
    """The tables that have a statistic, for each score."""
    return np.array(count_by_column(_by_score(bands.testable, settings)))


def record_draws(
    found: PValues, testable: np.ndarray, tally: Tally, rules: StoppingRules, families: np.ndarray
) -> None:
    """Fill in the p-values of the pending tables, where they are `testable` [table, test]."""
    pvalue = (1 + tally.exceedances) / (1 + tally.draws)
    stderr = np.sqrt(pvalue * (1 - pvalue) / tally.draws.clip(min=1))
    at_floor = tally.exceedances == 0
    if (was_split := tally.tail > 0).any():
        floors = np.array([rules.floor(max(family, 1)) for family in families.tolist()])
        # No higher than any p-value that plain draws have given, or the two would not join validly.
        ceilings = (1 + rules.enough(tally.draws)) / (1 + tally.draws)
        pvalue = np.where(was_split, tally.tail.clip(floors, ceilings), pvalue)
        stderr = np.where(was_split, pvalue * tally.relative_error, stderr)
        at_floor = np.where(was_split, tally.tail <= floors, at_floor)
    ids = slice(None) if found.is_pending.all() else np.flatnonzero(found.is_pending)
    tested = testable[ids]
    found.pvalue[ids] = np.where(tested, pvalue, np.nan)
    found.stderr[ids] = np.where(tested, stderr, np.nan)
    found.n_resamples[ids] = np.where(tested, tally.draws + tally.moves, 0)
    found.at_floor[ids] = tested & at_floor
