"""The covariance C of a table's weighted cell totals, as the design estimates it.

With t the totals of a cluster and s their sum over a stratum of m clusters,

    C = Σ over clusters of m / (m − 1) t t′  −  Σ over strata of s s′ / (m − 1).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ctgpu._surveys.sums import CellSums, Design

# For tables of at most this many cells, C is a dense matrix, and tables of one shape are tested
# together.
MOST_DENSE_CELLS = 256


class Covariance(Protocol):
    """The covariances of several tables of one shape."""

    def diagonal(self) -> np.ndarray:
        """The diagonal of C [table, cell]."""

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """C V, for V [table, cell, vector]."""

    def squared_form(self, d: np.ndarray) -> np.ndarray:
        """Σ dᵢ dⱼ Cᵢⱼ² [table], for d [table, cell]."""


def written_out(sums: CellSums, design: Design) -> np.ndarray:
    """C [cell, cell], for a table without strata."""
    return _between_clusters(sums.weights, np.diag(sums.inflated_squares), design)


def covariance_of(
    sums: CellSums, design: Design, values: Iterable[tuple[slice, np.ndarray]]
) -> np.ndarray:
    """Return the covariance of the weighted totals of some values [cell, value].

    `values` yields a run of cells at a time, with the values of those cells.
    """
    by_group: Any = 0
    of_rows: Any = 0
    for run, of_run in values:
        by_group += sums.weights[:, run] @ of_run
        if not design.has_clusters:
            of_rows += outer_products(of_run, sums.inflated_squares[run])
    return _between_clusters(by_group, of_rows, design)


def _between_clusters(by_group: Any, of_rows: np.ndarray, design: Design) -> np.ndarray:
    """Compute C. If each row is a cluster, `of_rows` supplies the formula's first sum."""
    of_clusters = outer_products(by_group, design.inflation) if design.has_clusters else of_rows
    return of_clusters - outer_products(design.by_stratum(by_group), design.centring)


def outer_products(vectors: Any, factors: np.ndarray) -> np.ndarray:
    """Σ f v v′, for dense or sparse vectors [term, entry]."""
    products = (vectors.T * factors) @ vectors
    return products if isinstance(products, np.ndarray) else products.toarray()


@dataclass(frozen=True)
class DenseCovariance:
    matrices: np.ndarray  # [table, cell, cell]

    def diagonal(self) -> np.ndarray:
        return self.matrices.diagonal(axis1=1, axis2=2)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.matrices @ vectors

    def squared_form(self, d: np.ndarray) -> np.ndarray:
        return (d[:, None] @ self.matrices**2 @ d[..., None])[:, 0, 0]


@dataclass(frozen=True)
class SparseCovariance:
    """C for one large table, stored as E + F′ diag(g) F. Neither part is ever as large as C.

    E adds up the terms of C that touch few cells. F has a row for each remaining term.
    """

    few: Any  # E, sparse [cell, cell]
    vectors: Any  # F, sparse [term, cell]
    factors: np.ndarray  # g [term]

    @classmethod
    def of(cls, sums: CellSums, design: Design) -> "SparseCovariance":
        from scipy import sparse

        groups = sparse.csr_array(sums.weights)
        vectors, factors = design.by_stratum(groups), -design.centring
        if design.has_clusters:
            vectors = sparse.vstack([vectors, groups], "csr")
            factors = np.append(factors, design.inflation)
        touches_few = np.diff(vectors.indptr) ** 2 <= vectors.shape[1]
        small = vectors[touches_few]
        few = (small * factors[touches_few, None]).T @ small
        few += sparse.diags_array(sums.inflated_squares)
        return cls(few, vectors[~touches_few], factors[~touches_few])

    def diagonal(self) -> np.ndarray:
        return (self.few.diagonal() + self.vectors.power(2).T @ self.factors)[None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        projected = self.factors[:, None] * (self.vectors @ vectors[0])
        return (self.few @ vectors[0] + self.vectors.T @ projected)[None]

    def squared_form(self, d: np.ndarray) -> np.ndarray:
        scaled = self.vectors * d
        within_few = d[0] @ (self.few.power(2) @ d[0])
        across = self.factors @ ((scaled @ self.few) * scaled).sum(axis=1)
        within_others = self.factors @ ((scaled @ self.vectors.T).power(2) @ self.factors)
        return np.array([within_few + 2 * across + within_others])
