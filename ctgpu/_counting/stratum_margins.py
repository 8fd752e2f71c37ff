"""Count many pairs at once, each within the strata of its own controls.

Only the rows that have both ends and every control count, in strata of at least two observations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._tables.codes import Codes

# With up to this many cells for each row of data, the tables of all strata are counted in a single
# pass.
_CELLS_PER_ROW = 4


class Margins(NamedTuple):
    """The margins of the strata in use. Arrays are [pair, stratum, level] and [pair, stratum]."""

    x: np.ndarray
    y: np.ndarray
    sizes: np.ndarray
    per_other: np.ndarray  # 1 over the size without one observation

    def products(self, factors: np.ndarray) -> np.ndarray:
        """Sum the outer products of the strata's margins, times `factors`. Return [pair, x, y]."""
        return (self.x * factors[..., None]).mT @ self.y


class Counted(NamedTuple):
    margins: Margins
    table: np.ndarray  # [pair, x, y]
    reproduced: np.ndarray  # [pair, x, y]: the table that the strata alone would give

    @classmethod
    def of(cls, margins: Margins, table: np.ndarray, with_itself: np.ndarray) -> "Counted":
        """Build the counts, leaving out the product of each row with itself.

        Otherwise thin strata would absorb a real link.
        """
        return cls(margins, table, margins.products(margins.per_other) - with_itself)

    def pooled(self) -> "Counted":
        """The same rows as a single stratum."""
        x, y = np.einsum("pxy->px", self.table), np.einsum("pxy->py", self.table)
        sizes = x.sum(axis=1, keepdims=True)
        margins = Margins(x[:, None], y[:, None], sizes, reciprocal(sizes - 1))
        return Counted.of(margins, self.table, self.table * margins.per_other[..., None])


@dataclass(frozen=True)
class StratifiedPairs:
    """Pairs of one shape. Arrays are [pair, row]."""

    x: np.ndarray
    y: np.ndarray
    strata: np.ndarray  # from 1, with 0 for a row that lacks a value
    shape: tuple[int, int]
    weights: np.ndarray | None  # [row]

    @classmethod
    def of(
        cls, codes: Codes, levels: np.ndarray, ends: np.ndarray, controls: np.ndarray
    ) -> "StratifiedPairs":
        """Stratify `ends` [pair, 2] by `controls` [pair, control]. `codes.strata` counts from 0."""
        x, y = codes.values[ends.T]
        rows, lacking = x.shape[1], x | y
        strata = np.zeros(x.shape, np.int32 if rows * int(levels.max()) < 2**31 else np.int64)
        if codes.strata is not None:
            strata += codes.strata
        for columns in controls.T:
            values = codes.values[columns]
            strata *= int(levels[columns].max())
            strata += values
            lacking |= values
            if strata.max() >= rows:
                strata = _ranks_in_each_row(strata)
        strata += 1
        strata *= lacking >= 0
        height, width = levels[ends[0]].tolist()
        return cls(x, y, strata, (height, width), codes.weights)

    def of_some(self, pairs: np.ndarray) -> "StratifiedPairs":
        arrays = self.x[pairs], self.y[pairs], self.strata[pairs]
        return StratifiedPairs(*arrays, self.shape, self.weights)

    @cached_property
    def span(self) -> int:
        return int(self.strata.max()) + 1

    @property
    def has_few_cells(self) -> bool:
        cells = self.span * self.shape[0] * self.shape[1]
        return cells <= _CELLS_PER_ROW * self.x.shape[1] and self._own_weights is None

    @property
    def _own_weights(self) -> np.ndarray | None:
        """The survey weights, or None.

        A survey's row is one weighted observation. A row with a count is many observations of
        weight 1.
        """
        return self.weights if self.weights is not None and self.weights.dtype.kind == "f" else None

    def sizes(self) -> np.ndarray:
        """The observations [pair, stratum] of the strata that are in use."""
        return self._in_use(self._sums([self.strata], [self.span]))[0]

    def count(self) -> Counted:
        return self._count_cells() if self.has_few_cells else self._count_margins()

    def are_used(self, counted: Counted) -> np.ndarray:
        """Return whether each row lies in a stratum that is in use [pair, row]."""
        return np.take_along_axis(counted.margins.sizes > 0, self.strata, axis=1)

    def _count_cells(self) -> Counted:
        height, width = self.shape
        cells = self._sums([self.strata, self.x, self.y], [self.span, height, width])
        cells = cells.reshape(len(cells), self.span, -1)
        # NumPy sums over a short axis far more slowly than it multiplies matrices.
        x = cells @ np.eye(height).repeat(width, axis=0)
        margins = self._margins(x, cells @ np.tile(np.eye(width), (height, 1)))
        factors = np.stack([margins.sizes > 0, margins.per_other], axis=1)
        return Counted.of(margins, *(factors @ cells).swapaxes(0, 1).reshape(2, -1, height, width))

    def _count_margins(self) -> Counted:
        sides = zip((self.x, self.y), self.shape, strict=True)
        x, y = (self._sums([self.strata, side], [self.span, levels]) for side, levels in sides)
        margins = self._margins(x, y)
        of_rows = np.take_along_axis(margins.per_other, self.strata, axis=1)
        with_own = of_rows if self._own_weights is None else of_rows * self._own_weights
        table, with_itself = (
            self._sums([self.x, self.y], [*self.shape], factors)
            for factors in (of_rows > 0, with_own)
        )
        return Counted.of(margins, table, with_itself)

    def _margins(self, x: np.ndarray, y: np.ndarray) -> Margins:
        sizes, per_other = self._in_use(x @ np.ones(x.shape[2]))
        x[sizes == 0] = y[sizes == 0] = 0
        return Margins(x, y, sizes, per_other)

    def _in_use(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `sizes` and `per_other` of `Margins`, with 0 for the other strata."""
        others = sizes - 1
        if self._own_weights is not None:
            squares = self._sums([self.strata], [self.span], self._own_weights)
            others = sizes - squares * reciprocal(sizes)
        is_used = others > 1e-9 * sizes
        is_used[:, 0] = False
        return sizes * is_used, reciprocal(others * is_used)

    def _sums(
        self, axes: list[np.ndarray], spans: list[int], factors: np.ndarray | None = None
    ) -> np.ndarray:
        """Count the rows into an array [pair, *spans], weighting each row by its factor.

        `axes` has each row's index along each axis.
        """
        pairs, size = len(self.x), int(np.prod(spans))
        keys = np.zeros(self.x.shape, np.int32 if pairs * size < 2**31 else np.int64)
        for places, span in zip(axes, spans, strict=True):
            keys *= span
            keys += places
        # A row that lacks a value has no weight or is in stratum 0, so any cell there will do.
        keys *= self.strata > 0
        keys += (size * np.arange(pairs)[:, None]).astype(keys.dtype)
        weights = factors
        if self.weights is not None:
            weights = np.broadcast_to(
                self.weights * (1 if factors is None else factors), keys.shape
            )
        sums = np.bincount(keys.ravel(), None if weights is None else weights.ravel(), pairs * size)
        return sums.reshape(pairs, *spans).astype(float, copy=False)


def _ranks_in_each_row(values: np.ndarray) -> np.ndarray:
    order, ranks = values.argsort(axis=1), np.empty_like(values)
    rising = np.take_along_axis(values, order, axis=1)
    is_new = np.diff(rising, axis=1, prepend=rising[:, :1]) > 0
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1), axis=1)
    return ranks
