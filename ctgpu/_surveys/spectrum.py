"""The upper tail of a weighted sum of χ² variables, by the saddlepoint approximation.

A law that only matches the mean and the variance has far too light a tail where one weight stands
out, as it does for `cumulative`, and for USP with uneven margins.
"""

import numpy as np

# Nearer to the mean the formula is 0/0, and two moments describe the law well.
_LEAST_STANDARD_SCORE = 1
# With the largest weight this near to the typical one, two moments describe the whole law.
_NEARLY_EQUAL = 1.05
_NEWTON_STEPS = 12


def far_tail(weights: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The chance that Σ λχ² is over `ratio` [table] times its mean, for weights λ [table, term].

    It is 0 where two moments are enough.
    """
    from scipy import special

    weights = weights / weights.sum(axis=1, keepdims=True)
    typical = (weights**2).sum(axis=1)
    is_far = np.isfinite(ratio) & (ratio > 1 + _LEAST_STANDARD_SCORE * np.sqrt(2 * typical))
    is_far &= weights.max(axis=1) > _NEARLY_EQUAL * typical
    weights, value = weights[is_far], ratio[is_far]
    # Twice the saddlepoint. It starts too high, where the largest term alone has the mean `value`.
    tilt = 1 / weights.max(axis=1) - 1 / value
    for _ in range(_NEWTON_STEPS):
        tilted = weights / (1 - tilt[:, None] * weights)
        mean = tilted.sum(axis=1)
        # The mean's reciprocal is concave and nearly straight, so no step overshoots.
        tilt -= mean * (mean / value - 1) / (tilted**2).sum(axis=1)
    shrinkage = 1 - tilt[:, None] * weights
    root = np.sqrt(tilt * value + np.log(shrinkage).sum(axis=1))
    score = tilt * np.sqrt(np.square(weights / shrinkage).sum(axis=1) / 2)
    tail = np.zeros(len(ratio))
    tail[is_far] = special.ndtr(-root - np.log(score / root) / root)
    return tail
