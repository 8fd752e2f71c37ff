"""Combinations of small whole numbers, each packed into one key, as in `np.ravel_multi_index`."""

import math

import numpy as np

# Up to this many possible keys for each entry, a histogram beats sorting.
_KEYS_PER_ENTRY = 8


def count_keys(
    keys: np.ndarray, span: int, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys that occur, in order, and their counts. All are below `span`."""
    if span <= _KEYS_PER_ENTRY * len(keys):
        counts = np.bincount(keys, weights)
        occupied = np.flatnonzero(counts > 0)
        return occupied, counts[occupied].astype(np.int64, copy=False)
    if weights is None:
        return np.unique(keys, return_counts=True)
    occupied, places = np.unique(keys, return_inverse=True)
    return occupied, np.bincount(places, weights).astype(np.int64)


def distinct_combinations(*columns: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the distinct rows of some columns, in order, and each row's place among them.

    >>> (first, second), places = distinct_combinations(np.array([1, 0, 1]), np.array([2, 5, 2]))
    >>> first.tolist(), second.tolist(), places.tolist()
    ([0, 1], [5, 2], [1, 0, 1])
    """
    columns = tuple(column.astype(np.int64) for column in columns)
    spans = [int(column.max(initial=0)) + 1 for column in columns]
    if (span := math.prod(spans)) >= 2**63:
        rows, places = np.unique(np.stack(columns), axis=1, return_inverse=True)
        return tuple(rows), places.ravel()
    keys = columns[0]
    for column, own_span in zip(columns[1:], spans[1:], strict=True):
        keys = keys * own_span + column
    if span <= _KEYS_PER_ENTRY * len(keys):
        occurs = np.bincount(keys) > 0
        distinct, places = np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]
    else:
        distinct, places = np.unique(keys, return_inverse=True)
    return np.unravel_index(distinct, spans), places
