"""Approximate tests within strata, from the moments of their statistics under permutation.

They need only the strata's margins and the pooled table. They decide verdicts, and their p-values
are never reported.
"""

from typing import NamedTuple

import numpy as np

from ctgpu._counting.stratum_margins import StratumMargins
from ctgpu._statistics.contrasts import SideContrasts, cuts
from ctgpu._support.keys import group_by
from ctgpu._support.numerics import reciprocal
from ctgpu._support.records import joined, taken

_NO_VARIANCE = 1e-9
# The products of levels, in several trials together and in a single trial.
_VALUES_AT_ONCE, _MOST_VALUES = 2**19, 2**23


class Bracket(NamedTuple):
    """Two approximations [trial] of a p-value, which differ where some cells are rare."""

    low: np.ndarray
    high: np.ndarray


def pvalues_along(narrow: StratumMargins, wide: StratumMargins) -> np.ndarray:
    """Test whether a link remains within the strata, in the direction that the controls induce.

    The statistic is a weighted sum of the cells, with weights that follow from the strata's margins
    alone. Its mean and variance under permutation are exact. Its law is taken for normal.
    """
    from scipy import special

    x, y, sizes, per_other = narrow.x, narrow.y, narrow.sizes, narrow.per_other
    per_size = reciprocal(sizes)
    within = narrow.products(per_size)
    expected = wide.products(reciprocal(wide.sizes))
    weights = (within - expected) * reciprocal(expected)
    by_row, by_column = y @ weights.mT, x @ weights
    squares = (
        _dot(x @ weights**2, y)
        - (_dot(x, by_row**2) + _dot(y, by_column**2)) * per_size
        + (_dot(x, by_row) * per_size) ** 2
    )
    variance = (squares * per_other).sum(axis=1)
    # A continuity correction: subtract half of a typical weight, as counts are whole numbers.
    step = cell_sum(within * np.square(weights**2)) * reciprocal(cell_sum(within * weights**2))
    departure = cell_sum(weights * (narrow.table - within)) - np.sqrt(step) / 2
    deviations = departure / variance.clip(_NO_VARIANCE) ** 0.5
    return np.where(variance > _NO_VARIANCE, special.ndtr(-deviations), 1)


def bracket_of_cumulative(margins: StratumMargins, ordered: np.ndarray) -> Bracket:
    """`ordered` [trial, 2] says which sides have an order. Huge tables are left in doubt."""
    (count, height, width), strata = margins.table.shape, margins.sizes.shape[1]
    values = strata * (height**2 + width**2) + (height * width) ** 2
    if values > _MOST_VALUES:
        return Bracket(np.zeros(count), np.ones(count))
    runs = group_by(np.arange(count) * values // _VALUES_AT_ONCE)
    return joined([_of_cumulative(*taken((margins, ordered), run)) for run in runs])


def _of_cumulative(margins: StratumMargins, ordered: np.ndarray) -> Bracket:
    totals = margins.table.sum(axis=2), margins.table.sum(axis=1)
    rows, columns = (
        SideContrasts.of(totals[side], ordered[:, side], cuts).matrices() for side in (0, 1)
    )
    covariances = _covariances(margins, rows, columns)
    # What a single observation in each level adds to its side's squared contrasts.
    of_row, of_column = (
        np.square(contrasts - contrasts @ _shares(of_side)[..., None]).sum(axis=1)
        for contrasts, of_side in zip((rows, columns), totals, strict=True)
    )
    return _bracket(
        statistic=cell_sum(np.square(rows @ _departures(margins) @ columns.mT)),
        mean=np.einsum("tiijj->t", covariances),
        variance=2 * np.einsum("tikjl,tikjl->t", covariances, covariances),
        cell_variances=_cell_variances(margins),
        leverages=of_row[..., None] * of_column[:, None],
    )


def bracket_of_cmh(margins: StratumMargins) -> Bracket:
    count, height, width = margins.table.shape
    cell_variances = _cell_variances(margins)
    # Scale all cells to a variance of 1, so that a rare level is not mistaken for rounding.
    scales = reciprocal(np.sqrt(cell_variances) * (cell_variances > _NO_VARIANCE)).reshape(
        count, -1
    )
    covariances = _covariances(margins, np.eye(height)[None], np.eye(width)[None])
    covariances = covariances.swapaxes(2, 3).reshape(count, height * width, -1)
    values, vectors = np.linalg.eigh(covariances * scales[:, None] * scales[..., None])
    components = ((_departures(margins).reshape(count, -1) * scales)[:, None] @ vectors)[:, 0]
    is_real = values > _NO_VARIANCE
    # Each cell's part of the degrees of freedom.
    parts = (vectors**2 @ is_real[..., None]).reshape(cell_variances.shape)
    return _bracket(
        statistic=(components**2 * reciprocal(values * is_real)).sum(axis=1),
        mean=is_real.sum(axis=1),
        variance=2 * is_real.sum(axis=1),
        cell_variances=cell_variances,
        leverages=parts * scales.reshape(parts.shape) ** 2,
    )


def _bracket(
    statistic: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    cell_variances: np.ndarray,
    leverages: np.ndarray,
) -> Bracket:
    """Fit gamma laws to a sum of squared departures.

    The `mean` is exact, and the `variance` is that of normal departures. A cell's leverage is what
    one observation in it adds to the statistic. A cell of little variance is far from normal: its
    tail may end at once, which lowers a p-value, or jump far out, which raises it.
    """
    from scipy import special

    def tail(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
        rate = mean * reciprocal(variance)
        return np.where(mean > _NO_VARIANCE, special.gammaincc(mean * rate, value * rate), 1)

    # The low end leaves out the share of the law that such cells carry.
    parts = cell_variances * leverages
    normal_share = cell_sum(parts * -np.expm1(-cell_variances)) * reciprocal(cell_sum(parts))
    with_jumps = variance + cell_sum(cell_variances * leverages**2)
    return Bracket(
        low=tail(statistic / normal_share.clip(min=_NO_VARIANCE), variance),
        high=np.maximum(tail(statistic, variance), tail(statistic, with_jumps)),
    )


def _departures(margins: StratumMargins) -> np.ndarray:
    return margins.table - margins.products(reciprocal(margins.sizes))


def _cell_variances(margins: StratumMargins) -> np.ndarray:
    x, y = (side * (1 - _shares(side)) for side in (margins.x, margins.y))
    return (x * margins.per_other[..., None]).mT @ y


def _covariances(margins: StratumMargins, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the covariances [trial, row, row, column, column] of the departures' contrasts.

    `rows` and `columns` are [trial, contrast, level].
    """
    per_size = reciprocal(margins.sizes)[..., None]

    def of_side(totals: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        sums, by_level = totals @ contrasts.mT, contrasts.mT
        products = (by_level[..., None] * by_level[:, :, None]).reshape(*by_level.shape[:2], -1)
        of_sums = (sums * per_size)[..., None] * sums[:, :, None]
        return totals @ products - of_sums.reshape(*sums.shape[:2], -1)

    by_stratum = of_side(margins.x, rows) * margins.per_other[..., None]
    height, width = rows.shape[1], columns.shape[1]
    return (by_stratum.mT @ of_side(margins.y, columns)).reshape(-1, height, height, width, width)


def _shares(totals: np.ndarray) -> np.ndarray:
    return totals * reciprocal(np.einsum("...l->...", totals))[..., None]


def cell_sum(cells: np.ndarray) -> np.ndarray:
    return np.einsum("tij->t", cells)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("tzl,tzl->tz", left, right)
