"""The median and the quartiles of each binned column, in each group."""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.threads import on_threads

from .._columns.binning import values_under
from .._columns.readings import Reading, Scale
from .._columns.sources import Source

_QUARTERS = np.array([0.25, 0.5, 0.75])
_VALUES_AT_ONCE = 2**25


class Quartiles(NamedTuple):
    values: np.ndarray  # [group, 3], with NaN for a group that has none
    scale: Scale


def quartiles_by_group(
    source: Source, readings: dict[Any, Reading], rows: list[np.ndarray], weights: list[Any]
) -> dict[Any, Quartiles]:
    """Return each column's quartiles in each group.

    `rows` has the positions of each group's rows in the source. `weights` has each group's weights,
    or None for a group without weights.
    """
    names, found = list(readings), dict[Any, Quartiles]()

    def of_column(job: tuple[Any, tuple[Any, ...]]) -> Quartiles:
        name, batches = job
        values = np.concatenate([values_under(readings[name], column) for column in batches])
        by_group = [_quartiles(values[own], w) for own, w in zip(rows, weights, strict=True)]
        return Quartiles(np.array(by_group), readings[name].scale)

    step = max(_VALUES_AT_ONCE // max(sum(map(len, rows)), 1), 1)
    for first in range(0, len(names), step):
        some = names[first : first + step]
        batches = [list(batch) for part in source.parts for batch in part.batches(some)]
        jobs = zip(some, zip(*batches, strict=True), strict=True)
        found |= {job[0]: quartiles for job, quartiles in on_threads(of_column, jobs)}
    return found


def _quartiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Interpolate quartiles as pandas does, or follow R's `svyquantile` for a survey."""
    is_present = ~np.isnan(values)
    if not is_present.any():
        return np.full(len(_QUARTERS), np.nan)
    if weights is None:
        rising = np.sort(values[is_present])
        cumulative = np.arange(1, len(rising) + 1)
    else:
        order = np.argsort(values[is_present])
        rising, cumulative = values[is_present][order], weights[is_present][order].cumsum()
    if cumulative.dtype.kind == "f":
        return rising[np.searchsorted(cumulative, _QUARTERS * cumulative[-1] * (1 - 1e-12))]
    places = _QUARTERS * (cumulative[-1] - 1)
    ranks = np.array([np.floor(places), np.ceil(places)], cumulative.dtype)
    low, high = rising[np.searchsorted(cumulative, ranks, "right")].astype(float)
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (high - low) * (places % 1))
