"""The order of levels, for a test that means nothing in the wrong one."""

from dataclasses import replace

import numpy as np
import polars as pl

from .profile import Profile
from .readings import read


def in_rising_order(profile: Profile) -> Profile:
    """Order labels by the numbers or times that they spell. `is_ordered` says if that is sure."""
    if profile.is_ordered or profile.kind in ("numbers", "booleans") or not profile.labels:
        return replace(profile, is_ordered=True)
    labels = profile.ordered_labels()
    texts = pl.Series(list(map(str, labels))).str.replace(r"^0+(\d+)$", "$1")
    readings = [values for _, values in read(texts)]
    if not readings:
        return profile
    order = np.argsort(readings[0], kind="stable")
    is_sure = all((values[order][1:] > values[order][:-1]).all() for values in readings)
    return replace(profile, declared_order=[labels[i] for i in order], is_ordered=is_sure)
