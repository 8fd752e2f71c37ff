"""A column's levels as a scale: their order, and those that have no place in it."""

from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._support.text import plain_labels

from .order import FEWEST_RANKS, continues_scale, level_order, numbers_in
from .plan import ColumnPlan, Plan
from .spellings import as_number, is_whole

# Two levels with fewer rows may have the same rows by chance.
_FEWEST_SKIPPED = 5
# A level lies in a dip if there is a level this many times as common on each side of it.
_DEPTH_OF_A_DIP = 4
# Added to each total, so that chance makes no dips among rare levels.
_PRIOR_ROWS = 2


class Scale(NamedTuple):
    name: str
    labels: list[str]  # by level
    order: np.ndarray  # the levels as they are listed
    is_ordered: bool  # whether they have ranks
    keeps_order: bool = False  # as labels such as "site 1" and "site 2" do too
    off_scale: tuple[int, ...] = ()  # the levels without a rank, such as that of the gaps
    skip_codes: tuple[int, ...] = ()  # the levels that only say that a question did not apply
    may_be_codes: bool = False  # whole numbers whose order seems to mean nothing
    is_binned: bool = False

    @classmethod
    def of(cls, variable: Variable, column: ColumnPlan, skip_codes: tuple[int, ...]) -> "Scale":
        order, labels = level_order(column.profile), plain_labels(variable.labels)
        places = {label: place for place, label in enumerate(column.levels)}
        ranked = [places[label] for label in order.ranked]
        if order.is_ordered and not column.bins:
            ranked = _without_skip_codes(ranked, skip_codes, labels)
        off_scale = tuple(sorted(set(range(len(labels))) - set(ranked)))
        listed = np.array([*ranked, *off_scale], int)
        traits = order.is_ordered, order.keeps_order
        is_bare = not (column.bins or column.profile.declared_order)
        are_whole = is_bare and all(is_whole(as_number(labels[level])) for level in ranked)
        may_be_codes = are_whole and _count_dips(np.array(variable.totals)[ranked]) > 1
        return cls(
            variable.title,
            labels,
            listed,
            *traits,
            off_scale,
            skip_codes,
            may_be_codes,
            bool(column.bins),
        )

    @property
    def ranked(self) -> list[int]:
        return self.order[: len(self.order) - len(self.off_scale)].tolist()

    @property
    def rises(self) -> bool:
        """Whether the scale is ordered, and the numbers in its labels rise in that order."""
        return self.is_ordered and _numbers_rise(tuple(self.labels[one] for one in self.ranked))

    def occurring(self, totals: np.ndarray, without: tuple[int, ...]) -> list[int]:
        """Return the levels with a positive total [level], in the scale's order."""
        occurs = (totals > 0).tolist()
        return [
            level
            for level in self.order.tolist()
            if level < len(occurs) and occurs[level] and level not in without
        ]


@lru_cache(2**10)
def _numbers_rise(labels: tuple[str, ...]) -> bool:
    return all(low <= high for low, high in pairwise(map(numbers_in, labels)))


def _count_dips(totals: np.ndarray) -> int:
    """A scale's totals have at most one dip, between two poles. Those of codes jump about."""
    heights = totals + _PRIOR_ROWS
    on_left, on_right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    is_in_dip = np.minimum(on_left, on_right) >= _DEPTH_OF_A_DIP * heights
    return int(np.count_nonzero(is_in_dip[1:] & ~is_in_dip[:-1]))


def without_codes(scales: dict[int, Scale]) -> dict[int, Scale]:
    """Keep the scales that may guide the choice of a test.

    This looks at totals alone, which no permutation changes, so the chosen test stays valid.
    """
    return {column: scale for column, scale in scales.items() if not scale.may_be_codes}


def scales_of(plan: Plan, dataset: Dataset, columns: np.ndarray) -> dict[int, Scale]:
    skipped, variables = _skip_codes(dataset, columns), dataset.variables
    return {
        column: Scale.of(
            variables[column], plan.columns[variables[column].name], skipped.get(column, ())
        )
        for column in columns.tolist()
    }


def _without_skip_codes(ranked: list[int], codes: tuple[int, ...], labels: list[str]) -> list[int]:
    """A skip code stays on a scale if it is an amount, as 0 cigarettes are for a non-smoker."""
    others = [level for level in ranked if level not in codes]
    if len(others) < FEWEST_RANKS or others not in (ranked[1:], ranked[:-1]):
        return ranked
    is_amount = continues_scale(labels[codes[0]], [labels[level] for level in others])
    return ranked if is_amount else others


def _skip_codes(dataset: Dataset, columns: np.ndarray) -> dict[int, tuple[int, ...]]:
    """Find the levels that only say that a question did not apply, such as "No internet service".

    A skip code has exactly the rows of a level with the same label in another column, or the rows
    of a yes/no column's "no". A column with two such levels is a copy of other columns, and not a
    follow-up question.
    """
    by_total = defaultdict(list)
    for column in columns.tolist():
        for level, total in enumerate(dataset.variables[column].totals):
            if total >= _FEWEST_SKIPPED:
                by_total[total].append((column, level))
    alike = [one for levels in by_total.values() if len(levels) > 1 for one in levels]
    if not alike or dataset.levels[columns].max() < 3:
        return {}
    needed = np.unique([column for column, _ in alike])
    codes = dict(zip(needed.tolist(), dataset.narrowed(needed).codes().values, strict=True))
    by_rows = defaultdict(list)
    for column, level in alike:
        by_rows[np.packbits(codes[column] == level).tobytes()].append((column, level))
    found = defaultdict(list)
    for twins in by_rows.values():
        labels = [dataset.variables[column].labels[level] for column, level in twins]
        has_filter = any(_is_no(dataset.variables[column], level) for column, level in twins)
        for (column, level), label in zip(twins, labels, strict=True):
            if dataset.levels[column] > 2 and (has_filter or labels.count(label) > 1):
                found[column].append(level)
    return {column: tuple(levels) for column, levels in found.items() if len(levels) == 1}


def _is_no(variable: Variable, level: int) -> bool:
    """No, false and 0 sort first. A column whose yes matches a level is just that level's dummy."""
    return len(variable.totals) == 2 and variable.labels[level] == min(variable.labels[:2])
