"""Choose what a sentence compares: an outcome, and the two groups that a person would pick."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ctgpu._statistics.fourfold import wilson_bounds
from ctgpu._support.text import percentages_apart

from .._columns.scales import Scale
from .stacking import Call, Steps

# A percentage needs `FEWEST_ROWS` rows. An end of a scale also needs `_LEAST_END` of all rows.
FEWEST_ROWS, _LEAST_END = 10, 0.05
# Contrasts are compared by the gap that remains after allowing for this many standard errors.
_CAUTION = 2.5
# Another contrast is preferred to the ends of a scale only if it is this many times as large.
_PREFERENCE = 2.0
# With `_MANY_GROUPS` groups or more, the extreme shares owe much to luck. The correction for luck
# is at most `_MOST_LUCK` standard errors.
_MANY_GROUPS, _MOST_LUCK = 6, 1.25

# The one-sided significance level for a difference. Tests of single strata divide it among them.
_LEVEL = 0.025

Levels = tuple[int, ...]


class Contrast(NamedTuple):
    """The share of an outcome is higher in one group than in another."""

    certain_gap: float  # if negative, how far it falls short, as a share of its uncertainty
    outcome: Levels
    higher: Levels
    lower: Levels
    shares: tuple[float, float]  # as the table shows them
    is_against_rest: bool = False


def plainest(
    counts: np.ndarray, rows: np.ndarray, groups: Scale, outcomes: Scale, outcome: Levels | None
) -> Steps[Contrast]:
    """Choose the plainest contrast. Both tables are [group, outcome].

    `counts` give the shares, and `rows` say how sure the shares are.
    Skip codes are compared only if nothing else is certain.
    """
    found = yield from _plainest(counts, rows, groups, outcomes, outcome)
    if found is None or (found.certain_gap <= 0 and (groups.skip_codes or outcomes.skip_codes)):
        groups, outcomes = groups._replace(skip_codes=()), outcomes._replace(skip_codes=())
        with_all = yield from _plainest(counts, rows, groups, outcomes, outcome)
        found = with_all if found is None or (with_all and with_all.certain_gap > 0) else found
    assert found is not None
    return found


def main_outcome(scale: Scale, totals: np.ndarray) -> Levels | None:
    """Return the later of two levels, or the upper half of a scale, or else None."""
    levels = scale.occurring(totals, scale.off_scale)
    if len(levels) < 2 or (len(levels) > 2 and not scale.is_ordered):
        return None
    below = totals[levels].cumsum()
    return tuple(levels[abs(below[:-1] - below[-1] / 2).argmin() + 1 :])


def _plainest(
    counts: np.ndarray, rows: np.ndarray, groups: Scale, outcomes: Scale, outcome: Levels | None
) -> Steps[Contrast | None]:
    sizes = rows.sum(axis=1)
    levels = groups.occurring(sizes, groups.skip_codes)
    answers = outcomes.occurring(rows.sum(axis=0), outcomes.skip_codes)
    if len(levels) < 2 or not answers:
        return None
    # With two outcomes, either would do. The later outcome comes first, as it is usually "yes".
    singles: list[Levels] = [outcome] if outcome else [(level,) for level in answers[::-1]]
    ranked = [level for level in answers if level not in outcomes.off_scale]
    has_tails = outcomes.is_ordered and len(ranked) > 2 and not outcome
    tails = [tuple(ranked[first:]) for first in range(1, len(ranked))] if has_tails else singles
    allows_rest = len(levels) == np.count_nonzero(sizes)
    scale = [level for level in levels if level not in groups.off_scale]
    if groups.is_ordered and len(scale) > 2:
        natural = yield from _extremes(counts, sizes, _ends(scale, sizes), tails, allows_rest=False)
    else:
        natural = yield from _extremes(counts, sizes, levels, tails, allows_rest)
        if not has_tails:
            return natural
    if not outcome and _PREFERENCE * natural.certain_gap >= _widest_gap(counts[levels]):
        return natural
    found = yield from _extremes(counts, sizes, levels, singles, allows_rest)
    return natural if _PREFERENCE * natural.certain_gap >= max(found.certain_gap, 0) else found


def _widest_gap(counts: np.ndarray) -> float:
    """Return an upper bound on the gap of any contrast of a single outcome."""
    shares = counts / (counts.sum(axis=1, keepdims=True) + 1e-300)
    return float((shares.max(axis=0) - shares.min(axis=0)).max())


def _ends(scale: list[int], sizes: np.ndarray) -> list[Levels]:
    """The two ends of a scale, each with as many levels as give it enough rows."""
    enough = max(FEWEST_ROWS, _LEAST_END * sizes[scale].sum())
    low = min(int(np.searchsorted(sizes[scale].cumsum(), enough)) + 1, len(scale) - 1)
    high = int(np.searchsorted(sizes[scale[::-1]].cumsum(), enough)) + 1
    return [tuple(scale[:low]), tuple(scale[max(low, len(scale) - high) :])]


def _extremes(
    counts: np.ndarray,
    sizes: np.ndarray,
    groups: list[int] | list[Levels],
    outcomes: list[Levels],
    allows_rest: bool,
) -> Steps[Contrast]:
    """Find the most certain gap between two groups, or between a group and the rest if allowed."""
    members = [(group,) if isinstance(group, int) else group for group in groups]
    belongs, marks = (
        _marks_and_complements(tuple(members), len(counts)),
        _marks(tuple(outcomes), counts.shape[1]),
    )
    call = Call(_surest_gaps, (belongs @ counts, belongs @ sizes, marks, allows_rest))
    gap, outcome, higher, lower, high, low = yield call
    is_rest = lower >= len(members)
    others = tuple(np.flatnonzero(belongs[lower]).tolist()) if is_rest else members[lower]
    return Contrast(gap, outcomes[outcome], members[higher], others, (high, low), is_rest)


def _surest_gaps(
    counts: np.ndarray, sizes: np.ndarray, marks: np.ndarray, allows_rest: np.ndarray
) -> list[tuple[Any, ...]]:
    """For each table, return its gap, outcome, higher and lower group, and their two shares.

    `counts` [table, group, level] and `sizes` have the groups, and then the rest beside each group.
    `marks` [table, outcome, level] say which levels make up each outcome.
    """
    count, sizes = counts.shape[1] // 2, sizes[..., None]
    tables, groups, outcomes = np.indices((len(counts), count, marks.shape[1]), sparse=True)
    observed = np.minimum(counts @ marks.mT / (counts.sum(axis=2, keepdims=True) + 1e-300), 1)
    shares = observed.copy()
    if count >= _MANY_GROUPS:
        shares[:, :count] = _without_luck(shares[:, :count], sizes[:, :count])
    least, most = wilson_bounds(shares, np.maximum(sizes, 1), _CAUTION)
    penalty = 2 * (sizes < FEWEST_ROWS)

    def gaps_to(lower: np.ndarray) -> np.ndarray:
        """Each group's certain gap [table, group, outcome] to the group that `lower` names."""
        of_lower = tables, lower, outcomes
        certain = least[:, :count] - most[of_lower]
        # Tiny shares have tiny gaps, so a gap that falls short is judged by its uncertainty.
        uncertainty = shares[:, :count] - shares[of_lower] - certain
        short = (observed[:, :count] - observed[of_lower]) / (uncertainty + 1e-300) - 1
        gaps = np.where(certain > 0, certain, short.clip(-2, 0))
        return (gaps - penalty[:, :count] - penalty[tables, lower, 0]).round(10)

    # A group is never set against itself.
    lowest = (most + penalty).round(12)[:, :count].argsort(axis=1, kind="stable")
    others, rests = np.where(groups == lowest[:, :1], lowest[:, 1:2], lowest[:, :1]), count + groups
    against_one, against_rest = gaps_to(others), gaps_to(rests)
    is_rest = allows_rest[:, None, None] & (against_rest > against_one)
    gaps, table = np.where(is_rest, against_rest, against_one), tables.ravel()
    outcome, higher = np.divmod(gaps.mT.reshape(len(gaps), -1).argmax(axis=1), count)
    best = table, higher, outcome
    lower = np.where(is_rest, rests, others)[best]
    found = gaps[best], outcome, higher, lower, observed[best], observed[table, lower, outcome]
    return list(zip(*(one.tolist() for one in found), strict=True))


@lru_cache(2**8)
def _marks(sets: tuple[Levels, ...], levels: int) -> np.ndarray:
    marks = np.zeros((len(sets), levels))
    marks[[place for place, one in enumerate(sets) for _ in one], sum(sets, ())] = 1
    return marks


@lru_cache(2**8)
def _marks_and_complements(sets: tuple[Levels, ...], levels: int) -> np.ndarray:
    marks = _marks(sets, levels)
    return np.vstack([marks, marks.sum(axis=0) - marks])


def _without_luck(shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Empirical Bayes estimates [table, group, outcome], with Efron and Morris's (1972) limit."""

    def weighted_sum(values: np.ndarray | int) -> np.ndarray:
        return (sizes * values).sum(axis=1, keepdims=True)

    total = weighted_sum(1)
    mean = weighted_sum(shares) / total
    spread = weighted_sum((shares - mean) ** 2) - (shares.shape[1] - 1) * mean * (1 - mean)
    between = (spread / (total - weighted_sum(sizes) / total)).clip(min=0)
    noise = (mean * (1 - mean) - between).clip(min=0) / sizes
    luck, most = (shares - mean) * noise / (noise + between + 1e-300), _MOST_LUCK * np.sqrt(noise)
    return shares - luck.clip(-most, most)


class Within(NamedTuple):
    """A contrast within the levels of another column, where it may last, vanish or reverse."""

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
