"""Choose what a sentence compares: an outcome, and the two groups that a person would pick."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.effects import wilson_bounds
from ctgpu._support.text import percentages_apart

from .._columns.scales import Scale

# A percentage needs `FEWEST_ROWS` rows. An end of a scale also needs `_LEAST_END` of all rows.
FEWEST_ROWS, _LEAST_END = 10, 0.05
# Contrasts are compared by the gap that remains after allowing for this many standard errors.
_CAUTION = 2.5
# Another contrast is preferred to the ends of a scale only if it is this many times as large.
_PREFERENCE = 2.0
# With `_MANY_GROUPS` groups or more, the extreme shares owe much to luck. The correction for luck
# is at most `_MOST_LUCK` standard errors.
_MANY_GROUPS, _MOST_LUCK = 6, 1.25

# A pattern has a direction if what goes against it is at most this share of what goes with it.
_MOST_AGAINST_TREND = 0.15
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
) -> Contrast:
    """Choose the plainest contrast. Both tables are [group, outcome].

    `counts` give the shares, and `rows` say how sure the shares are.
    Skip codes are compared only if nothing else is certain.
    """
    found = _plainest(counts, rows, groups, outcomes, outcome)
    if found is None or (found.certain_gap <= 0 and (groups.skip_codes or outcomes.skip_codes)):
        groups, outcomes = groups._replace(skip_codes=()), outcomes._replace(skip_codes=())
        with_all = _plainest(counts, rows, groups, outcomes, outcome)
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


def rank_correlation(counts: np.ndarray, x: Scale, y: Scale) -> float:
    """Return Spearman's correlation within the strata of counts [stratum, x, y].

    The result is NaN unless each column is ordered or has just two levels.
    """
    sides = []
    for scale, totals in ((x, counts.sum(axis=(0, 2))), (y, counts.sum(axis=(0, 1)))):
        sides.append(levels := scale.occurring(totals, scale.off_scale))
        if len(levels) < 2 or not (scale.is_ordered or len(scale.ranked) == 2):
            return np.nan
    counts, ranks, variances = counts.take(sides[0], 1).take(sides[1], 2).astype(float), [], []
    for totals in (counts.sum(axis=2), counts.sum(axis=1)):
        sizes = totals.sum(axis=1, keepdims=True) + 1e-300
        ranks.append((totals.cumsum(axis=1) - totals / 2) / sizes - 0.5)
        variances.append((totals * ranks[-1] ** 2).sum())
    covariance, spread = np.einsum("sxy,sx,sy->", counts, *ranks), math.prod(variances) ** 0.5
    return round(float(covariance / spread), 12) if spread > 0 else np.nan


def is_monotone(table: np.ndarray, x: Scale, y: Scale, sign: int) -> bool:
    """Whether each column's mean rank rises, or falls for a `sign` of −1, along the other column.

    Numbers that are only codes can have a rank correlation without any such pattern.
    """
    rows, columns = (
        x.occurring(table.sum(axis=1), x.off_scale),
        y.occurring(table.sum(axis=0), y.off_scale),
    )
    ordered = table.take(rows, 0).take(columns[::sign], 1).astype(float)
    return _mean_ranks_rise(ordered) and _mean_ranks_rise(ordered.T)


def _mean_ranks_rise(table: np.ndarray) -> bool:
    """Whether a rising curve carries most of the differences between the rows' mean ranks."""
    table = table[table.any(axis=1)]
    sizes, totals = table.sum(axis=1), table.sum(axis=0)
    ranks = totals.cumsum() - totals / 2 - totals.sum() / 2
    sums = table @ ranks / np.sqrt(totals @ ranks**2 / totals.sum())
    # Isotonic regression: a row's fit is the largest, over starts, of the least mean of a run.
    run_sums, run_sizes = (one.cumsum() - (one.cumsum() - one)[:, None] for one in (sums, sizes))
    means = np.divide(run_sums, run_sizes, out=np.full(run_sums.shape, np.inf), where=run_sizes > 0)
    least = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    fit = np.maximum.accumulate(least, axis=0).diagonal()
    rising, rest = sizes @ fit**2, sizes @ (sums / sizes - fit) ** 2
    # By chance, each row adds about 1 to the rest.
    return bool(rest - len(sizes) <= _MOST_AGAINST_TREND * rising)


def _plainest(
    counts: np.ndarray, rows: np.ndarray, groups: Scale, outcomes: Scale, outcome: Levels | None
) -> Contrast | None:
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
        natural = _extremes(counts, sizes, _ends(scale, sizes), tails, allows_rest=False)
    else:
        natural = _extremes(counts, sizes, levels, tails, allows_rest)
        if not has_tails:
            return natural
    if not outcome and _PREFERENCE * natural.certain_gap >= _widest_gap(counts[levels]):
        return natural
    found = _extremes(counts, sizes, levels, singles, allows_rest)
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
) -> Contrast:
    """Find the most certain gap between two groups, or between a group and the rest if allowed."""
    members = [(group,) if isinstance(group, int) else group for group in groups]
    belongs, count = _marks_and_complements(tuple(members), len(counts)), len(groups)
    by_group, sizes = belongs @ counts, (belongs @ sizes)[:, None]
    shares = by_group @ _marks(tuple(outcomes), counts.shape[1]).T
    shares = np.minimum(shares / (by_group.sum(axis=1, keepdims=True) + 1e-300), 1)
    observed = shares.copy()
    if count >= _MANY_GROUPS:
        shares[:count] = _without_luck(shares[:count], sizes[:count])
    least, most = wilson_bounds(shares, np.maximum(sizes, 1), _CAUTION)
    penalty = 2 * (sizes < FEWEST_ROWS)
    # A group is never set against itself.
    lowest = (most + penalty).round(12)[:count].argsort(axis=0, kind="stable")
    others = np.where(np.arange(count)[:, None] == lowest[0], lowest[1], lowest[0])

    def gaps_to(lower: np.ndarray) -> np.ndarray:
        """Each group's certain gap [group, outcome] to the group that `lower` names."""
        of_lower = lower, np.arange(len(outcomes))
        certain = least[:count] - most[of_lower]
        # Tiny shares have tiny gaps, so a gap that falls short is judged by its uncertainty.
        uncertainty = shares[:count] - shares[of_lower] - certain
        short = (observed[:count] - observed[of_lower]) / (uncertainty + 1e-300) - 1
        gaps = np.where(certain > 0, certain, short.clip(-2, 0))
        return (gaps - penalty[:count] - penalty[lower, 0]).round(10)

    against_one = gaps_to(others)
    against_rest = gaps_to(count + np.arange(count)[:, None]) if allows_rest else against_one
    gaps = np.maximum(against_rest, against_one)
    outcome, higher = divmod(int(gaps.T.argmax()), count)
    is_rest = bool(against_rest[higher, outcome] > against_one[higher, outcome])
    pair = [higher, count + higher if is_rest else int(others[higher, outcome])]
    high, low = (observed.item(one, outcome) for one in pair)
    lower = tuple(np.flatnonzero(belongs[pair[1]]).tolist()) if is_rest else members[pair[1]]
    gap = float(gaps[higher, outcome])
    return Contrast(gap, outcomes[outcome], members[higher], lower, (high, low), is_rest)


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
    """Empirical Bayes estimates [group, outcome], with a limit as in Efron and Morris (1972)."""
    total = sizes.sum()
    mean = (sizes * shares).sum(axis=0) / total
    spread = (sizes * (shares - mean) ** 2).sum(axis=0) - (len(shares) - 1) * mean * (1 - mean)
    between = (spread / (total - (sizes**2).sum() / total)).clip(min=0)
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
