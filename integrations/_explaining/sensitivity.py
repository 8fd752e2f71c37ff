"""What a screen that found nothing could have found."""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._settings import Settings
from ctgpu._tables.pairing import Pairing

POWER, _PAIRS_SAMPLED = 0.8, 500


class Sensitivity(NamedTuple):
    """The effect that a screen could detect if one typical pair had a real link.

    An effect above 1 means that no table of this size would be detected reliably.
    """

    n: int
    shape: tuple[int, int]
    cramers_v: float
    gap: float  # between the shares of two equal groups, for an answer that half of all give


def sensitivity(
    dataset: Dataset, pairing: Pairing, settings: Settings, tested: int
) -> Sensitivity | None:
    """Estimate the detectable effect by the noncentral χ². Return None if no pair is testable."""
    numbers = np.unique(np.linspace(0, len(pairing) - 1, _PAIRS_SAMPLED).astype(np.int64))
    sizes: list[list[Any]] = []
    for table in dataset.tables(pairing.columns(numbers)):
        shape = sorted(np.count_nonzero(table.rows.any(axis=(0, axis))) for axis in (1, 2))
        if shape[0] > 1:
            sizes.append([round(table.effective_n), *shape])
    if not sizes or not tested:
        return None
    n, rows, columns = np.quantile(sizes, 0.5, axis=0, method="lower").tolist()
    # With a single real link, every adjustment is at least as strict as Bonferroni's.
    level = settings.level / (1 if settings.adjust == "none" else tested)
    phi_squared = _noncentrality((rows - 1) * (columns - 1), level) / n
    gap = (_noncentrality(1, level) / n) ** 0.5
    return Sensitivity(n, (rows, columns), (phi_squared / (rows - 1)) ** 0.5, gap)


def _noncentrality(dof: int, level: float) -> float:
    from scipy import special

    return float(special.chndtrinc(special.chdtri(dof, level), dof, 1 - POWER))
