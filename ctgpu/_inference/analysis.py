"""From tables and settings to p-values. Every public test goes through here.

*Findings* are arrays by name, each [table] or [table, test], with NaN for what is undefined.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ctgpu._inference.exact import choose_exact, exact_tails
from ctgpu._inference.forecast import Size, announce
from ctgpu._inference.observed import observe
from ctgpu._inference.pool import Pool, Tally, tie_shares
from ctgpu._inference.rules import Rules
from ctgpu._inference.schedule import Schedule
from ctgpu._inference.settings import Execution, Settings
from ctgpu._statistics.names import lookup
from ctgpu._support.labelled import Labelled
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata, Testable

Findings: TypeAlias = dict[str, np.ndarray]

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
    rules = Rules(settings, len(tables))
    parts = tables.parts if isinstance(tables, Strata) else tables
    size = Size(len(tables), len(parts.counts), 0, tables.totals.sum() / max(len(tables), 1))
    announce(size, "table(s)", settings, execution.progress)
    findings, pool = describe(tables, lambda: identities, settings, execution, name_of)
    families = family_sizes(findings, settings)
    Schedule(pool, rules, families, execution).finish()
    record_draws(findings, pool.tally, rules, families)
    shape = (len(tables), len(settings.tests))
    return {
        name: np.asarray(values).reshape(shape)
        for name, values in result_columns(findings, np.arange(len(tables)), settings)
    }


def describe(
    tables: Testable,
    identities: Callable[[], np.ndarray],
    settings: Settings,
    execution: Execution,
    name_of: Callable[[int], str],
) -> tuple[Findings, Pool]:
    """Do all that needs no draw. The pool holds the tables that are `pooled` in the findings."""
    observed = observe(tables, settings)
    testable = observed.testable
    pvalue, exact = np.full(testable.shape, np.nan), np.zeros(len(tables), bool)
    if settings.method == "asymptotic":
        pvalue[:], pooled = observed.pvalue_asymptotic, exact.copy()
        keys = np.zeros(len(tables), np.uint64)
    else:
        pooled, keys = np.asarray(testable.any(axis=1)), identities()
    if isinstance(tables, Tables):
        ids = choose_exact(tables, np.flatnonzero(pooled), settings)
        above, tied = exact_tails(tables, ids, observed, settings.scores, execution, name_of)
        tails = above + tie_shares(settings, keys[ids])[:, None] * tied
        pvalue[ids] = np.where(testable[ids], tails.clip(np.finfo(float).tiny, 1), np.nan)
        exact[ids], pooled[ids] = True, False
    findings = {
        "statistic": observed.statistic,
        "pvalue": pvalue,
        "cramers_v": observed.cramers_v,
        "cramers_v_corrected": observed.cramers_v_corrected,
        "n": observed.n,
        "dof": observed.dof,
        "min_expected": observed.min_expected,
        "pvalue_asymptotic": observed.pvalue_asymptotic,
        "n_resamples": np.zeros(testable.shape, np.int64),
        "stderr": np.where(exact[:, None] & testable, 0.0, np.nan),
        "at_floor": np.zeros(testable.shape, bool),
        "exact": exact,
        "pooled": pooled,
    }
    if isinstance(tables, Strata):
        findings["n_strata"] = tables.n_parts
    ids = np.flatnonzero(pooled)
    tally = Tally.start(_by_score(testable[ids], settings))
    return findings, Pool(tables.take(ids), keys[ids], observed.low[ids], observed.high[ids], tally)


def _by_score(tests: np.ndarray, settings: Settings) -> np.ndarray:
    return tests if settings.alternative == "two-sided" else tests.max(axis=1, keepdims=True)


def family_sizes(findings: Findings, settings: Settings) -> np.ndarray:
    """The tables that have a statistic, for each score."""
    return _by_score(~np.isnan(findings["statistic"]), settings).sum(axis=0)


def record_draws(findings: Findings, tally: Tally, rules: Rules, families: np.ndarray) -> None:
    """Fill in the findings of the pooled tables."""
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
    ids = np.flatnonzero(findings["pooled"])
    tested = ~np.isnan(findings["statistic"][ids])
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
    notes = _notes(findings, order, untested, settings)
    for name in [name for name in findings if name not in ("exact", "pooled")]:
        if name == "n_resamples":
            yield "method", methods
        if name == "n_strata":
            yield "note", notes
        values = findings.pop(name).take(order, axis=0)
        yield name, values.ravel() if values.ndim == 2 else values.repeat(len(settings.tests))
    if not settings.stratified:
        yield "note", notes


def _notes(
    findings: Findings, order: np.ndarray, untested: np.ndarray, settings: Settings
) -> Labelled:
    """Say why there is no p-value."""
    where = " in some stratum" if settings.stratified else ""
    texts = [
        None,
        "the two variables are never observed together",
        "no stratum has two observed levels of both variables"
        if settings.stratified
        else "one of the two variables has only one observed level",
        "an empty cell makes the statistic infinite, so it has no asymptotic p-value",
        *(f"{name} needs n of at least {lookup(name).min_n}{where}" for name in settings.tests),
    ]
    codes, (rows, tests) = np.zeros(untested.shape, np.int16), np.nonzero(untested)
    ids = order[rows]
    reasons = [findings["n"][ids] == 0, findings["dof"][ids, tests] == 0]
    reasons.append(~np.isnan(findings["statistic"][ids, tests]))
    codes[rows, tests] = np.select(reasons, [1, 2, 3], 4 + tests)
    return Labelled(codes.ravel(), texts)
