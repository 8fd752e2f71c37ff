"""The figures that need only the observed tables: statistics, effect sizes and χ² tails."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.effects import cramers_v, cramers_v_corrected
from ctgpu._statistics.formulas import Statistic, chi2
from ctgpu._statistics.names import lookup
from ctgpu._statistics.pooling import (
    TIE_TOLERANCE,
    departures,
    pooled_scores,
    poolings_of,
)
from ctgpu._statistics.results import Caveat, Description
from ctgpu._statistics.view import HostView
from ctgpu._support.threads import on_threads
from ctgpu._tables.margins import diagonal_tables
from ctgpu._tables.tables import Tables

# A test is nearly degenerate if the strata that it can use hold less than this share of the table's
# n.
_LEAST_USABLE_SHARE = 0.05


@dataclass(frozen=True)
class Scores:
    """All that a p-value needs to know of the observed tables."""

    testable: np.ndarray  # [table, test]
    low: np.ndarray  # [table, score]: scores from here to `high` tie with the table's
    high: np.ndarray
    description: Description | None = None  # if it was worked out in the same pass


def score(tables: Tables, settings: Settings, *, describe: bool) -> Scores:
    """Score tables that have no empty level. Describing them too takes several times as long."""
    if settings.alternative != "two-sided":
        return _score_one_sided(tables, settings)
    if settings.stratified:
        return _score_strata(tables, settings)
    if describe or settings.method == "asymptotic":
        return _score_and_describe(tables, settings, degeneracy(tables, settings))[0]
    scores, varying = _blank_scores(tables, settings)
    for positions, counts in tables.blocks(varying):
        ids = varying[positions]
        _fill_bands(
            scores, ids, HostView(counts, settings.fixed, tables.ordered_sides[ids]), settings
        )
    return scores


def _score_one_sided(tables: Tables, settings: Settings) -> Scores:
    """Only a 2×2 table has sides. Other tables are described, but not tested."""
    is_fourfold = (tables.pooled_shapes == 2).all(axis=1)
    caveat = np.zeros((len(tables), len(settings.tests)), np.int8)
    caveat[~is_fourfold] = Caveat.NO_SIDES
    if settings.stratified:
        scores = _score_strata(tables, replace(settings, alternative="two-sided"))
        ids = np.flatnonzero(is_fourfold & (tables.n_partials > 0))
        deviations = np.full((len(tables), len(settings.scores)), np.nan)
        deviations[ids] = _pooled_deviations(tables.take(ids), settings.alternative)[:, None]
        scores = replace(scores, low=deviations, high=deviations)
    else:
        scores = _score_and_describe(tables, settings, caveat)[0]
    assert scores.description is not None
    tails = scores.description.pvalue_asymptotic
    if settings.stratified:
        tails = np.where(np.isnan(tails), np.nan, chi2_tail(scores.low**2, 1, np.sign(scores.low)))
    tails = np.where(is_fourfold[:, None], tails, np.nan)
    description = replace(scores.description, caveat=caveat, pvalue_asymptotic=tails)
    return Scores(scores.testable & is_fourfold[:, None], scores.low, scores.high, description)


def _pooled_deviations(strata: Tables, alternative: str) -> np.ndarray:
    """The signed root of Cochran, Mantel and Haenszel's statistic, for 2×2 tables."""
    a, b, c, d = strata.counts.reshape(-1, 4).T.astype(float)
    n = a + b + c + d
    variances = (a + b) * (c + d) * (a + c) * (b + d) / (n * n * (n - 1))
    deviations = strata.reduce((a * d - b * c) / n) / np.sqrt(strata.reduce(variances))
    return deviations if alternative == "greater" else -deviations


def _blank_scores(tables: Tables, settings: Settings) -> tuple[Scores, np.ndarray]:
    """Return scores with empty tie bands, and the ids of the tables that are at least 2×2."""
    varies = np.minimum(*tables.shapes.T) > 1
    testable = np.column_stack(
        [varies & (tables.totals >= lookup(name).min_n) for name in settings.tests]
    )
    low, high = np.full((2, len(tables), len(settings.scores)), np.nan)
    return Scores(testable, low, high), np.flatnonzero(varies)


def _fill_bands(scores: Scores, ids: np.ndarray, view: HostView, settings: Settings) -> None:
    # A tie band allows for the rounding of a sum in any order, so the terms need no sorting.
    view.any_order = True
    for place, name in enumerate(settings.scores):
        scores.low[ids, place], scores.high[ids, place] = lookup(name).tie_band(view)


def _score_and_describe(
    tables: Tables, settings: Settings, caveat: np.ndarray
) -> tuple[Scores, np.ndarray]:
    """Return the scores with their description, and Pearson's χ² [table]."""
    statistics = [lookup(name) for name in settings.tests]
    n, ordered = tables.totals, tables.ordered_sides
    scores, varying = _blank_scores(tables, settings)
    min_expected, pearson = np.full((2, len(tables)), np.nan)
    values = np.full(scores.testable.shape, np.nan)
    needs_bands = settings.method != "asymptotic" or settings.alternative != "two-sided"

    def describe(block: tuple[np.ndarray, np.ndarray]) -> None:
        ids = varying[block[0]]
        view = HostView(block[1], settings.fixed, ordered[ids])
        min_expected[ids], pearson[ids] = view.cells.expected.min(axis=(0, 1)), chi2(view)
        for test, statistic in enumerate(statistics):
            values[ids, test] = (
                pearson[ids] if statistic.value is chi2 else statistic.evaluate(view)
            )
        if needs_bands:
            _fill_bands(scores, ids, view, settings)

    for _ in on_threads(describe, tables.blocks(varying)):
        pass
    values[~scores.testable] = np.nan
    has_limit = np.isfinite(values) & [statistic.chi2_limit for statistic in statistics]
    direction = None if settings.alternative == "two-sided" else np.sign(scores.low + scores.high)
    dof = np.column_stack([one.degrees_of_freedom(tables.shapes, ordered) for one in statistics])
    description = Description(
        statistic=values,
        cramers_v=cramers_v(pearson, n, tables.shapes),
        cramers_v_corrected=cramers_v_corrected(pearson, n, tables.shapes),
        n=n,
        dof=dof,
        min_expected=min_expected,
        pvalue_asymptotic=chi2_tail(np.where(has_limit, values, np.nan), dof, direction),
        caveat=caveat,
    )
    return replace(scores, description=description), pearson


def _score_strata(strata: Tables, settings: Settings) -> Scores:
    # The figures of a pooled statistic are replaced below, so the cheapest one stands in for it.
    summed = tuple("chi2" if lookup(name).pooled else name for name in settings.scores)
    each_alone = replace(settings, tests=summed, stratified=False)
    partial_scores, partial_pearson = _score_and_describe(strata.partials, each_alone, np.zeros(0))
    partials = partial_scores.description
    assert partials is not None
    statistics, present = [lookup(name) for name in settings.tests], strata.n_partials > 0
    largest = strata.reduce(partials.n, np.maximum)[:, None]
    testable = present[:, None] & (largest >= [statistic.min_n for statistic in statistics])
    values, dof, low, high = map(
        strata.reduce, (partials.statistic, partials.dof, partial_scores.low, partial_scores.high)
    )
    # The sum over the strata adds rounding error too, so the tie band is widened.
    finite_high = np.where(np.isfinite(partial_scores.high), partial_scores.high, 0)
    slack = 2 * np.finfo(float).eps * strata.n_partials[:, None] * strata.reduce(abs(finite_high))
    low, high = low - slack, high + slack
    for test, statistic in enumerate(statistics):
        if statistic.pooled:
            poolings = poolings_of(strata, statistic)
            pooled = pooled_scores(poolings, departures(strata))
            divisors = np.array([one.divisor for one in poolings])
            values[:, test], width = pooled / divisors, TIE_TOLERANCE * (pooled + divisors)
            low[:, test], high[:, test] = pooled - width, pooled + width
            dof[:, test] = [one.dof for one in poolings]
    values[~testable] = np.nan
    has_limit = np.isfinite(values) & [one.has_limit(stratified=True) for one in statistics]
    free, pearson = strata.partials.shapes - 1, strata.reduce(partial_pearson)
    room = np.where(present, strata.reduce(partials.n * free.min(axis=1)), np.nan)
    null_mean = strata.reduce(free.prod(axis=1) * partials.n / (partials.n - 1))
    description = Description(
        statistic=values,
        cramers_v=np.sqrt(pearson / room).clip(max=1),
        cramers_v_corrected=np.sqrt((pearson - null_mean).clip(min=0) / room).clip(max=1),
        n=strata.totals,
        dof=dof,
        min_expected=np.where(present, strata.reduce(partials.min_expected, np.minimum), np.nan),
        pvalue_asymptotic=chi2_tail(np.where(has_limit, values, np.nan), dof),
        caveat=degeneracy(strata, settings),
        n_strata=strata.n_partials,
    )
    return Scores(testable, low, high, description)


def chi2_tail(
    values: np.ndarray, dof: np.ndarray | int, direction: np.ndarray | None = None
) -> np.ndarray:
    """The χ² tail or, given the sign of each departure, the normal tail of the signed root."""
    from scipy import special

    values = values.clip(min=0)
    if direction is None:
        return np.asarray(special.chdtrc(dof, values))
    return np.asarray(special.ndtr(-direction * np.sqrt(values)))


def degeneracy(tables: Tables, settings: Settings) -> np.ndarray:
    """Return a `Caveat` [table, test] for each statistic that no permutation changes.

    This happens to USP in matched sets, which have one case in each stratum. A table without any
    variation has nothing to miss.
    """
    caveats = np.zeros((len(tables), len(settings.tests)), np.int8)
    if settings.fixed != "both" or settings.only_decides:
        return caveats
    for test, statistic in enumerate(map(lookup, settings.scores)):
        if not settings.stratified:
            caveats[_is_constant(tables, statistic), test] = Caveat.DEGENERATE
            continue
        partials = tables.partials
        # A pooled statistic can use every stratum that varies, even if only the sign of the
        # stratum's departures can change.
        is_usable = statistic.pooled or (
            (partials.totals >= statistic.min_n) & ~_is_constant(partials, statistic)
        )
        usable_n = tables.reduce(partials.totals * is_usable)
        caveats[usable_n < _LEAST_USABLE_SHARE * tables.totals, test] = Caveat.NEARLY_DEGENERATE
        caveats[usable_n == 0, test] = Caveat.DEGENERATE
        caveats[tables.n_partials == 0, test] = Caveat.NONE
    return caveats


def _is_constant(tables: Tables, statistic: Statistic) -> np.ndarray:
    """Whether the margins fix each table's score.

    They can do so only if one variable has at most one level that occurs more than once. The score
    of such a table is compared with the scores of three extreme tables with the same margins.
    """
    constant, candidates = np.zeros(len(tables), bool), np.flatnonzero(tables.rarest == 1)
    for places, counts in tables.blocks(candidates):
        rows, columns = counts.sum(axis=1), counts.sum(axis=0)
        hardly_repeats = np.minimum((rows > 1).sum(axis=0), (columns > 1).sum(axis=0)) <= 1
        if min(counts.shape[:2]) < 2 or not hardly_repeats.any():
            continue
        counts, rows, columns = (array[..., hardly_repeats] for array in (counts, rows, columns))
        ids = candidates[places[hardly_repeats]]
        view = partial(HostView, ordered=tables.ordered_sides[ids])
        low, high = statistic.tie_band(view(counts))
        scores = np.array([statistic.score(view(table)) for table in _extremes(rows, columns)])
        all_tie = ((low <= scores) & (scores <= high)).all(axis=0)
        constant[ids] = all_tie
    return constant


def _extremes(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Return three sets of tables [row, column, table] with these margins.

    The first set joins rare rows with rare columns, the second joins rare rows with common columns,
    and the third has some of each.
    """
    rising_rows, rising_columns = np.argsort(rows, axis=0), np.argsort(columns, axis=0)
    orders = [
        (rising_rows, rising_columns),
        (rising_rows, rising_columns[::-1]),
        (np.roll(rising_rows, -1, axis=0), np.roll(rising_columns, -1, axis=0)[::-1]),
    ]
    tables = []
    for row_order, column_order in orders:
        ordered = diagonal_tables(
            np.take_along_axis(rows, row_order, 0), np.take_along_axis(columns, column_order, 0)
        )
        tables.append(np.empty_like(ordered))
        tables[-1][row_order[:, None], column_order[None], np.arange(rows.shape[1])] = ordered
    return tables
