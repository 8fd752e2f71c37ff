"""How groups differ in their shares of some levels. Counts are [stratum, group, level]."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.fourfold import all_effects, wilson_bounds
from ctgpu._support.numerics import reciprocal


class GroupEstimates(NamedTuple):
    """Arrays end in [group, level]. NaN marks what is undefined, as in the reference group.

    An axis of 3 has the estimate, and the ends of its 95% interval.
    """

    shares: np.ndarray  # [3, ...]: of the group, with one more group for all groups together
    row_shares: np.ndarray  # [3, ...]: of the level
    odds_ratio: np.ndarray  # [3, ...]
    risk_ratio: np.ndarray  # [3, ...]
    difference: np.ndarray  # [3, ...]


def shares_along(pooled: np.ndarray, axis: int) -> np.ndarray:
    sizes = pooled.sum(axis=axis, keepdims=True)
    return pooled / np.where(sizes > 0, sizes, np.nan)


def group_estimates(tables: list[np.ndarray], reference: int) -> Iterator[GroupEstimates]:
    """The estimates for independent rows. Shares have Wilson's interval."""

    def shares(pooled: np.ndarray, axis: int) -> np.ndarray:
        estimate, sizes = shares_along(pooled, axis), pooled.sum(axis=axis, keepdims=True)
        return np.array([estimate, *wilson_bounds(estimate, sizes.clip(min=1))]).clip(0, 1)

    for counts, effects in zip(tables, _effects(tables, reference), strict=True):
        pooled = counts.sum(axis=0)
        with_overall = np.vstack([pooled, pooled.sum(axis=0)])
        effects[:, :, reference] = np.nan
        yield GroupEstimates(shares(with_overall, 1), shares(pooled, 0), *effects)


def _effects(tables: list[np.ndarray], reference: int) -> Iterator[np.ndarray]:
    """Yield [effect, 3, group, level]. Tables without strata share one search for intervals."""
    fourfold = (against_reference(counts, reference) for counts in tables)
    if any(len(counts) != 1 for counts in tables):
        return map(all_effects, fourfold)
    effects = all_effects(np.concatenate(list(fourfold), axis=-1))
    ends = np.cumsum([counts.shape[-1] for counts in tables])
    return iter(np.split(effects, ends[:-1], axis=-1))


def against_reference(counts: np.ndarray, reference: int) -> np.ndarray:
    """Set each group against the reference, and each level against the rest.

    Returns [stratum, 2, 2, group, level].
    """
    fourfold = np.empty((len(counts), 2, 2, *counts.shape[1:]), counts.dtype)
    fourfold[:, 0, 0], fourfold[:, 0, 1] = counts, counts.sum(axis=2, keepdims=True) - counts
    fourfold[:, 1] = fourfold[:, 0, :, reference, None]
    return fourfold


def stratum_weights(sizes: np.ndarray, reference: int) -> np.ndarray:
    """Mantel and Haenszel's weights of each group against the reference, which add up to 1.

    Both arrays are [stratum, group]. A group that shares no stratum with the reference gets NaN.
    """
    of_reference = sizes[:, [reference]]
    return shares_along(sizes * of_reference * reciprocal(sizes + of_reference), axis=0)


def standardised_differences(counts: np.ndarray, reference: int) -> np.ndarray:
    """Yang and Dalton's standardised difference between each group and the reference.

    It is infinite if the two groups share no level. Their √(d′S⁻¹d) equals √(D / (1 − D/4)), with D
    = Σ d² / m. Here d is the difference between the two groups' shares, and m is their mean.
    """
    sizes = counts.sum(axis=2).astype(float)
    shares = counts * reciprocal(sizes)[..., None]
    weights = stratum_weights(sizes, reference)[..., None]
    own, other = ((weights * one).sum(axis=0) for one in (shares, shares[:, [reference]]))
    distance = ((own - other) ** 2 * reciprocal((own + other) / 2)).sum(axis=1)
    with np.errstate(divide="ignore"):
        standardised = np.sqrt(distance / (1 - distance / 4).round(12).clip(min=0))
    standardised[reference] = np.nan
    return standardised
