"""The record that describes a statistic, and the rule for ties."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.view import HostView, TableView
from ctgpu._support.numerics import Array

Formula = Callable[[TableView], Array]

# The roundings allowed for within one cell's term. Summing adds one more rounding for each cell.
_ROUNDINGS_PER_TERM = 64


@dataclass(frozen=True)
class Statistic:
    name: str
    value: Formula
    chi2_limit: bool = False
    min_n: int = 0
    # Orders tables as `value` does, with less rounding or less work.
    ranking: Formula | None = None
    # The size of the terms that cancel in the score. A sum of positive terms has none.
    cancellation: Formula | None = None
    # Whether `tests="all"` takes it.
    in_all: bool = True
    # With both margins fixed, the score is a constant plus one finite term for each cell.
    additive: bool = False
    # Whether it depends on the order of the levels.
    ordered: bool = False
    # Whether it adds up the strata's departures and then squares them. Other statistics add up the
    # strata's values.
    pooled: bool = False
    # The statistic to add up over strata, if not this one.
    per_stratum: str | None = None
    # The degrees of freedom, if they do not follow from the table's shape.
    dof: int | None = None

    def evaluate(self, tables: TableView) -> Array:
        return _quietly(self.value, tables)

    def score(self, tables: TableView) -> Array:
        """Return what observed and null tables are compared by. Larger is more extreme."""
        return _quietly(self.ranking or self.value, tables)

    def tie_band(self, tables: HostView) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest values that rounding could give each table's score."""
        score = self.score(tables)
        size = np.abs(score) + (_quietly(self.cancellation, tables) if self.cancellation else 0)
        roundings = _ROUNDINGS_PER_TERM + tables.counts[..., 0].size
        slack = np.where(np.isfinite(size), size * roundings * np.finfo(np.float64).eps, 0)
        return score - slack, score + slack


def _quietly(formula: Formula, tables: TableView) -> Array:
    # Formulas compute both arms of each `where`, and the unused arm may divide by zero.
    with np.errstate(all="ignore"):
        return formula(tables)
