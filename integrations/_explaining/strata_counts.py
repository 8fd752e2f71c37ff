"""Count many pairs at once, each within the strata of its own controls.

Only the rows that have both ends and every control count, in strata of at least two observations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._tables.codes import Codes

# Up to so many cells for each row, all strata's tables are counted, which takes a single pass.
_CELLS_PER_ROW = 4


class Margins(NamedTuple):
    """Of the strata that are in use. Arrays are [pair, stratum, level] and [pair, stratum]."""

    x: np.ndarray
    y: np.ndarray
    sizes: np.ndarray

    def products(self, factors: np.ndarray) -> np.ndarray:
        """Σ f R C′ over the strata [pair, x, y]."""
        return (self.x * factors[..., None]).mT @ self.y


class Counted(NamedTuple):
    margins: Margins
    table: np.ndarray  # [pair, x, y]
    reproduced: np.ndarray  # [pair, x, y]: the table that the strata alone would give

    @classmethod
    def of(cls, margins: Margins, table: np.ndarray, with_itself: np.ndarray) -> "Counted":
        """Leaving each row out of its own product keeps thin strata from absorbing a real link."""
        return cls(margins, table, margins.products(_per_other_row(margins.sizes)) - with_itself)

    def pooled(self) -> "Counted":
        """The same rows as a single stratum."""
        x, y = np.einsum("pxy->px", self.table), np.einsum("pxy->py", self.table)
        margins = Margins(x[:, None], y[:, None], x.sum(axis=1, keepdims=True))
        with_itself = self.table * _per_other_row(margins.sizes)[..., None]
        return Counted.of(margins, self.table, with_itself)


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
        """For `ends` [pair, 2] and `controls` [pair, control]. The rows' strata count from 0."""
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
        return self.span * self.shape[0] * self.shape[1] <= _CELLS_PER_ROW * self.x.shape[1]

    def sizes(self) -> np.ndarray:
        """The observations [pair, stratum] of the strata that are in use."""
        return _in_use(self._sums([self.strata], [self.span]))

    def count(self) -> Counted:
        return self._count_cells() if self.has_few_cells else self._count_margins()

    def are_used(self, counted: Counted) -> np.ndarray:
        """For each row [pair, row]."""
        return np.take_along_axis(counted.margins.sizes > 0, self.strata, axis=1)

    def _count_cells(self) -> Counted:
        height, width = self.shape
        cells = self._sums([self.strata, self.x, self.y], [self.span, height, width])
        cells = cells.reshape(len(cells), self.span, -1)
        # NumPy sums over a short axis far more slowly than it multiplies matrices.
        x = cells @ np.eye(height).repeat(width, axis=0)
        margins = _margins(x, cells @ np.tile(np.eye(width), (height, 1)))
        factors = np.stack([margins.sizes > 0, _per_other_row(margins.sizes)], axis=1)
        return Counted.of(margins, *(factors @ cells).swapaxes(0, 1).reshape(2, -1, height, width))

    def _count_margins(self) -> Counted:
        sides = zip((self.x, self.y), self.shape, strict=True)
        margins = _margins(*(self._sums([self.strata, side], [self.span, n]) for side, n in sides))
        of_rows = np.take_along_axis(_per_other_row(margins.sizes), self.strata, axis=1)
        table, with_itself = (
            self._sums([self.x, self.y], [*self.shape], factors)
            for factors in (of_rows > 0, of_rows)
        )
        return Counted.of(margins, table, with_itself)

    def _sums(
        self, axes: list[np.ndarray], spans: list[int], factors: np.ndarray | None = None
    ) -> np.ndarray:
        """The observations [pair, *spans] at the rows' places on some axes, times their factors."""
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
            weights = self.weights * (np.ones((pairs, 1)) if factors is None else factors)
        sums = np.bincount(keys.ravel(), None if weights is None else weights.ravel(), pairs * size)
        return sums.reshape(pairs, *spans).astype(float, copy=False)


def _in_use(sizes: np.ndarray) -> np.ndarray:
    sizes[:, 0] = 0
    return sizes * (sizes >= 2)


def _margins(x: np.ndarray, y: np.ndarray) -> Margins:
    sizes = _in_use(x @ np.ones(x.shape[2]))
    x[sizes == 0] = y[sizes == 0] = 0
    return Margins(x, y, sizes)


def _per_other_row(sizes: np.ndarray) -> np.ndarray:
    return reciprocal(sizes - 1)


def _ranks_in_each_row(values: np.ndarray) -> np.ndarray:
    order, ranks = values.argsort(axis=1), np.empty_like(values)
    rising = np.take_along_axis(values, order, axis=1)
    is_new = np.diff(rising, axis=1, prepend=rising[:, :1]) > 0
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1), axis=1)
    return ranks
