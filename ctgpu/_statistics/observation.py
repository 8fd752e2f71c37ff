"""What the observed tables alone give: statistics, effect sizes and the χ² approximation."""

from dataclasses import dataclass, replace

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.cmh_and_trend import (
    TIE_TOLERANCE,
    departures,
    pooled_values,
    pooling_weights,
)
from ctgpu._statistics.effects import cramers_v, cramers_v_corrected
from ctgpu._statistics.formulas import chi2
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView
from ctgpu._support.threads import on_threads
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata, Testable


@dataclass(frozen=True)
class TieBands:
    """All that a p-value by draws or an exact one needs to know of the observed tables."""

    testable: np.ndarray  # [table, test]
    low: np.ndarray  # [table, score]: scores from here to `high` tie with the table's
    high: np.ndarray  # [table, score]


@dataclass(frozen=True)
class Observed(TieBands):
    """NaN marks what is undefined."""

    n: np.ndarray  # [table]
    dof: np.ndarray  # [table, test]
    min_expected: np.ndarray  # [table]
    cramers_v: np.ndarray  # [table]
    cramers_v_corrected: np.ndarray  # [table]
    pearson: np.ndarray  # [table]
    statistic: np.ndarray  # [table, test]
    pvalue_asymptotic: np.ndarray  # [table, test]


def observe(tables: Testable, settings: Settings) -> Observed:
    """Describe tables that have no empty level."""
    if isinstance(tables, Strata):
        return _observe_strata(tables, settings)
    return _observe_tables(tables, settings)


def tie_bands(tables: Tables, settings: Settings) -> TieBands:
    """The part of `observe` that p-values need, which is much quicker than the whole."""
    bands, varying = _blank_bands(tables, settings)
    for positions, counts in tables.blocks(varying):
        _fill_bands(bands, varying[positions], HostView(counts, settings.fixed), settings)
    return bands


def _blank_bands(tables: Tables, settings: Settings) -> tuple[TieBands, np.ndarray]:
    """Also return the tables that have more than one row and column."""
    varies = np.minimum(*tables.shapes.T) > 1
    testable = np.column_stack(
        [varies & (tables.totals >= lookup(name).min_n) for name in settings.tests]
    )
    low, high = np.full((2, len(tables), len(settings.scores)), np.nan)
    return TieBands(testable, low, high), np.flatnonzero(varies)


def _fill_bands(bands: TieBands, ids: np.ndarray, view: HostView, settings: Settings) -> None:
    # A band allows for rounding in any order.
    view.any_order = True
    for score, name in enumerate(settings.scores):
        bands.low[ids, score], bands.high[ids, score] = lookup(name).tie_band(view)


def _observe_tables(tables: Tables, settings: Settings) -> Observed:
    statistics = [lookup(name) for name in settings.tests]
    n, dof = tables.totals, np.multiply(*(tables.shapes.T - 1).clip(min=0))
    bands, varying = _blank_bands(tables, settings)
    testable, low, high = bands.testable, bands.low, bands.high
    min_expected, pearson = np.full((2, len(tables)), np.nan)
    values = np.full(testable.shape, np.nan)
    needs_bands = settings.method != "asymptotic" or settings.alternative != "two-sided"

    def describe(block: tuple[np.ndarray, np.ndarray]) -> None:
        ids, view = varying[block[0]], HostView(block[1], settings.fixed)
        min_expected[ids], pearson[ids] = view.cells.expected.min(axis=(0, 1)), chi2(view)
        for test, statistic in enumerate(statistics):
            values[ids, test] = (
                pearson[ids] if statistic.value is chi2 else statistic.evaluate(view)
            )
        if needs_bands:
            _fill_bands(bands, ids, view, settings)

    for _ in on_threads(describe, tables.blocks(varying)):
        pass
    values[~testable] = np.nan
    has_limit = np.isfinite(values) & [statistic.chi2_limit for statistic in statistics]
    direction = None if settings.alternative == "two-sided" else np.sign(low + high)
    dof = np.column_stack([dof.clip(max=statistic.dof) for statistic in statistics])
    return Observed(
        n=n,
        dof=dof,
        pearson=pearson,
        min_expected=min_expected,
        cramers_v=cramers_v(pearson, n, tables.shapes),
        cramers_v_corrected=cramers_v_corrected(pearson, n, tables.shapes),
        testable=testable,
        statistic=values,
        pvalue_asymptotic=chi2_tail(np.where(has_limit, values, np.nan), dof, direction),
        low=low,
        high=high,
    )


def _observe_strata(strata: Strata, settings: Settings) -> Observed:
    partials = _observe_tables(
        strata.partials, replace(settings, tests=settings.scores, stratified=False)
    )
    statistics, present = [lookup(name) for name in settings.tests], strata.n_partials > 0
    largest = strata.reduce(partials.n, np.maximum)[:, None]
    testable = present[:, None] & (largest >= [statistic.min_n for statistic in statistics])
    values, dof, low, high = map(
        strata.reduce, (partials.statistic, partials.dof, partials.low, partials.high)
    )
    # Adding up the strata rounds too.
    size = strata.reduce(np.abs(np.where(np.isfinite(partials.high), partials.high, 0)))
    slack = 2 * np.finfo(float).eps * strata.n_partials[:, None] * size
    low, high = low - slack, high + slack
    for test, statistic in enumerate(statistics):
        if statistic.pooled:
            weights = pooling_weights(strata, statistic.name)
            values[:, test] = found = pooled_values(weights, departures(strata))
            low[:, test], high[:, test] = found + TIE_TOLERANCE * np.outer([-1, 1], found + 1)
            dof[:, test] = [len(own) for own in weights]
    values[~testable] = np.nan
    has_limit = np.isfinite(values) & [statistic.chi2_limit for statistic in statistics]
    free, pearson = strata.partials.shapes - 1, strata.reduce(partials.pearson)
    room = np.where(present, strata.reduce(partials.n * free.min(axis=1)), np.nan)
    null_mean = strata.reduce(free.prod(axis=1) * partials.n / (partials.n - 1))
    return Observed(
        n=strata.totals,
        dof=dof,
        pearson=pearson,
        min_expected=np.where(present, strata.reduce(partials.min_expected, np.minimum), np.nan),
        cramers_v=np.sqrt(pearson / room).clip(max=1),
        cramers_v_corrected=np.sqrt((pearson - null_mean).clip(min=0) / room).clip(max=1),
        testable=testable,
        statistic=values,
        pvalue_asymptotic=chi2_tail(np.where(has_limit, values, np.nan), dof),
        low=low,
        high=high,
    )


def chi2_tail(
    values: np.ndarray, dof: np.ndarray | int, direction: np.ndarray | None = None
) -> np.ndarray:
    """The χ² tail or, given the sign of each departure, the normal tail of the signed root."""
    from scipy import special

    values = values.clip(min=0)
    if direction is None:
        return np.asarray(special.chdtrc(dof, values))
    return np.asarray(special.ndtr(-direction * np.sqrt(values)))
