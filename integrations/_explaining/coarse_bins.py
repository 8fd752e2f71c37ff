"""Tell what a confounder's coarse bins leave over of a link from a real effect.

The rows of one bin still differ a little in the confounder, so a little of the link goes on within
the bins. With enough rows, any test finds that remainder.
"""

import numpy as np

from ctgpu._support.numerics import reciprocal

from .scales import Scale

# A control may be a measurement in bins only if it has an order and at least this many levels.
_FEWEST_BINS = 4
# Bins are taken to leave at most this share of a link's information.
MOST_LEFT = 0.02
# They leave at most this odds ratio in the table as a whole, and at most the second in one cell.
_OF_TABLE, _OF_CELL = 1.25, 1.5
_CELL_DEVIATIONS = 3


def may_be_bins(scale: Scale) -> bool:
    return scale.is_ordered and len(scale.order) - len(scale.gaps) >= _FEWEST_BINS


def keeps_an_effect(counts: np.ndarray, excess: float) -> bool:
    """Whether counts [stratum, x, y] keep a larger odds ratio than bins would leave.

    `excess` is their information beyond chance. In 2×2 strata it is about half the squared log odds
    ratio, times a cell's variance. That gives a larger table an odds ratio too.
    """
    sizes = counts.sum(axis=(1, 2))[:, None].astype(float)
    x, y = (counts.sum(axis=axis) * reciprocal(sizes) for axis in (2, 1))
    departures = counts.sum(axis=0) - (sizes * x).T @ y
    variances = (sizes * x * (1 - x)).T @ (y * (1 - y))
    # Each of the four cells of a 2×2 table has the same variance.
    is_in_table = 2 * excess > np.log(_OF_TABLE) ** 2 * variances.sum() / 4
    # A cell's departure over its variance is Peto's log odds ratio.
    sure_departures = abs(departures) - _CELL_DEVIATIONS * np.sqrt(variances)
    is_in_cell = sure_departures > np.log(_OF_CELL) * variances + 1e-9
    return bool(is_in_table or is_in_cell.any())
