"""Find the tests that can see nothing, since no permutation changes their statistic.

This happens to USP in matched sets, which have one case in each stratum.
"""

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.results import Caveat
from ctgpu._statistics.statistic import Statistic
from ctgpu._statistics.view import HostView
from ctgpu._tables.margins import diagonal_tables
from ctgpu._tables.tables import Tables

# A test is nearly blind if the strata that it can use hold less than this share of the table's n.
_LEAST_USABLE_SHARE = 0.05


def blindness(tables: Tables, settings: Settings) -> np.ndarray:
    """Return a `Caveat` [table, test]. A table without any variation has nothing to miss."""
    caveats = np.zeros((len(tables), len(settings.tests)), np.int8)
    if settings.fixed != "both" or settings.alternative != "two-sided":
        return caveats
    for test, statistic in enumerate(map(lookup, settings.scores)):
        if not settings.stratified:
            caveats[_is_constant(tables, statistic), test] = Caveat.BLIND
            continue
        partials = tables.partials
        is_usable = (partials.totals >= statistic.min_n) & ~_is_constant(partials, statistic)
        # A pooled statistic can use every stratum that varies, even if only the sign of the
        # stratum's departures can change.
        usable_n = tables.reduce(partials.totals * (is_usable | statistic.pooled))
        caveats[usable_n < _LEAST_USABLE_SHARE * tables.totals, test] = Caveat.NEARLY_BLIND
        caveats[usable_n == 0, test] = Caveat.BLIND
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
        low, high = statistic.tie_band(HostView(counts))
        scores = np.array([statistic.score(HostView(table)) for table in _extremes(rows, columns)])
        all_tie = ((low <= scores) & (scores <= high)).all(axis=0)
        constant[candidates[places[hardly_repeats]]] = all_tie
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
