"""Arrays of integer keys: their combinations, groups and runs."""

import math
from dataclasses import dataclass

import numpy as np

# Up to this many possible keys for each entry, a histogram beats sorting.
_KEYS_PER_ENTRY = 8


def count_keys(
    keys: np.ndarray, span: int, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys that occur, in order, and their counts. Every key must be below `span`.

    Counts have the type of the weights, so fractions stay fractions.
    """
    count_type = np.int64 if weights is None else weights.dtype
    if span <= _KEYS_PER_ENTRY * len(keys):
        counts = np.bincount(keys, weights)
        occupied = np.flatnonzero(counts > 0)
        return occupied, counts[occupied].astype(count_type, copy=False)
    if weights is None:
        return np.unique(keys, return_counts=True)
    occupied, places = np.unique(keys, return_inverse=True)
    return occupied, np.bincount(places, weights).astype(count_type)


def distinct_combinations(*columns: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the distinct rows of some columns, in order, and each row's place among them.

    >>> (first, second), places = distinct_combinations(np.array([1, 0, 1]), np.array([2, 5, 2]))
    >>> first.tolist(), second.tolist(), places.tolist()
    ([0, 1], [5, 2], [1, 0, 1])
    """
    columns = tuple(column.astype(np.int64, copy=False) for column in columns)
    spans = [int(column.max(initial=0)) + 1 for column in columns]
    if (span := math.prod(spans)) >= 2**63:
        rows, places = np.unique(np.stack(columns), axis=1, return_inverse=True)
        return tuple(rows), places.ravel()
    keys = columns[0]
    for column, column_span in zip(columns[1:], spans[1:], strict=True):
        keys = keys * column_span + column
    if span <= _KEYS_PER_ENTRY * len(keys):
        occurs = np.bincount(keys) > 0
        distinct, places = np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]
    else:
        distinct, places = np.unique(keys, return_inverse=True)
    return np.unravel_index(distinct, spans), places


def as_byte_strings(rows: np.ndarray) -> np.ndarray:
    """Turn each row of non-negative integers into one byte string.

    The strings sort in the same order as the rows, but faster.
    """
    big_endian = np.ascontiguousarray(rows, rows.dtype.newbyteorder(">"))
    return big_endian.view(f"V{big_endian.itemsize * rows.shape[1]}").ravel()


@dataclass(frozen=True)
class Combinations:
    """Numbers the combinations of some columns' levels, in dictionary order.

    >>> combinations = Combinations((2, 3))
    >>> combinations.numbers(np.array([[0, 1], [2, 0]])).tolist()
    [2, 3]
    """

    spans: tuple[int, ...]  # each column's number of levels
    # The combinations that occur [combination, column], sorted. Needed only if `would_overflow`.
    listed: np.ndarray | None = None

    @property
    def would_overflow(self) -> bool:
        return math.prod(self.spans) >= 2**63

    @property
    def _strides(self) -> np.ndarray:
        later_spans = (self.spans[place + 1 :] for place in range(len(self.spans)))
        return np.array(list(map(math.prod, later_spans)), np.int64)

    def numbers(self, levels: np.ndarray) -> np.ndarray:
        """From levels [column, row] to numbers [row]."""
        if self.listed is None:
            return self._strides @ levels
        wanted = as_byte_strings(levels.T.astype(self.listed.dtype))
        return np.searchsorted(as_byte_strings(self.listed), wanted)

    def levels(self, numbers: np.ndarray) -> np.ndarray:
        """Undo `numbers`."""
        if self.listed is None:
            return numbers // self._strides[:, None] % np.array(self.spans)[:, None]
        return self.listed[numbers].T


def group_by(keys: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each distinct key, in rising order."""
    if len(keys) and keys.min() == keys.max():
        return [np.arange(len(keys))]
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def opens(*keys: np.ndarray) -> np.ndarray:
    """Mark the entries that open a run: the first, and each at which some key changes."""
    differs = np.zeros(len(keys[0]), bool)
    differs[:1] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return differs


def places_in_runs(*keys: np.ndarray) -> np.ndarray:
    """Count each entry's place within its run of equal keys.

    >>> places_in_runs(np.array([5, 5, 7, 7, 7])).tolist()
    [0, 1, 0, 1, 2]
    """
    places = np.arange(len(keys[0]))
    return places - np.maximum.accumulate(places * opens(*keys))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate `arange(start, start + length)` for each start and length."""
    return (starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum())


def cut_by_load(loads: np.ndarray) -> list[np.ndarray]:
    """Cut a list into runs of neighbours whose loads add up to about 1.

    >>> [run.tolist() for run in cut_by_load(np.array([0.5, 0.5, 3, 0.25]))]
    [[0, 1], [2], [3]]
    """
    return group_by((loads.cumsum() - loads) // 1)
