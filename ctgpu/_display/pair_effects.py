"""What a report or a plot shows of one table's effects, within its strata if it has any."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.effects import (
    Estimate,
    Residuals,
    common_odds_ratio_of,
    cramers_v_corrected,
    odds_ratio_of,
    residuals_of,
    risk_difference_of,
    risk_ratio_of,
)
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.tables import Cells


class FourfoldEffects(NamedTuple):
    """A 2×2 table's effects, with None for each that does not apply.

    With strata, the odds ratio is Mantel and Haenszel's.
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
    fourfold: np.ndarray | None  # the counts [2, 2, stratum], for a 2×2 table
    by_design: np.ndarray | None = None  # a survey's odds ratios with their intervals

    def odds_ratio(self, place: int) -> Estimate:
        assert self.fourfold is not None
        if np.isnan(self.cramers_v_corrected[place]):
            return Estimate(np.nan, np.nan, np.nan)
        if self.by_design is not None:
            return Estimate(*self.by_design[place].tolist())
        return odds_ratio_of(self.fourfold[..., place])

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
    cells = Cells.joined([cells, together._replace(stratum=together.stratum + count)])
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
    counts = np.zeros((2, 2, count + 1))
    counts[cells.row, cells.column, cells.stratum] = cells.counts
    return StrataEffects(n, strength, counts, table.by_design and table.by_design.odds_ratios)


def fourfold_effects(table: LabelledTable) -> FourfoldEffects:
    counts = table.counts
    if counts.shape != (2, 2) or not (counts.any(axis=0).all() and counts.any(axis=1).all()):
        return FourfoldEffects()
    if table.by_design:
        effects = table.by_design.fourfold[: 1 if table.strata else None]
        return FourfoldEffects(*(Estimate(*effect) for effect in effects))
    if table.strata is None:
        effects_of = odds_ratio_of, risk_ratio_of, risk_difference_of
        return FourfoldEffects(*(effect_of(counts) for effect_of in effects_of))
    by_stratum = strata_effects(table, table.strata.cells, len(table.strata.labels)).fourfold
    assert by_stratum is not None
    return FourfoldEffects(common_odds_ratio_of(by_stratum[..., :-1]))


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
