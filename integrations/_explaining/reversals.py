"""Simpson's paradox: a contrast that does not hold within the levels of another column."""

from typing import NamedTuple

import numpy as np

from ctgpu._statistics.intervals import common_odds_ratio_of

from .sentences import Contrast


class Reversal(NamedTuple):
    column: int
    is_significant: bool  # rather than the contrast just vanishing

    def clause(self, name: str) -> str:
        return f", but {'the reverse' if self.is_significant else 'not'} within levels of “{name}”"


def find_reversal(
    contrast: Contrast,
    groups: np.ndarray,
    outcomes: np.ndarray,
    others: dict[int, np.ndarray],
    weights: np.ndarray | None,
) -> Reversal | None:
    """Find the first of some other columns within which the common odds ratio is at most 1.

    All columns are codes [row], with −1 for a missing value.
    """
    is_higher = groups == contrast.higher
    is_lower = groups >= 0 if contrast.lower is None else groups == contrast.lower
    rows = (is_higher | is_lower) & (outcomes >= 0)
    cells = 2 * ~is_higher[rows] + (outcomes[rows] != contrast.outcome)
    for column, codes in others.items():
        strata = codes[rows].astype(np.intp) + 1
        counts = np.zeros((4, strata.max() + 1))
        np.add.at(counts, (cells, strata), 1 if weights is None else weights[rows])
        ratio = common_odds_ratio_of(counts.reshape(2, 2, -1))
        if 0 < ratio.estimate <= 1:
            return Reversal(column, is_significant=ratio.high < 1)
    return None
