"""What a report or a plot shows of one table's effects, within its strata if it has any."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.effects import Residuals, cramers_v_corrected, residuals_of
from ctgpu._statistics.fourfold import Estimate, all_effects, odds_ratios
from ctgpu._statistics.homogeneity import Homogeneity, homogeneity_of
from ctgpu._support.records import joined
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.tables import Cells

_FEW_CELLS = 10**6


class FourfoldEffects(NamedTuple):
    """A 2×2 table's effects, with None for each that does not apply.

    With strata, they are Mantel and Haenszel's.
    """

    odds_ratio: Estimate | None = None
    risk_ratio: Estimate | None = None
    risk_difference: Estimate | None = None


@dataclass(frozen=True)
class StrataEffects:
    """Arrays have an entry for each stratum, and a last entry for all strata together.

    An undefined effect is NaN.
    """

    n: np.ndarray
    cramers_v_corrected: np.ndarray
    odds_ratios: np.ndarray | None  # [stratum, 3], of a 2×2 table's leading cell

    def largest(self, count: int) -> np.ndarray:
        """Return the indices, in order, of up to `count` of the largest non-empty strata."""
        by_size = np.argsort(-self.n[:-1], kind="stable")[:count]
        return np.sort(by_size[self.n[by_size] > 0])


def _margins(cells: Cells, shape: tuple[int, ...], count: int) -> list[np.ndarray]:
    return [
        np.bincount(cells.stratum * size + levels, cells.counts, count * size).reshape(count, size)
        for levels, size in zip((cells.row, cells.column), shape, strict=True)
    ]


def strata_effects(table: LabelledTable, cells: Cells, count: int) -> StrataEffects:
    together = Cells.of(table.counts[None, None])
    cells = joined([cells, together._replace(stratum=together.stratum + count)])
    rows, columns = _margins(cells, table.counts.shape, count + 1)
    n = rows.sum(axis=1)
    shapes = np.column_stack([(rows > 0).sum(axis=1), (columns > 0).sum(axis=1)])
    shares = (
        cells.counts
        / rows[cells.stratum, cells.row]
        * cells.counts
        / columns[cells.stratum, cells.column]
    )
    pearson = n * (np.bincount(cells.stratum, shares, count + 1) - 1).clip(min=0)
    strength = np.where(shapes.min(axis=1) > 1, cramers_v_corrected(pearson, n, shapes), np.nan)
    if table.counts.shape != (2, 2):
        return StrataEffects(n, strength, None)
    if table.by_design and table.by_design.odds_ratios is not None:
        ratios = table.by_design.odds_ratios
    else:
        ratios = odds_ratios(np.moveaxis(_dense(cells, count + 1, (2, 2)), 0, -1)[None]).T
    if sum(table.leading_cell) == 1:
        with np.errstate(divide="ignore"):
            ratios = 1 / ratios[:, [0, 2, 1]]
    return StrataEffects(n, strength, np.where(np.isnan(strength)[:, None], np.nan, ratios))


def _dense(cells: Cells, strata: int, shape: tuple[int, ...]) -> np.ndarray:
    counts = np.zeros((strata, *shape))
    counts[cells.stratum, cells.row, cells.column] = cells.counts
    return counts


def _by_stratum(table: LabelledTable) -> np.ndarray:
    if table.strata is None:
        return table.counts[None]
    return _dense(table.strata.cells, len(table.strata.labels), table.counts.shape)


def fourfold_effects(table: LabelledTable, cell: tuple[int, int]) -> FourfoldEffects:
    """The effects of the row and the column of `cell`, against the other row and column."""
    counts, (row, column) = table.counts, cell
    if counts.shape != (2, 2) or not (counts.any(axis=0).all() and counts.any(axis=1).all()):
        return FourfoldEffects()
    if table.by_design and table.by_design.fourfold is not None:
        effects = table.by_design.fourfold[row, column]
    else:
        effects = all_effects(np.roll(_by_stratum(table), cell, axis=(1, 2)))
    return FourfoldEffects(*map(Estimate._make, effects.tolist()))


def leading_contrast(table: LabelledTable) -> str:
    """Say what the effects of a 2×2 table's leading cell compare."""
    row, column = table.leading_cell
    groups = " against ".join(table.row_labels[one].strip() for one in (row, 1 - row))
    outcome = table.column_labels[column].strip()
    return f"{table.column_name} = {outcome}, for {table.row_name} = {groups}"


def table_homogeneity(table: LabelledTable) -> Homogeneity | None:
    """A survey has none, since the test takes its rows for independent."""
    if table.strata is None or table.is_weighted:
        return None
    # Such strata are nearly empty, and might not fit in memory.
    if len(table.strata.labels) * table.counts.size > max(table.counts.sum(), _FEW_CELLS):
        return None
    return homogeneity_of(_by_stratum(table))


def table_residuals(table: LabelledTable) -> Residuals:
    """Return the residuals.

    With strata, expected counts and variances are worked out within each stratum, and then added
    up.
    """
    if table.strata is None:
        return residuals_of(table.counts)
    return residuals_within_strata(table.counts, table.strata.cells, len(table.strata.labels))


def residuals_within_strata(pooled: np.ndarray, cells: Cells, strata: int) -> Residuals:
    rows, columns = _margins(cells, pooled.shape, strata)
    n = rows.sum(axis=1, keepdims=True).clip(min=1)
    expected = (rows / n).T @ columns
    variance = (rows * (n - rows) / n**2).T @ (columns * (n - columns) / (n - 1).clip(min=1))
    deviation = pooled - expected
    pearson, adjusted = (
        deviation / np.sqrt(np.where(v > 0, v, np.nan)) for v in (expected, variance)
    )
    return Residuals(expected, pearson, adjusted)
