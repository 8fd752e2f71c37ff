"""The mean, SD and quartiles of a column in each group, and its standardised difference."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import PairTable
from ctgpu._statistics.groups import stratum_weights
from ctgpu._support.keys import opens
from ctgpu._support.numerics import reciprocal

from .._columns.readings import Scale

FIGURES = ("mean", "sd", "median", "lower_quartile", "upper_quartile")
_QUANTILES = np.array([0.5, 0.25, 0.75])
# A survey's weights are rounded, and a tie between sums of them must stay one.
_TIE = 1e-9

# An infinite value leaves some figures undefined.
_with_infinite_values = np.errstate(invalid="ignore", over="ignore")


class Sample(NamedTuple):
    """A group's values, without gaps. Arrays are [value]."""

    values: np.ndarray
    weights: np.ndarray | None  # whole numbers that count observations, or a survey's weights
    strata: np.ndarray | None  # numbered from 0
    observations: int

    @classmethod
    def of_rows(
        cls, values: np.ndarray, weights: np.ndarray | None, strata: np.ndarray | None
    ) -> "Sample":
        """Sort the rows, so that no sum depends on their order."""
        present = len(values) - int(np.count_nonzero(np.isnan(values)))
        if weights is None and strata is None:
            return cls(np.sort(values)[:present].astype(float, copy=False), None, None, present)
        weights = np.ones(len(values), np.int64) if weights is None else weights
        order = np.lexsort((weights, values))[:present]
        observations = present if weights.dtype.kind == "f" else int(weights[order].sum())
        strata = None if strata is None else strata[order]
        return cls(values[order].astype(float), weights[order], strata, observations)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The different values, rising, and the weight of each."""
        firsts = np.flatnonzero(opens(self.values))
        if self.weights is None:
            return self.values[firsts], np.diff(firsts, append=len(self.values))
        return self.values[firsts], np.add.reduceat(self.weights, firsts)


class Summary(NamedTuple):
    figures: np.ndarray  # [group, figure], as `FIGURES` lists them; the last group is all together
    smd: np.ndarray  # [group]
    scale: Scale


@_with_infinite_values
def summarise(samples: list[Sample], reference: int, scale: Scale) -> Summary:
    """`samples` has each group, and then all groups together."""
    figures, groups = np.array(list(map(_figures, samples))), samples[:-1]
    moments: list[Any]
    if groups[0].strata is None:
        moments = [[own, figures[reference, :2]] for own in figures[:-1, :2]]
    else:
        moments = [_within_strata(own, groups[reference]) for own in groups]
    smd = np.array([_standardised_difference(*own, *other) for own, other in moments])
    smd[reference] = np.nan
    return Summary(figures, smd, scale)


def summarise_table(table: PairTable, numbers: np.ndarray, reference: int) -> Summary:
    """Summarise a column from its table. `numbers` [level] is NaN for a level that is no value."""
    rising = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
    counts, rows = table.counts[..., rising], table.rows[..., rising]

    def sample(weights: np.ndarray, observations: float) -> Sample:
        levels, strata = np.nonzero(weights.T)
        by_stratum = strata if len(weights) > 1 else None
        return Sample(
            numbers[rising[levels]], weights[strata, levels], by_stratum, int(observations)
        )

    groups = map(sample, counts.swapaxes(0, 1), rows.sum(axis=(0, 2)))
    return summarise([*groups, sample(counts.sum(axis=1), rows.sum())], reference, "number")


def _figures(sample: Sample) -> list[float]:
    if not len(sample.values):
        return [math.nan] * len(FIGURES)
    values, weights = sample.distinct()
    return [*_mean_and_sd(values, weights, sample.observations), *_quantiles(values, weights)]


def _mean_and_sd(values: np.ndarray, weights: np.ndarray, observations: int) -> tuple[float, float]:
    """With a survey's weights, the SD is that of R's `svyvar`."""
    shares = weights / weights.sum()
    # A constant keeps its last digit, and so gets an SD of exactly 0.
    mean = values[0] if values[0] == values[-1] else (shares * values).sum()
    inflation = observations / (observations - 1) if observations > 1 else math.nan
    return float(mean), math.sqrt((shares * (values - mean) ** 2).sum() * inflation)


def _quantiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolate as pandas does, or follow R's `svyquantile` for a survey."""
    cumulative = weights.cumsum()
    if weights.dtype.kind == "f":
        return values[np.searchsorted(cumulative, _QUANTILES * cumulative[-1] * (1 - _TIE))]
    places = _QUANTILES * (cumulative[-1] - 1)
    ranks = np.array([np.floor(places), np.ceil(places)], cumulative.dtype)
    low, high = values[np.searchsorted(cumulative, ranks, "right")]
    return np.where(low == high, low, low + (high - low) * (places % 1))


def _within_strata(own: Sample, other: Sample) -> list[tuple[float, float]]:
    """The mean and SD of two groups, once both are reweighted to the same mix of strata."""
    assert own.strata is not None and other.strata is not None
    count = max(own.strata.max(initial=0), other.strata.max(initial=0)) + 1
    own_sizes = np.bincount(own.strata, own.weights, count)
    sizes = np.column_stack([own_sizes, np.bincount(other.strata, other.weights, count)])
    mix, moments = stratum_weights(sizes, reference=1)[:, 0], []
    if np.isnan(mix).any():
        return [(math.nan, math.nan)] * 2
    for sample, size in zip((own, other), sizes.T, strict=True):
        weights = sample.weights * (mix * reciprocal(size))[sample.strata]
        counts = weights > 0
        moments.append(_mean_and_sd(sample.values[counts], weights[counts], sample.observations))
    return moments


def _standardised_difference(mean: float, sd: float, other_mean: float, other_sd: float) -> float:
    gap, spread = abs(mean - other_mean), math.hypot(sd, other_sd) / math.sqrt(2)
    return gap / spread if spread else math.inf if gap else 0.0
