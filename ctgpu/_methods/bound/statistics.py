"""From each statistic's tail to a tail of G, or of a sum of squares, which has a Chernoff bound."""

from collections.abc import Callable

import numpy as np

from ctgpu._methods.bound.chernoff import NullCells, Side
from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView
from ctgpu._support.numerics import reciprocal
from ctgpu._tables.tables import Tables

# Far more than rounding can take off a statistic, or add to a bound's logarithm.
_SHRINK = 1 - 1e-9
_TINY = 1e-100


def log_bounds(tables: Tables, scores: np.ndarray, settings: Settings) -> np.ndarray:
    """Bound ln p [table, score], given the lowest `scores` that tie with each table's.

    A test without a bound gets 0.
    """
    cells, logs = NullCells.of(tables), np.zeros(scores.shape)
    for place, name in enumerate(settings.scores):
        statistic = lookup(name)
        if not statistic.has_bound(stratified=settings.stratified):
            continue
        value = scores[:, place].copy()
        if statistic.ordered and not settings.stratified:
            # These scores are not on the scale of their statistics.
            for ids, counts in tables.blocks():
                value[ids] = statistic.evaluate(HostView(counts, ordered=tables.ordered_sides[ids]))
        kind, most = statistic.bounded_by or ("", 1)
        logs[:, place] = _BOUNDS[kind](cells, (_SHRINK * value / most).clip(min=_TINY))
    return logs.clip(max=0)


def _of_chi2(cells: NullCells, least: np.ndarray) -> np.ndarray:
    return cells.log_tail_of_squares(least, 1 / cells.expected)


def _of_squares(cells: NullCells, least: np.ndarray, weights: np.ndarray | float = 1) -> np.ndarray:
    """For Σ weights · d², where `weights` is the same for all cells of a partial table."""
    spread = _spread(cells.rows, cells.partial) * _spread(cells.columns, cells.partial)
    return cells.log_tail_of_squares(least, np.maximum(weights, _TINY) * spread)


def _spread(side: Side, partial: np.ndarray) -> np.ndarray:
    """Move weight from the largest level to the others, as far as a sum of squares cannot fall.

    A level that holds most rows varies less than its count suggests, since the deviations add up
    to 0. Returns a factor for each cell.
    """
    largest, second = (side.totals[side.ranked(place)][partial] for place in (0, 1))
    levels = side.sizes[partial]
    is_largest = side.of_cells == side.ranked(0)[partial]
    return levels * np.where(is_largest, second, largest) / (largest + (levels - 1) * second)


def _of_usp(cells: NullCells, _: np.ndarray) -> np.ndarray:
    """USP ranks tables by the distance of d from a small shift, so d must be about that long."""
    n = cells.tables.partials.totals[cells.partial].astype(float)
    row, column = (
        side.totals[side.of_cells] / n - 1 / side.sizes[cells.partial]
        for side in (cells.rows, cells.columns)
    )
    shift, weights = 2 * n * row * column * reciprocal(n - 2), reciprocal(n - 3)
    distance, shift_length = (
        np.sqrt(cells.by_table(weights * gap**2)) for gap in (cells.deviation - shift, shift)
    )
    length = (_SHRINK * distance - shift_length).clip(min=_TINY)
    return _of_squares(cells, length**2, weights)


def _of_probability(cells: NullCells, surprise: np.ndarray) -> np.ndarray:
    """Count every table with these margins as if it were as likely as the observed one."""
    row, column = (side.totals[side.of_cells] for side in (cells.rows, cells.columns))
    return cells.by_table(cells.is_free * np.log1p(np.minimum(row, column))) - surprise


_BOUNDS: dict[str, Callable[[NullCells, np.ndarray], np.ndarray]] = {
    "chi2": _of_chi2,
    "g": NullCells.log_tail_of_g,
    "frobenius": _of_squares,
    "usp": _of_usp,
    "fisher": _of_probability,
}
