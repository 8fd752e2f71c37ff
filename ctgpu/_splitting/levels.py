"""Choose the next level of splitting from the scores of a pilot's particles."""

import numpy as np

from ctgpu._kernels.inputs import PARTICLES, Level

# How many pilot particles pass a threshold. Keeping a third costs least for a given error.
KEPT = PARTICLES // 3
# Scores tie if they differ by less than this share of the particles' largest score. That is far
# more than any rounding error.
_TIED_AMONG_PARTICLES = 1e-9


def pilot_error(levels: np.ndarray | int) -> np.ndarray:
    """How far the pilot's ln P of a level may be from a sound estimate: about 4 standard errors."""
    return 2 + 4 * np.sqrt(levels / KEPT)


def largest_score(scores: np.ndarray) -> np.ndarray:
    return np.abs(scores, where=np.isfinite(scores), out=np.zeros_like(scores)).max(axis=1)


def next_level(scores: np.ndarray, current: Level, rounding: np.ndarray) -> Level:
    """Return a level that about `KEPT` particles pass.

    If few particles score above the cut, the level also keeps a share of the particles tied at it.

    If a table has rare categories, nearly all null tables tie, and the next higher score is too
    unlikely to be found. Thinning the tie, level after level, lets the chains cross that gap.
    """
    cut = np.sort(scores, axis=1)[:, -KEPT - 1]
    width = _TIED_AMONG_PARTICLES * largest_score(scores) + rounding
    is_same_tie = cut <= current.high
    low = np.where(is_same_tie, current.low, np.maximum(cut - width, current.high))
    high = np.where(is_same_tie, current.high, cut + width)
    above, from_low = (np.count_nonzero(scores > edge[:, None], axis=1) for edge in (high, low))
    is_thinned = (2 * above < KEPT) & (from_low > KEPT)
    share = (
        np.where(is_same_tie, current.tie_share, 1)
        * (KEPT - above)
        / (from_low - above).clip(min=1)
    )
    return Level(np.where(is_thinned, low, high), high, np.where(is_thinned, share, 1))
