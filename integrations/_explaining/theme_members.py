"""Members of a theme that play a part of their own: those that are reversed, and a total score."""

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._tables.yes_no import yes_level

from .._columns.scales import Scale
from .directions import rank_correlation
from .sentences import plain_direction
from .stacking import run_together

_FEWEST_LEVELS, _ROWS_PER_MEMBER = 4, 5
# Let r be a member's correlation with the others, and ρ theirs among each other. Then r² / ρ is at
# least 1 for a total before it is binned, and the square of its loading for an item.
_LIKE_A_TOTAL = 0.77
_MOST_UNEXPLAINED, _GAIN_OF_A_SUM = 0.1, 2.5


def correlations_with_centres(
    dataset: Dataset, themes: list[list[int]], scales: dict[int, Scale]
) -> list[dict[int, float]]:
    """Each member's rank correlation with its theme's first member that has a direction.

    Members without a direction are left out, and a correlation whose sign is in doubt is 0.
    """
    ways = {column: _way(scales[column]) for members in themes for column in members}
    directed = [[column for column in members if ways[column]] for members in themes]
    # In this order, a screen may still hold the pair's table.
    pairs = [(min(own[0], other), max(own[0], other)) for own in directed for other in own[1:]]
    tables = list(dataset.tables(np.array(pairs))) if pairs else []
    both = list(zip(pairs, tables, strict=True))
    found = run_together(
        [rank_correlation(table.counts, scales[x], scales[y]) for (x, y), table in both]
    )
    plain = iter(
        ways[x] * ways[y] * correlation if plain_direction(correlation, table.effective_n) else 0.0
        for ((x, y), table), correlation in zip(both, found, strict=True)
    )
    return [
        {column: 1.0 if column == own[0] else next(plain) for column in own} for own in directed
    ]


def reversed_members(correlations: dict[int, float], originals: set[int]) -> set[int]:
    """The members that run against most of the others. Copies have no say in that."""
    usual = 1 if sum(np.sign(correlations.get(column, 0)) for column in originals) >= 0 else -1
    return {column for column, correlation in correlations.items() if correlation * usual < 0}


def _way(scale: Scale) -> int:
    """1 if a column's levels run upwards, −1 if its yes comes first, and 0 if it has no way."""
    yes = yes_level([scale.labels[level] for level in scale.ranked])
    if yes is not None:
        return 1 if yes else -1
    return int(scale.is_ordered and not scale.may_be_codes)


def total_score(
    dataset: Dataset,
    centrality: dict[int, float],
    correlations: dict[int, float],
    scales: dict[int, Scale],
) -> int | None:
    """The most central member, if a weighted sum of the others all but gives it.

    `centrality` has each member's sum of strengths with the others, the largest first.

    A total shares its items' noise. So they predict it better than they could predict any common
    cause, for which Cronbach's α is about the limit.
    """
    centre, *others = centrality
    items = [column for column in others if column in correlations]
    if centre not in correlations or len(scales[centre].ranked) < _FEWEST_LEVELS or len(items) < 2:
        return None
    # Strengths go as the squares of correlations. This spares most themes a pass over their rows.
    of_centre = centrality[centre] / len(others)
    of_items = (np.mean([centrality[column] for column in others]) - of_centre) / (len(others) - 1)
    squared = np.mean([correlations[column] ** 2 for column in items])
    if squared * of_centre < _LIKE_A_TOTAL**2 * of_items:
        return None
    used = [centre, *items]
    codes = dataset.on_scales(used, [scales[column].ranked for column in used]).codes()
    is_complete = (codes.values >= 0).all(axis=0)
    if is_complete.sum() < _ROWS_PER_MEMBER * len(used):
        return None
    ranks, weights = codes.values[:, is_complete], codes.weights
    weights = np.ones(ranks.shape[1]) if weights is None else weights[is_complete].astype(float)
    covariances = np.cov(ranks, aweights=weights, bias=True)
    slopes = np.linalg.lstsq(covariances[1:, 1:], covariances[1:, 0])[0]
    unexplained = _unexplained(ranks[0], slopes @ ranks[1:], weights)
    signs = np.sign(covariances[1:, 0])
    sum_variance = signs @ covariances[1:, 1:] @ signs
    if not (covariances[0, 0] and sum_variance):
        return None
    alpha = (1 - np.trace(covariances[1:, 1:]) / sum_variance) * len(items) / (len(items) - 1)
    # Bins lose a part of any total.
    limit = min(_MOST_UNEXPLAINED, (1 - alpha) / (1 if scales[centre].is_binned else 2))
    # A near-duplicate gives the column by itself.
    by_one = min(_unexplained(ranks[0], one, weights) for one in signs[:, None] * ranks[1:])
    return centre if unexplained < min(limit * covariances[0, 0], by_one / _GAIN_OF_A_SUM) else None


def _unexplained(levels: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> float:
    """The variance left of the levels, once the sums are cut into bins of the same sizes."""
    _, place = np.unique(sums.round(9), return_inverse=True)
    sizes = np.bincount(place, weights)
    fitted = np.searchsorted(np.bincount(levels, weights).cumsum(), sizes.cumsum() - sizes / 2)
    return float(np.average((levels - fitted[place]) ** 2, weights=weights))
