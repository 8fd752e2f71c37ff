"""How the shares of a column's levels differ between groups and a reference group."""

from typing import NamedTuple

import numpy as np

from ctgpu._statistics.effects import Z_95, newcombe_bounds, wilson_bounds
from ctgpu._support.numerics import reciprocal


class Differences(NamedTuple):
    """Arrays end in [group, level]. NaN marks what is undefined, as in the reference group."""

    share_bounds: np.ndarray  # [2, ...]: the 95% interval
    difference: np.ndarray  # [3, ...]: the estimate, and its 95% interval
    pvalue: np.ndarray  # not adjusted


def shares_of(counts: np.ndarray) -> np.ndarray:
    """Each level's share of each group [group, level], from counts [stratum, group, level]."""
    pooled = counts.sum(axis=0)
    sizes = pooled.sum(axis=1, keepdims=True)
    return pooled / np.where(sizes > 0, sizes, np.nan)


def differences_of(counts: np.ndarray, reference: int, pvalue: np.ndarray) -> Differences:
    """The differences for independent rows, with the intervals of Wilson and of Newcombe.

    Within strata, the difference is Mantel and Haenszel's, with Sato's variance.
    """
    shares, sizes = shares_of(counts), counts.sum(axis=(0, 2))[:, None].clip(min=1)
    bounds = np.clip(wilson_bounds(shares, sizes, Z_95), 0, 1)
    if len(counts) == 1:
        ends = newcombe_bounds(shares, sizes, shares[reference], sizes[reference])
        difference = np.array([shares - shares[reference], *ends])
    else:
        difference = _within_strata(counts.astype(float), reference)
    difference[:, reference] = np.nan
    return Differences(bounds, difference, pvalue)


def standardised_differences(counts: np.ndarray, reference: int) -> np.ndarray:
    """Yang and Dalton's standardised difference between each group and the reference.

    It is infinite if the two groups share no level. Their √(d′S⁻¹d) equals √(D / (1 − D/4)), with D
    = Σ d² / m. Here d is the difference between the two groups' shares, and m is their mean.
    """
    of_group, of_reference = _standardised_shares(counts.astype(float), reference)
    distance = ((of_group - of_reference) ** 2 * reciprocal((of_group + of_reference) / 2)).sum(
        axis=1
    )
    with np.errstate(divide="ignore"):
        standardised = np.sqrt(distance / (1 - distance / 4).round(12).clip(min=0))
    standardised[reference] = np.nan
    return standardised


def fourfold_tables(counts: np.ndarray, reference: int, wanted: np.ndarray) -> np.ndarray:
    """Set a group against the reference, and a level against the rest [table, stratum, 2, 2]."""
    groups, levels = np.nonzero(wanted)
    sides = np.column_stack([groups, np.full_like(groups, reference)])
    hits = counts[:, sides, levels[:, None]]
    return np.stack([hits, counts.sum(axis=2)[:, sides] - hits], axis=-1).swapaxes(0, 1)


def _standardised_shares(counts: np.ndarray, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's shares and the reference's, averaged with Mantel and Haenszel's weights."""
    sizes = counts.sum(axis=2, keepdims=True)
    shares, of_reference = counts * reciprocal(sizes), sizes[:, [reference]]
    weights = sizes * of_reference * reciprocal(sizes + of_reference)
    total = weights.sum(axis=0)
    weights = weights / np.where(total > 0, total, np.nan)
    return (weights * shares).sum(axis=0), (weights * shares[:, [reference]]).sum(axis=0)


def _within_strata(counts: np.ndarray, reference: int) -> np.ndarray:
    estimate = np.subtract(*_standardised_shares(counts, reference))
    a, n = counts, counts.sum(axis=2, keepdims=True)
    c, m = a[:, [reference]], n[:, [reference]]
    per_size = reciprocal(n + m)
    slope = ((n**2 * c - m**2 * a + n * m * (m - n) / 2) * per_size**2).sum(axis=0)
    level = ((a * (m - c) + c * (n - a)) * per_size / 2).sum(axis=0)
    variance = (estimate * slope + level) * reciprocal((n * m * per_size).sum(axis=0)) ** 2
    # Where no stratum varies, the formula would claim certainty.
    reach = Z_95 * np.sqrt(np.where(variance > 1e-15, variance, np.nan))
    return np.array([estimate, estimate - reach, estimate + reach]).clip(-1, 1)
