"""What a report or a plot shows of one table's strata."""

from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.effects import Residuals, cramers_v_corrected, odds_ratio, residuals_of
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.strata import Occupied


@dataclass(frozen=True)
class StrataEffects:
    """Arrays are [stratum], and then the table that ignores the strata. NaN is undefined."""

    n: np.ndarray
    cramers_v_corrected: np.ndarray
    odds_ratio: np.ndarray | None  # for a 2×2 table
    common_odds_ratio: float  # Mantel and Haenszel's

    def largest(self, count: int) -> np.ndarray:
        """The places of at most so many strata that hold observations, in their order."""
        by_size = np.argsort(-self.n[:-1], kind="stable")[:count]
        return np.sort(by_size[self.n[by_size] > 0])


def _margins(cells: Occupied, shape: tuple[int, ...], count: int) -> list[np.ndarray]:
    return [
        np.bincount(cells.stratum * size + levels, cells.counts, count * size).reshape(count, size)
        for levels, size in zip((cells.row, cells.column), shape, strict=True)
    ]


def strata_effects(table: LabelledTable, cells: Occupied, count: int) -> StrataEffects:
    together = Occupied.of(table.counts[None, None])
    cells = Occupied.joined([cells, together._replace(stratum=together.stratum + count)])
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
        return StrataEffects(n, strength, None, np.nan)
    counts = np.zeros((2, 2, count + 1))
    counts[cells.row, cells.column, cells.stratum] = cells.counts
    common = odds_ratio(counts[..., :-1], 1 / n[:-1].clip(min=1))
    return StrataEffects(n, strength, odds_ratio(counts), float(common))


def table_residuals(table: LabelledTable) -> Residuals:
    """With strata, these are against independence within each, and added up."""
    if table.strata is None:
        return residuals_of(table.counts)
    rows, columns = _margins(table.strata.cells, table.counts.shape, len(table.strata.labels))
    n = rows.sum(axis=1, keepdims=True).clip(min=1)
    expected = (rows / n).T @ columns
    variance = (rows * (n - rows) / n**2).T @ (columns * (n - columns) / (n - 1).clip(min=1))
    deviation = table.counts - expected
    pearson, adjusted = (
        deviation / np.sqrt(np.where(v > 0, v, np.nan)) for v in (expected, variance)
    )
    return Residuals(expected, pearson, adjusted)
