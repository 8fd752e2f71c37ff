"""The information among any columns, in the rows that one pair has."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import count_keys
from ctgpu._tables.codes import Codes

# Beyond this many cells for each row, those that occur are numbered afresh.
_CELLS_PER_ROW = 8
_MOST_REMEMBERED = 2**19
# Terms are added up as integers, so that the order of levels leaves no trace.
_UNITS = 2.0**16


class _Joint(NamedTuple):
    """Of the cells that some columns make."""

    sum_o_ln_o: float
    occupied: int


class Rows:
    """All rows of the columns that may be controls. Levels start at 1, and 0 is missing."""

    def __init__(self, codes: Codes, levels: np.ndarray) -> None:
        self.values, self.spans, self.weights = codes.values + 1, levels + 1, codes.weights
        given = np.zeros(codes.values.shape[1]) if codes.strata is None else codes.strata
        self.given = np.unique(given, return_inverse=True)[1]
        self.given_span = int(self.given.max(initial=0)) + 1
        # Columns with the same gaps share what is known of their rows.
        patterns: dict[bytes, int] = {}
        self.gaps = [
            patterns.setdefault(np.packbits(own == 0).tobytes(), len(patterns))
            for own in self.values
        ]
        self.known: dict[tuple[frozenset[int], frozenset[int]], _Joint] = {}


class PairRows:
    """The rows in which x and y both have a value. Information is in nats times their number."""

    def __init__(self, rows: Rows, x: int, y: int) -> None:
        self._rows, self.x, self.y = rows, x, y
        present = np.flatnonzero((rows.values[x] > 0) & (rows.values[y] > 0))
        self._gaps = frozenset((rows.gaps[x], rows.gaps[y]))
        self._given = rows.given[present]
        self._weights = None if rows.weights is None else rows.weights[present]
        self._column = cache(lambda column: rows.values[column].take(present))

    def shared(self, end: int, others: tuple[int, ...]) -> float:
        """I(end; others), less half its degrees of freedom, which chance would give."""
        both, own, theirs, none = map(self._joint, ((end, *others), (end,), others, ()))
        mutual = both.sum_o_ln_o - own.sum_o_ln_o - theirs.sum_o_ln_o + none.sum_o_ln_o
        dof = (own.occupied - none.occupied) * (theirs.occupied - none.occupied) / none.occupied
        return mutual - dof / 2

    def has_gaps(self, column: int) -> bool:
        return not self._column(column).all()

    def share_determined(self, end: int, column: int) -> float:
        """The share of an end's entropy that a column takes away, with its gaps as a level."""
        both, own, theirs, none = map(self._joint, ((end, column), (end,), (column,), ()))
        entropy = none.sum_o_ln_o - own.sum_o_ln_o
        return 1 - (theirs.sum_o_ln_o - both.sum_o_ln_o) / entropy if entropy > 0 else 0

    def left_within(self, controls: tuple[int, ...]) -> float:
        """I(x; y | controls)."""
        ends = ((self.x, self.y), (self.x,), (self.y,), ())
        both, x, y, none = (self._joint((*own, *controls)).sum_o_ln_o for own in ends)
        return both - x - y + none

    def _joint(self, columns: tuple[int, ...]) -> _Joint:
        known, key = self._rows.known, (self._gaps, frozenset(columns))
        if (found := known.get(key)) is None:
            counts = count_keys(*self._keys(columns), self._weights)[1]
            total = (counts * np.log(counts) * _UNITS).astype(np.int64).sum() / _UNITS
            if len(known) > _MOST_REMEMBERED:
                known.clear()
            found = known[key] = _Joint(float(total), len(counts))
        return found

    def _keys(self, columns: tuple[int, ...]) -> tuple[np.ndarray, int]:
        """Number each row's combination of levels. Also return a bound on the numbers."""
        keys, span = self._given, self._rows.given_span
        for column in columns:
            if span > _CELLS_PER_ROW * len(keys):
                distinct, keys = np.unique(keys, return_inverse=True)
                span = len(distinct)
            own_span = int(self._rows.spans[column])
            keys, span = keys * own_span + self._column(column), span * own_span
        return keys, span
