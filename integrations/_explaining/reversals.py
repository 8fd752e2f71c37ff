"""Simpson's paradox: a contrast that does not hold within the levels of another column."""

import numpy as np

from ctgpu._statistics.intervals import common_odds_ratio_of

from .sentences import Summary


def reversal_clause(summary: Summary, counts: np.ndarray, control: str) -> str | None:
    """Say so if the common odds ratio is at most 1 in counts [level of the control, x, y]."""
    contrast = summary.contrast
    assert contrast is not None
    by_group = counts.transpose(2, 1, 0) if summary.x_is_outcome else counts.transpose(1, 2, 0)
    higher = by_group[contrast.higher]
    lower = by_group.sum(axis=0) - higher if contrast.lower is None else by_group[contrast.lower]
    fourfold = [
        [group[contrast.outcome], group.sum(axis=0) - group[contrast.outcome]]
        for group in (higher, lower)
    ]
    ratio = common_odds_ratio_of(np.array(fourfold))
    if not 0 < ratio.estimate <= 1:
        return None
    return f", but {'the reverse' if ratio.high < 1 else 'not'} within levels of “{control}”"
