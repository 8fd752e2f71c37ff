"""The public functions that describe tables: effect sizes, residuals and the partition."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._api.independence import independence_test
from ctgpu._statistics.effects import Residuals, cramers_v, cramers_v_corrected, residuals_of
from ctgpu._statistics.formulas import chi2, d_hat
from ctgpu._statistics.fourfold import odds_ratios
from ctgpu._statistics.view import HostView, components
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
            odds[ids] = odds_ratios(counts[None])[0]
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


@dataclass(frozen=True, eq=False)
class Partition:
    """Arrays have one entry per component, in reading order."""

    # `row` and `column` give the cell that a component compares with the cells above and to its
    # left.
    row: np.ndarray
    column: np.ndarray
    tables: np.ndarray  # [component, 2, 2]
    chi2: np.ndarray
    g: np.ndarray
    pvalue: np.ndarray


def partition(table: Any) -> Partition:
    """Split one r×c table into (r − 1)(c − 1) tables of 2×2 (Robson 1971).

    The result has each component's `row` and `column` (from 0), its `tables`, `chi2`, `g` and the
    exact `pvalue` of its χ². `g` adds up to the table's G, and `chi2` to `partitioned_chi2`.
    Empty rows and columns have no component. A component with an empty margin has statistics of 0
    and p = 1.

    >>> partition([[2, 0, 2], [2, 2, 1]]).chi2.round(3).tolist()
    [1.5, 0.9]
    """
    counts = parse_table(table)
    rows, columns = np.flatnonzero(counts.any(axis=1)), np.flatnonzero(counts.any(axis=0))
    if min(len(rows), len(columns)) < 2:
        raise ValueError(
            "a partition needs a table with two non-empty rows and two non-empty columns"
        )
    parts = np.stack(components(counts[np.ix_(rows, columns)]), axis=-1).reshape(-1, 2, 2)
    result = independence_test(parts, tests=("chi2", "g"), method="exact", progress=False)
    return Partition(
        row=rows[1:].repeat(len(columns) - 1),
        column=np.tile(columns[1:], len(rows) - 1),
        tables=parts,
        chi2=np.nan_to_num(result["chi2"].statistic),
        g=np.nan_to_num(result["g"].statistic),
        pvalue=np.nan_to_num(result["chi2"].pvalue, nan=1.0),
    )
