"""How strong a dependence is, and which cells carry it."""

from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.view import HostView


def cramers_v(pearson: np.ndarray, n: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """√(χ² / (n min(r − 1, c − 1))), from χ² [table] and shapes [table, 2]."""
    return np.sqrt(pearson / (n * (np.minimum(*shapes.T) - 1)).clip(min=1)).clip(max=1)


def cramers_v_corrected(pearson: np.ndarray, n: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Cramér's V with Bergsma's (2013) correction for its upward bias."""
    free, spare = shapes.T - 1, (n - 1).clip(min=1)
    excess = (pearson / n.clip(min=1) - free[0] * free[1] / spare).clip(min=0)
    room = np.minimum(*(free - free**2 / spare))
    # With a level for every observation there is no room, and no evidence of any dependence.
    return np.sqrt(excess / np.where(room > 0, room, np.inf)).clip(max=1)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays in the table's shape. Residuals are NaN where they would divide by zero."""

    expected: np.ndarray
    pearson: np.ndarray
    adjusted: np.ndarray


def residuals_of(counts: np.ndarray) -> Residuals:
    view = HostView(counts[..., None])
    expected, deviation = view.cells.expected[..., 0], view.cells.deviation[..., 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        others = (view.n - view.rows) * (view.n - view.columns).T / view.n**2
        return Residuals(
            expected, deviation / np.sqrt(expected), deviation / np.sqrt(expected * others)
        )
