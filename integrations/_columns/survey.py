"""The columns that say how a sample was drawn."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import polars as pl


@dataclass(frozen=True)
class Survey:
    """The columns that say how a sample was drawn, for `survey=`. Each is optional.

    The p-values that allow for them are approximate, unlike ctgpu's others.

    Args:
        weights: Sampling weights, on any scale. A weight of 0 leaves its row out.
        clusters: The first-stage clusters, such as schools, households or patients. They are
            numbered within strata. Without them, each row is its own.
        strata: The sampling strata, each with at least two clusters.

    >>> Survey(weights="weight", clusters="school")
    Survey(weights='weight', clusters='school', strata=None)
    """

    weights: Any = None
    clusters: Any = None
    strata: Any = None

    def __post_init__(self) -> None:
        for part, name in vars(self).items():
            if isinstance(name, pl.Expr) or not isinstance(name, Hashable):
                raise TypeError(
                    f"{part} of a Survey must name one column, got {type(name).__name__}; pass "
                    "its name. Of several stages of clusters, name the first"
                )
