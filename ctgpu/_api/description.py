"""The public functions that describe tables without testing them."""

from typing import Any

import numpy as np

from ctgpu._statistics.effects import (
    Residuals,
    cramers_v,
    cramers_v_corrected,
    odds_ratio,
    residuals_of,
)
from ctgpu._statistics.formulas import chi2, d_hat
from ctgpu._statistics.view import HostView
from ctgpu._tables.parsing import parse_table, parse_tables, shaped


def effect_sizes(tables: Any) -> dict[str, Any]:
    """Measure the strength of dependence in one table or a batch.

    Returns `cramers_v`, `cramers_v_corrected`, `tschuprow_t`, `contingency_c`, `d_hat`, `mou` and
    `odds_ratio`, as floats or as arrays in the batch's shape. They are NaN for a table with
    fewer than two non-empty rows or columns; `d_hat` also for n < 4, and `odds_ratio` beyond 2×2.

    >>> effect_sizes([[10, 0], [0, 10]])["cramers_v"]
    1.0
    """
    parsed, batch_shape = parse_tables(tables)
    compact = parsed.without_empty_levels()
    n, shapes = compact.totals, compact.shapes
    pearson, unbiased, mou, odds = np.full((4, len(compact)), np.nan)
    varying = np.flatnonzero(shapes.min(axis=1) > 1)
    for positions, counts in compact.blocks(varying):
        ids, view = varying[positions], HostView(counts)
        pearson[ids], mou[ids] = chi2(view), view.sum(lambda cell: abs(cell.deviation)) / view.n
        if counts.shape[:2] == (2, 2):
            odds[ids] = odds_ratio(counts)
        with np.errstate(divide="ignore", invalid="ignore"):
            unbiased[ids] = np.where(view.n >= 4, d_hat(view), np.nan)
    sizes = {
        "cramers_v": cramers_v(pearson, n, shapes),
        "cramers_v_corrected": cramers_v_corrected(pearson, n, shapes),
        "tschuprow_t": np.sqrt(pearson / (n * np.sqrt((shapes - 1).prod(axis=1))).clip(min=1)),
        "contingency_c": np.sqrt(pearson / (pearson + n)),
        "d_hat": unbiased,
        "mou": mou,
        "odds_ratio": odds,
    }
    return {name: shaped(values, batch_shape) for name, values in sizes.items()}


def residuals(table: Any) -> Residuals:
    """Compare each cell of one table with independence.

    Returns `expected` counts e, `pearson` residuals (o − e) / √e, and `adjusted` residuals
    (o − e) / √(e (1 − R/n)(1 − C/n)), which are roughly standard normal under independence.

    >>> residuals([[30, 20], [20, 30]]).adjusted.tolist()
    [[2.0, -2.0], [-2.0, 2.0]]
    """
    return residuals_of(parse_table(table))
