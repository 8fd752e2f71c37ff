"""Put levels in order, for tests whose results depend on that order."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.forks import check_threads_of
from ctgpu._support.text import encodable, plain_label, some_names

from .profile import Profile
from .readings import read
from .selection import Selection
from .sources import Source


def in_declared_order(name: Any, profile: Profile, source: Source, selection: Selection) -> Profile:
    """Apply the caller's order or else the source's, if there is one."""
    if name in selection.order and profile.complete:
        levels = _matched(name, selection.order[name], profile)
        return profile._replace(declared_order=levels, is_ordered=True)
    if name in source.orders and name not in selection.binned and not selection.as_in_0_2:
        levels, is_sure = source.orders[name]
        if set(levels).issuperset(profile.labels):
            return profile._replace(declared_order=levels, is_ordered=is_sure)
    return profile


def _matched(name: Any, given: list[Any], profile: Profile) -> list[Any]:
    """Return the labels that the levels in `given` stand for.

    Levels also match by their spelling, because a command line can give only text.
    """
    by_spelling = {plain_label(label).casefold(): label for label in profile.labels}
    by_spelling |= {plain_label(label): label for label in profile.labels}

    def label_of(level: Any) -> Any:
        if isinstance(level, Hashable) and level in profile.labels:
            return level
        text = plain_label(level)
        return by_spelling.get(text, by_spelling.get(text.casefold(), text))

    uses = Counter(map(label_of, given))
    if repeated := [label for label, count in uses.items() if count > 1]:
        raise ValueError(f"the order of {name!r} lists {some_names(repeated)} twice; list it once")
    if lacking := [label for label in profile.ordered_labels() if label not in uses]:
        raise ValueError(
            f"the order of {name!r} lacks {some_names(lacking)}; list every level, or make those "
            "missing"
        )
    return list(uses)


def in_rising_order(profile: Profile) -> Profile:
    """Order labels by the numbers or times that they spell. `is_ordered` says if that is sure."""
    if profile.is_ordered or profile.kind in ("numbers", "booleans") or not profile.labels:
        return profile._replace(is_ordered=True)
    labels = profile.ordered_labels()
    check_threads_of("polars")
    texts = pl.Series(list(map(encodable, labels))).str.replace(r"^0+(\d+)$", "$1")
    readings = [values for _, values in read(texts)]
    if not readings:
        return profile
    order = np.argsort(readings[0], kind="stable")
    is_sure = all((values[order][1:] > values[order][:-1]).all() for values in readings)
    return profile._replace(declared_order=[labels[i] for i in order], is_ordered=is_sure)
