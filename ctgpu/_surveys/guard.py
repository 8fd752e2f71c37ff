"""The covariance that a table's departures would have if its two variables were independent.

With a = 1ₓ − r and b = 1ᵧ − c for a row, the departures are Σ w a b′. Their covariance has a part
from each row with itself and, with clusters, a part from distinct rows of one cluster. Each part is
the product of a matrix for x and one for y, so no empty cell can make it small.
"""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.covariance import outer_products
from ctgpu._surveys.forms import Traces
from ctgpu._surveys.sums import CellSums

# A level that this many rows are expected to have is missed by them all less than once in 100.
_MISSED_BY_CHANCE = 5


class Guard(NamedTuple):
    """The covariance is the sum over its parts of x ⊗ y. Arrays are [..., part, level, level]."""

    x: np.ndarray
    y: np.ndarray

    def traces(self, x_weights: np.ndarray, y_weights: np.ndarray) -> Traces:
        """For a statistic that weighs a cell by the product of these weights [table, level]."""
        x, y = x_weights[:, None, :, None] * self.x, y_weights[:, None, :, None] * self.y
        first = (np.einsum("tpii->tp", x) * np.einsum("tpii->tp", y)).sum(axis=1)
        products = (np.einsum("tpij,tqji->tpq", side, side) for side in (x, y))
        return Traces(first, np.multiply(*products).sum(axis=(1, 2)))


class SideSums(NamedTuple):
    """For one variable of a pair. Arrays are [..., level], or else [..., level, level]."""

    weights: np.ndarray
    rows: np.ndarray
    squares: np.ndarray  # of the rows' weights
    heavy_square: np.ndarray  # [...]: Σw⁴ / Σw², the squared weight of a typical heavy row
    cluster_products: np.ndarray  # Σ t t′ over clusters, where t are a cluster's `weights`


def side_sums(
    sums: CellSums, margins: list[Any], group_weights: np.ndarray, has_clusters: bool
) -> list[SideSums]:
    """Return those of x and of y, from their weights [group, level]."""
    # A large cluster draws the shares towards its own, which hides as much of its variance.
    others = 1 - group_weights * reciprocal(group_weights.sum())
    factors = reciprocal(others) * has_clusters
    heavy_square, sides = sums.fourth_powers * reciprocal(sums.squares.sum()), []
    for axis, by_group in enumerate(margins):
        rows, squares = np.reshape([sums.rows, sums.squares], (2, *sums.shape)).sum(axis=2 - axis)
        weights = np.ones(len(group_weights)) @ by_group
        sides.append(
            SideSums(weights, rows, squares, heavy_square, outer_products(by_group, factors))
        )
    return sides


def guard_of(x: SideSums, y: SideSums, squared_cluster_weights: np.ndarray) -> Guard:
    """For several tables. `squared_cluster_weights` [table] is 0 without clusters."""
    same_row = x.squares.sum(axis=1)
    same_cluster = squared_cluster_weights - same_row
    # Where every cluster has one row, only rounding is left.
    same_cluster[same_cluster < 1e-9 * same_row] = 0
    per_pair_of_rows = reciprocal(np.column_stack([same_row + x.heavy_square, same_cluster]))
    return Guard(_parts(x) * per_pair_of_rows[..., None, None], _parts(y))


def _parts(side: SideSums) -> np.ndarray:
    """Return Σ wᵢ wⱼ aᵢ aⱼ′ [table, part, level, level] over i = j, and over clustermates."""
    shares = side.weights * reciprocal(side.weights.sum(axis=1, keepdims=True))
    identity = np.eye(shares.shape[1])
    centring = identity - shares[..., None]
    same_row = centring @ (side.squares[..., None] * identity) @ centring.mT
    values, vectors = np.linalg.eigh(centring @ side.cluster_products @ centring.mT - same_row)
    same_cluster = (vectors * values.clip(min=0)[:, None]) @ vectors.mT
    # A rare level may by chance have none of the heavy rows, so each gets its share of one more.
    chances = np.maximum(shares, _share_that_heavy_rows_could_hide(side))
    one_more = centring @ (chances[..., None] * identity) @ centring.mT
    return np.stack([same_row + one_more * side.heavy_square[:, None, None], same_cluster], axis=1)


def _share_that_heavy_rows_could_hide(side: SideSums) -> np.ndarray:
    """A level's share of the rows, if so few rows are heavy that they could all have missed it."""
    per_heavy_row = side.heavy_square * reciprocal(side.squares.sum(axis=1))
    of_rows = side.rows * reciprocal(side.rows.sum(axis=1, keepdims=True))
    return np.minimum(of_rows, _MISSED_BY_CHANCE * per_heavy_row[:, None])
