"""From integer codes to the occupied cells of many column pairs within strata."""

import math

import numpy as np

from ctgpu._support.keys import count_keys
from ctgpu._support.threads import on_threads
from ctgpu._tables.strata import Occupied

_CODES_PER_PASS = 2**18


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
        shape, present = (len(some), max(len(names), 1), height, width), (x >= 0) & (y >= 0)
        strata_of_pairs = np.arange(len(some))[:, None] * len(names) + strata
        cells = (strata_of_pairs * height + x) * width + y
        own = None if weights is None else np.broadcast_to(weights, x.shape)[present]
        occupied, counts = count_keys(cells[present], math.prod(shape), own)
        table, stratum, row, column = np.unravel_index(occupied, shape)
        return Occupied(first + table, names[stratum], row, column, counts)

    return Occupied.joined([found for _, found in on_threads(count, range(0, len(pairs), step))])
