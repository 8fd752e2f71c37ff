"""What a screen that found nothing could have found."""

from typing import NamedTuple

import numpy as np

from .explanation import TESTS, Explanation

POWER, _PAIRS_SAMPLED = 0.8, 500


class Sensitivity(NamedTuple):
    """For one real link in a typical pair. An effect above 1 is beyond any table."""

    n: int
    shape: tuple[int, int]
    cramers_v: float
    gap: float  # between the shares of two equal groups, for an answer that half of all give


def sensitivity(found: Explanation) -> Sensitivity | None:
    """By the noncentral χ² approximation. None if no pair could be tested."""
    data, tested = found.screened.data, max(found.screened.totals.tested)
    numbers = np.unique(np.linspace(0, len(data.pairing) - 1, _PAIRS_SAMPLED).astype(np.int64))
    sizes = np.vstack(
        [np.column_stack([own.totals, np.sort(own.shapes)]) for own in data.tables_in_turn(numbers)]
    )
    if not len(sizes := sizes[sizes[:, 1] > 1]):
        return None
    n, rows, columns = np.quantile(sizes, 0.5, axis=0, method="lower").tolist()
    if (sample := found.screened.sample) is not None:
        tables = sample.tables(data.pairing.columns(numbers))
        n = round(np.median([table.effective_n for table in tables if table.effective_n]))
    # With a single real link, every adjustment asks as much of it as Bonferroni's, or more.
    level = found.record["alpha"] / len(TESTS)
    level /= 1 if found.record["adjust"] == "none" else max(tested, 1)
    phi_squared = _noncentrality((rows - 1) * (columns - 1), level) / n
    gap = (_noncentrality(1, level) / n) ** 0.5
    return Sensitivity(n, (rows, columns), (phi_squared / (rows - 1)) ** 0.5, gap)


def _noncentrality(dof: int, level: float) -> float:
    from scipy import special

    return float(special.chndtrinc(special.chdtri(dof, level), dof, 1 - POWER))
