"""Chernoff bounds on the tail of a sum over cells, with both margins fixed.

`docs/algorithms.md` has the proof, and its letters are used here. A cell has the expected count e
and the deviation d = o − e. Its *deviance* is o ln(o/e) − d.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.view import make_cell
from ctgpu._support.numerics import deviance, stirling_remainder
from ctgpu._tables.tables import Tables

# Were all cells alike, the best rate would fall short of the largest rate by half the degrees of
# freedom, over the statistic. These shares of that shortfall are tried.
_SHORTFALLS = np.array([1, 1 / 4, 1 / 16, 1 / 128])[:, None]


class Side(NamedTuple):
    """The levels of one variable in all partial tables, end to end."""

    totals: np.ndarray  # [level]
    firsts: np.ndarray  # [partial]: its first level
    sizes: np.ndarray  # [partial]: its number of levels
    falling: np.ndarray  # the levels, with those of each partial table from the largest down
    of_cells: np.ndarray  # [cell]: its level

    @classmethod
    def of(cls, counts: np.ndarray, sizes: np.ndarray, levels: np.ndarray) -> "Side":
        totals = np.bincount(levels, counts)
        falling = np.lexsort((-totals, np.arange(len(sizes)).repeat(sizes)))
        return cls(totals, sizes.cumsum() - sizes, sizes, falling, levels)

    def ranked(self, place: int) -> np.ndarray:
        """For each partial table, its largest level if `place` is 0, or the next if it is 1."""
        return self.falling[self.firsts + place]


@dataclass(frozen=True)
class NullCells:
    """The cells of some tables, and what their margins allow. Arrays are [cell] unless noted."""

    tables: Tables
    rows: Side
    columns: Side
    partial: np.ndarray
    table: np.ndarray
    expected: np.ndarray
    deviation: np.ndarray  # as observed
    room: np.ndarray  # the largest deviation that the margins allow
    is_free: np.ndarray  # false in the largest row and column, which follow from the other cells
    log_scale: np.ndarray  # [table]: ln K

    @classmethod
    def of(cls, tables: Tables) -> "NullCells":
        """Every table must have a partial table, and no partial table an empty level."""
        partial = np.arange(len(tables.shapes)).repeat(tables.sizes)
        rows, columns = sides = list(
            map(Side.of, [tables.counts] * 2, tables.shapes.T, tables.cell_levels())
        )
        row, column = (side.totals[side.of_cells] for side in sides)
        n = tables.partials.totals.astype(float)
        of_sides = sum(
            np.add.reduceat(stirling_remainder(side.totals), side.firsts) for side in sides
        )
        cells = make_cell(tables.counts.astype(float), row, column, n[partial], small=False)
        return cls(
            tables,
            rows,
            columns,
            partial=partial,
            table=tables.owners[partial],
            expected=cells.expected,
            deviation=cells.deviation,
            room=np.minimum(row, column) * (n[partial] - np.maximum(row, column)) / n[partial],
            is_free=np.all([side.of_cells != side.ranked(0)[partial] for side in sides], axis=0),
            log_scale=tables.reduce(of_sides - stirling_remainder(n)),
        )

    def by_table(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """From values [..., cell] to [..., table]."""
        return how.reduceat(values, self.tables.offsets[self.tables.firsts[:-1]], axis=-1)

    def log_tail_of_g(self, least: np.ndarray) -> np.ndarray:
        """Bound ln P(G ≥ `least`), which must be positive."""
        rates = self._rates(np.full(len(least), 1 / 2), least)
        spare = 1 - 2 * rates[:, self.table]
        return self._log_tail(least, rates, spare, spare)

    def log_tail_of_squares(self, least: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Bound ln P(Σ weights · d² ≥ `least`). Both must be positive."""
        table, expected = self.table, self.expected
        reach = np.minimum(np.sqrt(least[table] / weights), self.room)
        term = weights * reach**2
        costs = deviance(expected + reach, expected, reach) / term
        rates = self._rates(self.by_table(costs, np.minimum), least)
        spare = 1 - rates[:, table] / costs
        v = inverse_sums(expected, reach, rates[:, table] * term, spare)
        return self._log_tail(least, rates, spare, v)

    def _rates(self, largest: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Return the rates [try, table] to try."""
        shortfall = _SHORTFALLS * self.by_table(1.0 * self.is_free) / (2 * largest * least)
        return largest * (1 - shortfall.clip(1e-6, 0.9))

    def _log_tail(
        self, least: np.ndarray, rates: np.ndarray, spare: np.ndarray, v: np.ndarray
    ) -> np.ndarray:
        """`spare` [try, cell] is θ, the share of a cell's deviance that the rate leaves over."""
        expected = self.expected
        lowest = expected - np.sqrt(expected * np.log1p(2 * np.pi * expected) / spare)
        peaks = np.log1p(2 * np.pi * lowest.clip(min=0)) / 2
        of_cells = self.by_table(-np.where(self.is_free, np.log(v), peaks))
        return (self.log_scale + of_cells - rates * least).min(axis=0)


def inverse_sums(
    expected: np.ndarray, reach: np.ndarray, gain: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """Return a v with which a cell has at least this `gain` at the deviation `reach`.

    v = √θ is enough. Each step then moves m − e down towards its least value, and never past it.
    """
    shift = (1 - np.sqrt(spare)) * reach
    for _ in range(2):
        shift = expected * np.expm1((gain + shift) / (expected + reach))
    return np.maximum(1 - shift / reach, np.sqrt(spare))
