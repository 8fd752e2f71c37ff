"""How a sample was drawn, and its rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._tables.codes import Codes


@dataclass(frozen=True)
class Design:
    """A sample's clusters and strata.

    Rows are added up by *group*. A row's group is its cluster or, in a design without clusters, its
    sampling stratum.
    """

    strata: np.ndarray  # [group]: the sampling strata, which are not those of `given`
    clusters: np.ndarray  # [stratum]: the number of clusters
    has_clusters: bool
    rows: int

    def dof_of(self, group_weights: np.ndarray, rows: int) -> int:
        """Return the degrees of freedom of a subset of rows: clusters minus strata.

        As in R, only clusters and strata with rows in the subset count.
        """
        has_rows = group_weights > 0
        clusters = np.count_nonzero(has_rows) if self.has_clusters else rows
        return int(clusters - np.count_nonzero(np.bincount(self.strata[has_rows])))

    @cached_property
    def centring(self) -> np.ndarray:
        """1 / (m − 1) for a stratum of m clusters, or 0 (no centring) if m is 1."""
        return reciprocal(self.clusters - 1)

    @cached_property
    def inflation(self) -> np.ndarray:
        """m / (m − 1) for each group, or 1 for a single cluster."""
        return 1 + self.centring[self.strata]

    def by_stratum(self, of_groups: Any) -> Any:
        """Add up values [group, ...], which may be sparse."""
        if isinstance(of_groups, np.ndarray):
            return np.add.reduceat(of_groups, self._first_groups)
        return self._membership @ of_groups

    @cached_property
    def _first_groups(self) -> np.ndarray:
        return np.searchsorted(self.strata, np.arange(len(self.clusters)))

    @cached_property
    def _membership(self) -> Any:
        from scipy import sparse

        groups = np.arange(len(self.strata))
        return sparse.csr_array((np.ones(len(groups)), (self.strata, groups)))

    def summable(self, values: np.ndarray, least_units: int = 1) -> np.ndarray:
        """Round values of at most 2, so that sums over rows are exact in any order."""
        unit = 2.0 ** (self.rows.bit_length() - 52)
        return np.rint(values / unit).clip(min=least_units) * unit


@dataclass(frozen=True)
class SampledRows:
    """Arrays are [row]. The weights and their powers are rounded by `Design.summable`."""

    codes: np.ndarray  # [column, row]: from 0, with −1 for a missing value
    given: np.ndarray | None  # as the `strata` of `Codes`
    groups: np.ndarray
    weights: np.ndarray  # as shares of the largest
    squares: np.ndarray
    inflated_squares: np.ndarray
    higher_powers: np.ndarray  # [2, row]: the third and the fourth

    @classmethod
    def of(cls, codes: Codes, design: Design) -> "SampledRows":
        weights, groups = codes.weights, codes.groups
        assert weights is not None and groups is not None
        terms = weights, weights**2, weights**2 * design.inflation[groups]
        # The higher powers may round to 0. Rounding them up would make light rows look heavy.
        higher = design.summable(np.array([weights**3, weights**4]), least_units=0)
        weights, squares, inflated = map(design.summable, terms)
        return cls(codes.values, codes.strata, groups, weights, squares, inflated, higher)
