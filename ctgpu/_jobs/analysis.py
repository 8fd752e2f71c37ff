"""From tables and settings to p-values. Every public test goes through here.

*Findings* are arrays by name, each [table] or [table, test], with NaN for what is undefined.
An infinite `stderr` marks a p-value for which splitting stalled.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ctgpu._draws.pending import Pool, Tally, tie_shares
from ctgpu._draws.stopping import StoppingRules
from ctgpu._exact.exact_choice import choose_exact
from ctgpu._exact.exact_tails import exact_tails
from ctgpu._jobs.forecast import prepare_for, size_of
from ctgpu._jobs.notes import notes, warn_of_weak_tests
from ctgpu._jobs.schedule import Schedule
from ctgpu._observed.blindness import blindness
from ctgpu._observed.observation import Observed, TieBands, observe
from ctgpu._settings import Execution, Settings
from ctgpu._support.labelled import Labelled
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata, Testable

Findings: TypeAlias = dict[str, np.ndarray]

_DESCRIPTIONS = (
    "statistic",
    "cramers_v",
    "cramers_v_corrected",
    "n",
    "dof",
    "min_expected",
    "pvalue_asymptotic",
)
# The findings that become columns of a result, in their order there.
_COLUMNS = (
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "significant",
    *_DESCRIPTIONS[1:],
    "n_resamples",
    "stderr",
    "at_floor",
    "n_strata",
)
_METHODS = ("resample", "exact", "asymptotic", None)


def analyse(
    tables: Testable,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> dict[str, np.ndarray]:
    """Test tables that have no empty level, and return the result columns as [table, test].

    A table's own draws follow from the seed and its entry in `identities`.
    """
    prepare_for(size_of(tables), "table(s)", settings, execution)
    observed = observe(tables, settings)
    findings = _tested(tables, observed, identities, settings, execution, name_of)
    findings |= described(tables, observed, settings)
    warn_of_weak_tests(findings, settings, "table")
    return by_table_and_test(findings, settings)


def by_table_and_test(findings: Findings, settings: Settings) -> dict[str, np.ndarray]:
    """The result columns of all tables, as [table, test]."""
    shape = findings["pvalue"].shape
    return {
        name: np.asarray(values).reshape(shape)
        for name, values in result_columns(findings, np.arange(shape[0]), settings)
    }


def pvalues_of(tables: Testable, settings: Settings, execution: Execution) -> np.ndarray:
    """Just the p-values [table, test], with draws that follow from each table's counts."""
    observed = observe(tables, settings)
    return _tested(tables, observed, tables.fingerprints, settings, execution)["pvalue"]


def _tested(
    tables: Testable,
    observed: Observed,
    identities: np.ndarray,
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str] = "table {}".format,
) -> Findings:
    rules, families = StoppingRules(settings, len(tables)), family_sizes(observed, settings)
    findings, pool = test_without_draws(tables, observed, identities, rules, execution, name_of)
    Schedule(pool, rules, families, execution).finish()
    record_draws(findings, observed.testable, pool.tally, rules, families)
    return findings


def described(tables: Testable, observed: Observed, settings: Settings) -> Findings:
    """The findings that the observed tables alone give."""
    findings = {name: getattr(observed, name) for name in _DESCRIPTIONS}
    findings["blindness"] = blindness(tables, settings)
    return findings | ({"n_strata": tables.n_partials} if isinstance(tables, Strata) else {})


def test_without_draws(
    tables: Testable,
    bands: TieBands,
    identities: np.ndarray,
    rules: StoppingRules,
    execution: Execution,
    name_of: Callable[[int], str],
) -> tuple[Findings, Pool]:
    """Return the findings on p-values so far, and a pool of the tables that are `pooled` there.

    For asymptotic p-values, `bands` must be a whole `Observed`.
    """
    testable, settings = bands.testable, rules.settings
    pvalue, exact = np.full(testable.shape, np.nan), np.zeros(len(tables), bool)
    if isinstance(bands, Observed) and settings.method == "asymptotic":
        pvalue[:], pooled = bands.pvalue_asymptotic, exact.copy()
    else:
        pooled = in_any_column(testable)
    stderr = np.full(testable.shape, np.nan)
    if isinstance(tables, Tables):
        ids = choose_exact(tables, np.flatnonzero(pooled), settings, rules.tables)
        above, tied = exact_tails(
            tables, ids, bands, settings.scores, execution, name_of, rules.tables
        )
        tails = above + tie_shares(settings, identities[ids])[:, None] * tied
        # The two parts of a whole law may round to just under 1.
        tails[tails > 1 - 4 * np.finfo(float).eps] = 1
        pvalue[ids] = np.where(testable[ids], tails.clip(np.finfo(float).tiny, 1), np.nan)
        exact[ids], pooled[ids], stderr[ids] = True, False, np.where(testable[ids], 0, np.nan)
    findings = {
        "pvalue": pvalue,
        "n_resamples": np.zeros(testable.shape, np.int64),
        "stderr": stderr,
        "at_floor": np.zeros(testable.shape, bool),
        "exact": exact,
        "pooled": pooled,
    }
    ids = np.flatnonzero(pooled)
    low, high, wanted = (own.take(ids, axis=0) for own in (bands.low, bands.high, testable))
    tally = Tally.start(_by_score(wanted, settings))
    return findings, Pool(tables.take(ids), identities[ids], low, high, tally)


def _by_score(tests: np.ndarray, settings: Settings) -> np.ndarray:
    return tests if settings.alternative == "two-sided" else tests.max(axis=1, keepdims=True)


def family_sizes(bands: TieBands, settings: Settings) -> np.ndarray:
    """The tables that have a statistic, for each score."""
    return np.array(count_by_column(_by_score(bands.testable, settings)))


def record_draws(
    findings: Findings,
    testable: np.ndarray,
    tally: Tally,
    rules: StoppingRules,
    families: np.ndarray,
) -> None:
    """Fill in the findings of the pooled tables, where they are `testable` [table, test]."""
    pvalue = (1 + tally.exceedances) / (1 + tally.draws)
    stderr = np.sqrt(pvalue * (1 - pvalue) / tally.draws.clip(min=1))
    at_floor = tally.exceedances == 0
    if (split := tally.tail > 0).any():
        floors = np.array([rules.floor(max(family, 1)) for family in families.tolist()])
        # No higher than any p-value that plain draws have given, or the two would not join validly.
        ceilings = (1 + rules.enough(tally.draws)) / (1 + tally.draws)
        pvalue = np.where(split, tally.tail.clip(floors, ceilings), pvalue)
        stderr = np.where(split, pvalue * tally.relative_error, stderr)
        at_floor = np.where(split, tally.tail <= floors, at_floor)
    ids = slice(None) if findings["pooled"].all() else np.flatnonzero(findings["pooled"])
    tested = testable[ids]
    for name, values, otherwise in (
        ("pvalue", pvalue, np.nan),
        ("stderr", stderr, np.nan),
        ("n_resamples", tally.draws + tally.moves, 0),
        ("at_floor", at_floor, False),
    ):
        findings[name][ids] = np.where(tested, values, otherwise)


def result_columns(
    findings: Findings, order: np.ndarray, settings: Settings
) -> Iterator[tuple[str, np.ndarray | Labelled]]:
    """Yield a row for each test of the tables in `order`. The findings are used up, for memory."""
    untested = np.isnan(findings["pvalue"])[order]
    kinds = findings["exact"][order, None].astype(np.int8) + 2 * (settings.method == "asymptotic")
    methods = Labelled(np.where(untested, np.int8(_METHODS.index(None)), kinds).ravel(), _METHODS)
    remarks = notes(findings, order, settings)
    findings["stderr"][np.isinf(findings["stderr"])] = np.nan
    for name in filter(findings.__contains__, _COLUMNS):
        if name == "n_resamples":
            yield "method", methods
        if name == "n_strata":
            yield "note", remarks
        values = findings.pop(name).take(order, axis=0)
        yield name, values.ravel() if values.ndim == 2 else values.repeat(len(settings.tests))
    if not settings.stratified:
        yield "note", remarks
