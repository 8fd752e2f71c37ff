"""The covariance C of a table's weighted cell totals by the design, and its quadratic forms.

With t the totals of a cluster and s their sum over a stratum of m clusters,

    C = Σ over clusters of m / (m − 1) t t′  −  Σ over strata of s s′ / (m − 1).

Near independence, a statistic is a quadratic form e′Me, where e is the error of the shares. If e
has covariance C, the statistic has mean tr(MC) and variance 2 tr(MCMC). Each M is diagonal plus low
rank, so that neither trace needs a product of two matrices [cell, cell].
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.sums import CellSums, Design

# For tables of at most this many cells, C is a dense matrix, and tables of one shape are tested
# together.
MOST_DENSE_CELLS = 256
# A trace below this share of its largest part is only rounding.
_LOST_IN_ROUNDING = 1e-10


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


class Traces(NamedTuple):
    """Arrays are [table]."""

    first: np.ndarray  # tr(MC), or NaN if the form does not vary
    second: np.ndarray  # tr(MCMC)


class Form(NamedTuple):
    """The symmetric matrix M = diag(d) + L R′, for each of several tables."""

    diagonal: np.ndarray  # [table, cell]
    left: np.ndarray  # [table, cell, rank]
    right: np.ndarray

    @classmethod
    def weighing(cls, diagonal: np.ndarray) -> "Form":
        return cls(diagonal, *np.zeros((2, *diagonal.shape, 0)))

    @classmethod
    def scoring(cls, scores: np.ndarray) -> "Form":
        """The sum of the squares of sums with these scores [table, cell, sum]."""
        return cls(np.zeros(scores.shape[:2]), scores, scores)

    @classmethod
    def scoring_cells(cls, of_rows: np.ndarray, of_columns: np.ndarray) -> "Form":
        """Like `scoring`, with each product of a row's and a column's score."""
        return cls.scoring(_kronecker(of_rows, of_columns))

    def written_out(self) -> np.ndarray:
        return self.diagonal[..., None] * np.eye(self.diagonal.shape[1]) + self.left @ self.right.mT

    def scaled(self, factors: np.ndarray) -> "Form":
        """F M F, for the diagonal F [table, cell]."""
        column = factors[..., None]
        return Form(self.diagonal * factors**2, self.left * column, self.right * column)

    def centred(self, shares: np.ndarray) -> "Form":
        """(I − 1p′) M (I − p1′), which allows for the shares p adding up to 1."""
        p = shares[..., None]
        image = self.diagonal[..., None] * p + self.left @ (self.right.mT @ p)
        ones, shift = np.ones_like(p), (p.mT @ image) / 2 - image
        return Form(
            self.diagonal, _beside(self.left, ones, shift), _beside(self.right, shift, ones)
        )

    def kronecker(self, other: "Form") -> "Form":
        """Return the form on cells, from this form on rows and `other` on columns."""
        own_identity, other_identity = (
            np.eye(one.diagonal.shape[1])[None] for one in (self, other)
        )
        own_diagonal = self.diagonal[..., None] * own_identity
        return Form(
            _kronecker(self.diagonal[..., None], other.diagonal[..., None])[..., 0],
            _beside(
                _kronecker(self.left, other.written_out()), _kronecker(own_diagonal, other.left)
            ),
            _beside(_kronecker(self.right, other_identity), _kronecker(own_identity, other.right)),
        )

    def traces(self, covariance: Covariance) -> Traces:
        c_left, c_right = covariance.times(self.left), covariance.times(self.right)
        core, of_diagonal = self.right.mT @ c_left, (self.diagonal * covariance.diagonal()).sum(1)
        first = of_diagonal + core.trace(axis1=1, axis2=2)
        second = (
            (covariance.squared_form(self.diagonal) if self.diagonal.any() else 0)
            + 2 * (self.diagonal * (c_left * c_right).sum(axis=2)).sum(axis=1)
            + (core * core.mT).sum(axis=(1, 2))
        )
        return Traces(np.where(first > _LOST_IN_ROUNDING * abs(of_diagonal), first, np.nan), second)


def rao_scott_form(shares: np.ndarray) -> Form:
    """The form of Pearson's χ² as Rao and Scott take it, from the observed shares [table, x, y].

    It is diag(1/p), less its part along the main effects X. As in R, an empty cell gets no weight,
    which leaves only the main effects that are 0 in every empty cell.
    """
    count, height, width = shares.shape
    p = shares.reshape(count, -1)
    effects = np.hstack([np.eye(height).repeat(width, axis=0), np.tile(np.eye(width), (height, 1))])
    has_levels = shares.any(axis=2, keepdims=True) & shares.any(axis=1, keepdims=True)
    is_empty = has_levels.reshape(count, -1) & (p == 0)
    in_empty = effects.T @ (is_empty[..., None] * effects)
    allowed = np.eye(height + width) - np.linalg.pinv(in_empty, 1e-9, hermitian=True) @ in_empty
    kept = (p > 0)[..., None] * (effects @ allowed)
    inverse = np.linalg.pinv(kept.mT @ (p[..., None] * kept), 1e-13, hermitian=True)
    return Form(reciprocal(p), -kept @ inverse, kept).centred(p)


def _beside(*matrices: np.ndarray) -> np.ndarray:
    return np.concatenate(matrices, axis=2)


def _kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    products = a[:, :, None, :, None] * b[:, None, :, None, :]
    return products.reshape(len(products), a.shape[1] * b.shape[1], a.shape[2] * b.shape[2])
