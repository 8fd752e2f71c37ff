"""The general counter: give each row the key of its cell, and make a histogram of the keys."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctgpu._support.keys import count_keys
from ctgpu._support.records import joined
from ctgpu._support.threads import on_threads
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Cells, Tables

_CODES_PER_PASS = 2**18


@dataclass(frozen=True)
class PairRows:
    """The rows of some pairs, each within its own strata. Arrays are [pair, row]."""

    x: np.ndarray
    y: np.ndarray
    strata: np.ndarray  # numbered from 0, also in the rows that are not counted
    is_counted: np.ndarray  # whether the row has both variables and every control
    shape: tuple[int, int]  # that holds the table of every pair
    weights: np.ndarray | None  # [row]

    @classmethod
    def of(
        cls, codes: Codes, levels: np.ndarray, pairs: np.ndarray, controls: np.ndarray
    ) -> "PairRows":
        """Stratify `pairs` [pair, 2] by `controls` [pair, control], with −1 for none.

        The strata of `codes` must be numbered without gaps.
        """
        x, y = codes.values[pairs.T]
        rows, lacking = x.shape[1], x | y
        # Narrow integers are several times faster.
        spans = [int(levels[columns].max()) for columns in controls.T]
        given = 1 if codes.strata is None else int(codes.strata.max(initial=0)) + 1
        most = given * math.prod(spans)
        strata = np.zeros(x.shape, _key_type(min(most, rows * max(spans, default=1)) + 1))
        if codes.strata is not None:
            strata += codes.strata
        for columns, span in zip(controls.T, spans, strict=True):
            values = codes.values[columns]
            values[columns < 0] = 0
            lacking |= values
            strata *= span
            strata += values * (values > 0)
            if most >= rows and strata.max(initial=0) >= rows:
                strata = _ranks_in_each_row(strata)
        height, width = levels[pairs].max(axis=0).clip(min=1).tolist()
        return cls(x, y, strata, lacking >= 0, (height, width), codes.weights)

    def take(self, pairs: np.ndarray) -> "PairRows":
        x, y, strata = self.x[pairs], self.y[pairs], self.strata[pairs]
        return replace(self, x=x, y=y, strata=strata, is_counted=self.is_counted[pairs])

    @cached_property
    def stratum_count(self) -> int:
        return int(self.strata.max(initial=0)) + 1

    def of_strata(self, values: np.ndarray) -> np.ndarray:
        """From values [pair, stratum] to those of each row's stratum [pair, row]."""
        return values.take(self.strata + values.shape[1] * np.arange(len(values))[:, None])

    def with_strata_among(self, occurs: np.ndarray) -> "PairRows":
        """Renumber the strata without gaps. `occurs` [pair, stratum] must mark all counted rows."""
        numbers = (occurs.cumsum(axis=1) - 1).clip(min=0).astype(self.strata.dtype)
        return replace(self, strata=self.of_strata(numbers))

    def sums(
        self, axes: list[np.ndarray], spans: list[int], factors: np.ndarray | None = None
    ) -> np.ndarray:
        """Count the rows into an array [pair, *spans], weighting each row by its factor.

        `axes` has each row's index along each axis.
        """
        keys, weights = self._keys(axes, spans, factors)
        sums = np.bincount(keys, weights, len(self.x) * (1 + math.prod(spans)))
        return sums.reshape(len(self.x), -1)[:, 1:].reshape(len(self.x), *spans)

    def cells(self) -> Cells:
        spans = [self.stratum_count, *self.shape]
        keys, weights = self._keys([self.strata, self.x, self.y], spans, None)
        occupied, counts = count_keys(keys, len(self.x) * (1 + math.prod(spans)), weights)
        table, within = np.divmod(occupied, 1 + math.prod(spans))
        is_cell = within > 0
        stratum, row, column = np.unravel_index(within[is_cell] - 1, spans)
        return Cells(table[is_cell], stratum, row, column, counts[is_cell])

    def _keys(
        self, axes: list[np.ndarray], spans: list[int], factors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the rows' keys and weights. Each pair's first key takes its uncounted rows."""
        pairs, size = len(self.x), math.prod(spans)
        within: np.ndarray = axes[0].astype(_key_type(1 + size))
        for places, span in zip(axes[1:], spans[1:], strict=True):
            within *= span
            within += places
        within += 1
        within *= self.is_counted
        keys = within + (1 + size) * np.arange(pairs)[:, None]
        weights = factors
        if self.weights is not None:
            weights = self.weights if factors is None else self.weights * factors
        if weights is None:
            return keys.ravel(), None
        return keys.ravel(), np.broadcast_to(weights, keys.shape).ravel()


def fill_by_keys(
    tables: Tables, ids: np.ndarray, codes: Codes, levels: np.ndarray, pairs: np.ndarray
) -> None:
    """Count the plain tables `ids`."""

    def fill(some: np.ndarray) -> None:
        rows = PairRows.of(codes, levels, pairs[some], np.zeros((len(some), 0), int))
        counts = rows.sums([rows.x, rows.y], list(rows.shape))
        tables.windows(rows.shape)[tables.offsets[some]] = counts

    step = _pairs_per_pass(codes)
    passes = (
        ids[alike[first : first + step]]
        for alike, _ in tables.by_shape(ids)
        for first in range(0, len(alike), step)
    )
    list(on_threads(fill, passes))


def count_within_strata(
    codes: Codes, levels: np.ndarray, pairs: np.ndarray, controls: np.ndarray
) -> Tables:
    """Without controls, the tables keep the numbers of the rows' strata."""
    codes, numbers = codes.with_consecutive_strata()
    step = _pairs_per_pass(codes)

    def count(first: int) -> Cells:
        some = slice(first, first + step)
        cells = PairRows.of(codes, levels, pairs[some], controls[some]).cells()
        stratum = cells.stratum if controls.size else numbers[cells.stratum]
        return cells._replace(table=first + cells.table, stratum=stratum)

    firsts = range(0, len(pairs), step)
    passes = on_threads(count, firsts, 1 if len(firsts) == 1 else None)
    return Tables.from_cells(joined([cells for _, cells in passes]), levels[pairs])


def _pairs_per_pass(codes: Codes) -> int:
    return max(_CODES_PER_PASS // max(codes.values.shape[1], 1), 1)


def _key_type(span: int) -> type:
    return np.int16 if span < 2**15 else np.int32 if span < 2**31 else np.int64


def _ranks_in_each_row(values: np.ndarray) -> np.ndarray:
    order, ranks = values.argsort(axis=1), np.empty_like(values)
    rising = np.take_along_axis(values, order, axis=1)
    is_new = np.diff(rising, axis=1, prepend=rising[:, :1]) > 0
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1), axis=1)
    return ranks
