"""From integer codes to the occupied cells of many column pairs within strata."""

import numpy as np

from ctgpu._support.threads import on_threads
from ctgpu._tables.strata import Occupied

_CODES_PER_PASS = 2**18
# Up to this many cells for each row, a histogram beats sorting.
_CELLS_PER_CODE = 4


def count_within_strata(
    codes: np.ndarray,
    levels: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray | None,
    strata: np.ndarray,
) -> Occupied:
    """As `cross_tabulate`, with any number for each row's stratum."""
    names, strata = np.unique(strata, return_inverse=True)
    step = max(_CODES_PER_PASS // max(len(strata), 1), 1)

    def count(first: int) -> Occupied:
        some = pairs[first : first + step]
        (x, y), (height, width) = codes[some.T], levels[some].max(axis=0).clip(min=1).tolist()
        cells = np.arange(len(some))[:, None] * len(names) + strata
        cells = ((cells * height + x) * width + y)[present := (x >= 0) & (y >= 0)]
        own = None if weights is None else np.broadcast_to(weights, x.shape)[present]
        shape = (len(some), max(len(names), 1), height, width)
        if np.prod(shape, dtype=float) <= _CELLS_PER_CODE * x.size:
            counts = np.bincount(cells, own)
            cells = np.flatnonzero(counts)
            counts = counts[cells]
        else:
            cells, places = np.unique(cells, return_inverse=True)
            counts = np.bincount(places, own)
        table, stratum, row, column = np.unravel_index(cells, shape)
        return Occupied(first + table, names[stratum], row, column, counts.astype(np.int64))

    return Occupied.joined([found for _, found in on_threads(count, range(0, len(pairs), step))])
