"""A contrast within the levels of another column, where it may last, vanish or reverse."""

from typing import NamedTuple

import numpy as np

from ctgpu._support.text import percentages_apart

from .contrasts import Contrast

# The one-sided significance level for a difference. Tests of single strata divide it among them.
_LEVEL = 0.025


class Within(NamedTuple):
    shares: tuple[float, float]  # of the two groups, with Mantel and Haenszel's weights
    is_kept: bool  # significantly
    is_reversed: bool  # significantly
    is_reversed_in_all: bool
    strata_disagree: bool  # significantly, in direction
    opposites: list[tuple[int, list[float]]]  # the two strata furthest apart, with their shares

    @classmethod
    def of(cls, contrast: Contrast, counts: np.ndarray) -> "Within | None":
        """From counts [stratum, group, outcome]. None if no stratum has both groups."""
        from scipy import special

        groups = np.stack(
            [counts[:, levels].sum(axis=1) for levels in (contrast.higher, contrast.lower)]
        )
        strata = np.flatnonzero((groups.sum(axis=2) > 0).all(axis=0))
        groups = groups[:, strata].astype(float)
        if not groups.size:
            return None
        sizes, hits = groups.sum(axis=2), groups[..., contrast.outcome].sum(axis=2)
        n, pooled = sizes.sum(axis=0), hits.sum(axis=0) / sizes.sum(axis=0)
        weights, shares = sizes.prod(axis=0) / n, hits / sizes
        departures = weights * (shares[0] - shares[1])
        variances = (weights * pooled * (1 - pooled) * n / (n - 1).clip(min=1)).clip(min=1e-12)
        each, limit = departures / np.sqrt(variances), -special.ndtri(_LEVEL / len(n))
        high, low = (shares @ weights / weights.sum()).tolist()
        by_chance = -special.ndtri(_LEVEL) * np.sqrt(variances.sum())
        return cls(
            (high, low),
            bool(departures.sum() > by_chance),
            bool(departures.sum() < -by_chance),
            bool(len(n) > 1 and (departures < 0).all()),
            bool(each.max() > limit and each.min() < -limit),
            [(int(strata[one]), shares[:, one].tolist()) for one in (each.argmax(), each.argmin())],
        )

    @property
    def is_paradox(self) -> bool:
        return self.strata_disagree or self.shares[0] <= self.shares[1]

    def remark(self, controls: str, *, are_binned: bool) -> str:
        """What to add to a sentence about the pooled table, as in Simpson's paradox."""
        if self.strata_disagree:
            return f"but the direction differs between the levels of {controls}"
        if self.is_reversed_in_all:
            return f"but the reverse within every level of {controls}"
        if self.is_kept:
            high, low = percentages_apart(*self.shares)
            within = (
                f"bins of {controls}, which finer bins may lessen"
                if are_binned
                else f"levels of {controls}"
            )
            return f"and still {high} against {low} within {within}"
        change = "the reverse" if self.is_reversed else "not clearly"
        return f"but {change} within levels of {controls}"
