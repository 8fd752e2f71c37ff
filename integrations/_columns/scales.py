"""A column's levels in the order in which people would list them, and its skip codes."""

import re
from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._support.text import plain_labels

from .plan import ColumnPlan
from .profile import in_rising_order
from .selection import Conventions

# A dash is a minus at the start of a label, after "to", or after a bracket or a comparison.
_NUMBER = re.compile(
    r"(?:(?:^|(?<=[(\[<>≤≥=])|(?<=to )|(?<=[<>≤≥] ))[-−])?"
    r"\d+(?:,\d{3})*(?:\.\d+)?"
)


class Scale(NamedTuple):
    name: str
    labels: list[str]  # by level
    order: np.ndarray  # the levels as they are listed
    is_ordered: bool  # whether they have ranks
    keeps_order: bool = False  # as labels such as "site 1" and "site 2" do too
    gaps: tuple[int, ...] = ()  # the level of its gaps, which has no place on a scale
    skip_codes: tuple[int, ...] = ()  # the levels that only say that a question did not apply

    @classmethod
    def of(cls, variable: Variable, column: ColumnPlan) -> "Scale":
        labels, rising = variable.labels, in_rising_order(column.profile, Conventions())
        places = {label: place for place, label in enumerate(column.levels)}
        order, is_ordered = [places[label] for label in rising.ordered_labels()], rising.is_ordered
        keeps_order = is_ordered
        numbers = list(map(_numbers_in, labels[: len(order)]))
        if not is_ordered and all(numbers):
            # Such as "$0 - $24,999", whose numbers give their order.
            order, keeps_order = sorted(order, key=numbers.__getitem__), True
            is_ordered = _are_amounts([labels[level] for level in order])
        elif all(numbers) and _are_amounts([labels[level] for level in order[::-1]]):
            # "Higher" must mean the larger number, even in a scale that is listed downwards.
            order = order[::-1]
        labels = plain_labels(labels)
        gaps = tuple(range(len(order), len(labels)))
        return cls(
            variable.title, labels, np.array([*order, *gaps], int), is_ordered, keeps_order, gaps
        )

    @property
    def rises(self) -> bool:
        """Whether the scale is ordered, and the numbers in its labels rise in that order."""
        ranked = (self.labels[level] for level in self.order if level not in self.gaps)
        return self.is_ordered and _numbers_rise(tuple(ranked))

    def occurring(self, totals: np.ndarray, without: tuple[int, ...] = ()) -> list[int]:
        """Return the levels with a positive total [level], in the scale's order."""
        occurs = (totals > 0).tolist()
        return [
            level
            for level in self.order.tolist()
            if level < len(occurs) and occurs[level] and level not in without
        ]


def _numbers_in(label: str) -> list[float]:
    return [float(text.replace(",", "").replace("−", "-")) for text in _NUMBER.findall(label)]


@lru_cache(2**10)
def _numbers_rise(labels: tuple[str, ...]) -> bool:
    return all(low <= high for low, high in pairwise(map(_numbers_in, labels)))


def _are_amounts(labels: list[str]) -> bool:
    """Whether the labels give rising amounts in one unit.

    The labels "1 hour, 30 minutes" and "1. cat, 2. dog" do not.
    """
    numbers = list(map(_numbers_in, labels))
    if all(label[0].isalpha() for label in labels) or any(a >= b for a, b in pairwise(numbers)):
        return False
    if numbers[0][0] < 0:
        # Nobody numbers a list from below zero.
        return True
    endings = [_NUMBER.split(label)[-1] for label in labels]
    # Three letters tell units apart, and leave out the ending of a plural.
    units = ["".join(filter(str.isalpha, ending))[:3].casefold() for ending in endings]
    if len(labels) > 2 and not any(units[1:-1]):
        # Words at an end of the scale, as in "65 or older", are no unit.
        return not any(ending[:1].isalpha() for ending in endings)
    return len(set(units)) == 1


def skip_codes(dataset: Dataset, columns: np.ndarray) -> dict[int, tuple[int, ...]]:
    """Find the levels that only say that a question did not apply, such as "No internet service".

    A skip code has exactly the rows of a level with the same label in another column, or the rows
    of a yes/no column's "no". A column with two such levels is a copy of other columns, and not a
    follow-up question.
    """
    by_total = defaultdict(list)
    for column in columns.tolist():
        for level, total in enumerate(dataset.variables[column].totals):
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
