"""How a sample was drawn, and its rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctgpu._tables.codes import Codes


@dataclass(frozen=True)
class Design:
    """Rows are added up by *group*: their cluster or, if each row is its own, their stratum."""

    strata: np.ndarray  # [group]
    clusters: np.ndarray  # [stratum]: how many it has, which is at least 2
    has_clusters: bool
    rows: int

    def dof_of(self, group_weights: np.ndarray, rows: int) -> int:
        """Clusters less strata, among those that have any of some rows, as R counts a subset."""
        has_rows = group_weights > 0
        clusters = np.count_nonzero(has_rows) if self.has_clusters else rows
        return int(clusters - np.count_nonzero(np.bincount(self.strata[has_rows])))

    @cached_property
    def inflation(self) -> np.ndarray:
        """m / (m − 1) for each group, where its stratum has m clusters."""
        return (self.clusters / (self.clusters - 1))[self.strata]

    @cached_property
    def membership(self) -> Any:
        """A sparse matrix [stratum, group] that adds up groups."""
        from scipy import sparse

        groups = np.arange(len(self.strata))
        return sparse.csr_array((np.ones(len(groups)), (self.strata, groups)))

    def summable(self, values: np.ndarray, least_units: int = 1) -> np.ndarray:
        """Round values of at most 2 so that sums over rows are exact, and so alike in any order."""
        unit = 2.0 ** (self.rows.bit_length() - 52)
        return np.rint(values / unit).clip(min=least_units) * unit


@dataclass(frozen=True)
class SampledRows:
    """Arrays are [row], and the last four are `Design.summable`."""

    codes: np.ndarray  # [column, row]: from 0, with −1 for a missing value
    groups: np.ndarray
    weights: np.ndarray  # as shares of the largest
    squares: np.ndarray
    inflated_squares: np.ndarray
    fourth_powers: np.ndarray

    @classmethod
    def of(cls, codes: Codes, design: Design) -> "SampledRows":
        weights, groups = codes.weights, codes.groups
        assert weights is not None and groups is not None
        terms = weights, weights**2, weights**2 * design.inflation[groups]
        # Rounded up, the fourth powers of light rows would make them pass for heavy ones.
        fourth_powers = design.summable(weights**4, least_units=0)
        weights, squares, inflated_squares = map(design.summable, terms)
        return cls(codes.values, groups, weights, squares, inflated_squares, fourth_powers)
