"""A column's levels in the order in which people would list them."""

import re
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Variable
from ctgpu._support.text import plain_label

from .._columns.ordering import in_rising_order
from .._columns.profile import Profile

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
    def of(cls, variable: Variable, profile: Profile) -> "Scale":
        labels, rising = variable.labels, in_rising_order(profile)
        places = {label: place for place, label in enumerate(profile.ordered_labels())}
        order, is_ordered = [places[label] for label in rising.ordered_labels()], rising.is_ordered
        keeps_order = is_ordered
        if not is_ordered and all(numbers := list(map(_numbers_in, labels[: len(order)]))):
            # Such as "$0 - $24,999", whose numbers give their order.
            order, keeps_order = sorted(order, key=numbers.__getitem__), True
            is_ordered = not all(label[0].isalpha() for label in labels[: len(order)])
        if len(set(plain := list(map(plain_label, labels)))) == len(labels):
            labels = plain
        gaps = tuple(range(len(order), len(labels)))
        return cls(
            variable.title, labels, np.array([*order, *gaps], int), is_ordered, keeps_order, gaps
        )

    def occurring(self, totals: np.ndarray, without: tuple[int, ...] = ()) -> list[int]:
        """In their order, from totals [level]."""
        occurs = (totals > 0).tolist()
        return [
            level
            for level in self.order.tolist()
            if level < len(occurs) and occurs[level] and level not in without
        ]


def _numbers_in(label: str) -> list[float]:
    return [float(text.replace(",", "").replace("−", "-")) for text in _NUMBER.findall(label)]
