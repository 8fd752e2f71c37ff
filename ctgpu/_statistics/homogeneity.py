"""Whether a link is the same in all strata, by a χ² approximation."""

import math
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.fourfold import odds_ratios
from ctgpu._support.numerics import reciprocal

# The statistic's bias grows with Σ 1 / fitted count, and its spread with the root of its degrees of
# freedom. Strata are too thin where the ratio of those two is larger than this.
_MOST_THINNESS = 3.0
_MOST_CELLS = 900  # of one stratum
_MOST_ROUNDS, _CONVERGED = 2000, 1e-9


class Homogeneity(NamedTuple):
    """An approximate test that the link is the same in all strata."""

    statistic: float
    dof: int
    pvalue: float


def homogeneity_of(counts: np.ndarray) -> Homogeneity | None:
    """Test counts [stratum, row, column]. Return None where the approximation cannot be trusted.

    A stratum in which a variable has a single level says nothing about the link, and is left out.
    """
    from scipy import special

    levels = np.minimum(*(counts.any(axis=axis).sum(axis=1) for axis in (1, 2)))
    counts = counts[levels > 1].astype(np.float64)
    if len(counts) < 2 or counts[0].size > _MOST_CELLS:
        return None
    test = _breslow_day if counts.shape[1:] == (2, 2) else _likelihood_ratio
    statistic, dof, thinness = test(counts)
    if not dof or not thinness <= _MOST_THINNESS * math.sqrt(dof):
        return None
    return Homogeneity(statistic, dof, float(special.chdtrc(dof, statistic)))


def _breslow_day(counts: np.ndarray) -> tuple[float, int, float]:
    """Breslow and Day's statistic with Tarone's correction, its dof, and the strata's thinness."""
    ratio = float(odds_ratios(counts)[0])
    if not 0 < ratio < math.inf:
        return 0.0, 0, math.inf
    if ratio > 1:
        # The root below then adds only positive terms, and so keeps its digits.
        counts, ratio = counts[:, :, ::-1], 1 / ratio
    n, row, column = counts.sum(axis=(1, 2)), counts[:, 0].sum(axis=1), counts[:, :, 0].sum(axis=1)
    # The top-left count that gives a stratum the common odds ratio solves a quadratic.
    linear, constant = n - (row + column) * (1 - ratio), ratio * row * column
    corner = 2 * constant / (linear + np.sqrt(linear**2 + 4 * (1 - ratio) * constant))
    fitted = np.array([corner, row - corner, column - corner, n - row - column + corner])
    precisions, gaps = (1 / fitted.clip(min=_CONVERGED)).sum(axis=0), counts[:, 0, 0] - corner
    statistic = gaps**2 @ precisions - gaps.sum() ** 2 / (1 / precisions).sum()
    return max(float(statistic), 0.0), len(counts) - 1, float(precisions.sum())


def _likelihood_ratio(counts: np.ndarray) -> tuple[float, int, float]:
    """G against the log-linear model without a three-way term, its dof, and the thinness."""
    from scipy import special

    margins = [counts.sum(axis=axis, keepdims=True) for axis in range(3)]
    fitted = np.ones_like(counts)
    for _ in range(_MOST_ROUNDS):
        before = fitted
        for axis, margin in enumerate(margins):
            fitted = fitted * margin * reciprocal(fitted.sum(axis=axis, keepdims=True))
        if (abs(fitted - before) <= _CONVERGED * fitted).all():
            break
    else:
        # Some fitted counts tend to 0, so the model has no estimate.
        return 0.0, 0, math.inf
    statistic = 2 * float(special.rel_entr(counts, fitted).sum())
    # G gains twice the bias from a small cell, but little from one that is nearly always empty.
    thinness = float((2 / fitted[fitted > 0].clip(min=1)).sum())
    return max(statistic, 0.0), _three_way_dof(fitted > 0), thinness


def _three_way_dof(can_occur: np.ndarray) -> int:
    """Count the ways in which the strata's links can differ, given the cells that can occur.

    Those are the dimensions of all strata's links, less those of a link that they share.
    """
    _, height, width = can_occur.shape
    levels = np.hstack([np.eye(height).repeat(width, axis=0), np.tile(np.eye(width), (height, 1))])
    patterns, uses = np.unique(can_occur.reshape(len(can_occur), -1), axis=0, return_counts=True)
    separate, shared = 0.0, np.zeros((height * width,) * 2)
    for cells, strata in zip(patterns, uses, strict=True):
        margins = levels * cells[:, None]
        onto_links = np.diag(cells) - margins @ np.linalg.pinv(margins, 1e-9)
        separate, shared = separate + strata * np.trace(onto_links), shared + onto_links
    return round(separate) - int(np.linalg.matrix_rank(shared, 1e-9, hermitian=True))
