"""From integer codes to the occupied cells of many column pairs within strata."""

import math

import numpy as np

from ctgpu._support.keys import count_keys
from ctgpu._support.threads import on_threads
from ctgpu._tables.cells import Occupied
from ctgpu._tables.codes import Codes

_CODES_PER_PASS = 2**18
# If more strata than this are possible, the strata that occur are renumbered, so that no key
# overflows.
_MOST_STRATA = 2**24


def count_within_strata(
    codes: Codes, levels: np.ndarray, pairs: np.ndarray, controls: np.ndarray | None = None
) -> Occupied:
    """Count each pair [pair, 2] within the rows' strata and the levels of the pair's controls.

    `controls` holds columns [pair, control], with −1 for none. Rows with a gap in a control are
    left out. Without controls, the cells keep the numbers of the rows' strata.
    """
    rows = codes.values.shape[1]
    given = np.zeros(rows, np.int64) if codes.strata is None else codes.strata
    numbers, given = np.unique(given, return_inverse=True)
    step = max(_CODES_PER_PASS // max(rows, 1), 1)

    def count(first: int) -> Occupied:
        ends, strata, span = pairs[first : first + step], given, max(len(numbers), 1)
        has_controls = np.ones((len(ends), rows), bool)
        for columns in () if controls is None else controls[first : first + step].T:
            places = (codes.values[columns] + 1) * (columns >= 0)[:, None]
            has_controls &= (places > 0) | (columns < 0)[:, None]
            control_span = int(levels[columns].max()) + 1
            strata, span = strata * control_span + places, span * control_span
            if span > _MOST_STRATA:
                occurring, renumbered = np.unique(strata, return_inverse=True)
                strata, span = renumbered.reshape(strata.shape), len(occurring)
        (x, y), (height, width) = (
            codes.values[ends.T],
            levels[ends].max(axis=0).clip(min=1).tolist(),
        )
        shape, present = (len(ends), span, height, width), (x >= 0) & (y >= 0) & has_controls
        cells = ((np.arange(len(ends))[:, None] * span + strata) * height + x) * width + y
        weights = (
            None if codes.weights is None else np.broadcast_to(codes.weights, x.shape)[present]
        )
        occupied, counts = count_keys(cells[present], math.prod(shape), weights)
        table, stratum, row, column = np.unravel_index(occupied, shape)
        stratum = numbers[stratum] if controls is None else stratum
        return Occupied(first + table, stratum, row, column, counts)

    firsts = range(0, len(pairs), step)
    passes = on_threads(count, firsts, 1 if len(firsts) == 1 else None)
    return Occupied.joined([cells for _, cells in passes])
