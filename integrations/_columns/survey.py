"""The columns that say how a sample was drawn."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import polars as pl

from ctgpu._support.checks import check_choice

SINGLE_CLUSTER = ("refuse", "centre")


@dataclass(frozen=True)
class Survey:
    """The columns that say how a sample was drawn, for `survey=`. Each is optional.

    The p-values that allow for them are approximate, unlike ctgpu's others.

    Args:
        weights: Sampling weights, on any scale. A weight of 0 leaves its row out.
        clusters: The first-stage clusters, such as schools, households or patients. They are
            numbered within strata. Without them, each row is a cluster.
        strata: The sampling strata, each with at least two clusters.
        subset: A yes/no column. Only the "yes" rows are analysed, within the whole design.
        single_cluster: For a stratum with just one cluster: "refuse", or "centre" to take that
            cluster's deviation from the grand mean, as R's `survey.lonely.psu="adjust"` does.

    >>> Survey(weights="weight", clusters="school").clusters
    'school'
    """

    weights: Any = None
    clusters: Any = None
    strata: Any = None
    subset: Any = None
    single_cluster: str = "refuse"

    def __post_init__(self) -> None:
        check_choice("single_cluster", self.single_cluster, SINGLE_CLUSTER)
        for part, name in columns_of(self).items():
            if isinstance(name, pl.Expr) or not isinstance(name, Hashable):
                fix = {"clusters": ". Of several stages of clusters, name the first"}
                fix["subset"] = ". Add a condition to the frame as a yes/no column"
                raise TypeError(
                    f"{part} of a Survey must name one column, got {type(name).__name__}; pass "
                    f"its name{fix.get(part, '')}"
                )


def columns_of(survey: Survey) -> dict[str, Any]:
    """Return the names of the survey's columns, by the role that each column plays."""
    parts = {part: getattr(survey, part) for part in ("weights", "clusters", "strata", "subset")}
    return {part: name for part, name in parts.items() if name is not None}
