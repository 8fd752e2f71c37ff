"""A column's levels in the order in which people would list them."""

import re
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Variable
from ctgpu._support.text import plain_label

from .._columns.ordering import in_rising_order
from .._columns.profile import Profile

_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")


class Scale(NamedTuple):
    name: str
    labels: list[str]  # by level
    order: np.ndarray  # the levels as they are listed
    is_ordered: bool

    @classmethod
    def of(cls, variable: Variable, profile: Profile) -> "Scale":
        labels, rising = variable.labels, in_rising_order(profile)
        places = {label: place for place, label in enumerate(profile.ordered_labels())}
        order, is_ordered = [places[label] for label in rising.ordered_labels()], rising.is_ordered
        numbers = [_numbers_in(label) for label in labels[: len(order)]]
        if not is_ordered and all(numbers):
            # Such as "$0 - $24,999", whose numbers give their order.
            order, is_ordered = sorted(order, key=numbers.__getitem__), True
        if len(set(plain := list(map(plain_label, labels)))) == len(labels):
            labels = plain
        with_gaps = np.append(order, np.arange(len(order), len(labels))).astype(int)
        return cls(variable.title, labels, with_gaps, is_ordered)


def _numbers_in(label: str) -> list[float]:
    return [float(number.replace(",", "")) for number in _NUMBER.findall(label)]
