"""The covariance C of a table's weighted cell totals, as the design estimates it.

With t the totals of a cluster and s their sum over a stratum of m clusters,

    C = Σ over clusters of m / (m − 1) t t′  −  Σ over strata of s s′ / (m − 1).
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ctgpu._surveys.design import Design
from ctgpu._surveys.sums import CellSums

# Up to so many cells, C is written out, and tables of one shape are taken together.
MOST_DENSE_CELLS = 256


class Covariance(Protocol):
    """Of several tables of one shape."""

    def diagonal(self) -> np.ndarray:
        """[table, cell]"""

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """C V, for V [table, cell, vector]."""

    def squared_form(self, d: np.ndarray) -> np.ndarray:
        """Σ dᵢ dⱼ Cᵢⱼ² [table], for d [table, cell]."""

    def plus_diagonal(self, d: np.ndarray) -> "Covariance": ...


def written_out(sums: CellSums, design: Design) -> np.ndarray:
    """C [cell, cell]."""
    by_strata = outer_products(design.membership @ sums.weights, 1 / (design.clusters - 1))
    if design.has_clusters:
        return outer_products(sums.weights, design.inflation) - by_strata
    return np.diag(sums.inflated_squares) - by_strata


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

    def plus_diagonal(self, d: np.ndarray) -> "DenseCovariance":
        return DenseCovariance(self.matrices + d[..., None] * np.eye(d.shape[1]))


@dataclass(frozen=True)
class SparseCovariance:
    """For one large table, as E + F′ diag(g) F. Neither part is ever as large as C.

    E has the terms that touch few cells, and F has a row for each of the others.
    """

    few: Any  # E, sparse [cell, cell]
    vectors: Any  # F, sparse [term, cell]
    factors: np.ndarray  # g [term]

    @classmethod
    def of(cls, sums: CellSums, design: Design) -> "SparseCovariance":
        from scipy import sparse

        groups = sparse.csr_array(sums.weights)
        vectors, factors = design.membership @ groups, -1 / (design.clusters - 1)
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

    def plus_diagonal(self, d: np.ndarray) -> "SparseCovariance":
        from scipy import sparse

        return replace(self, few=self.few + sparse.diags_array(d[0]))
