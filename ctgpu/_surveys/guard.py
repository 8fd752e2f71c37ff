"""The covariance that a table's departures would have if its two variables were independent.

With a = 1ₓ − r and b = 1ᵧ − c for a row, the departures are Σ w a b′. Their covariance has a part
from each row with itself and, with clusters, a part from distinct rows of one cluster. Each part is
the product of a matrix for x and one for y, so no empty cell can make it small.

With M and G as in `PairsOfRows`, single rows give Sₓ ⊗ Sᵧ / ‖M‖², where Sₓ = Σ w² a a′. Rows of one
cluster add γ Uₓ ⊗ Uᵧ. Here β = ‖GM‖² / ‖M‖², γ = ‖GMG′‖² − β‖GM‖², and Uₓ is (Σ t t′ − βSₓ) / γ
without its negative eigenvalues, where t is Σ w a over a cluster.
"""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.covariance import Traces
from ctgpu._surveys.sums import CellSums, Design, shares_within

# If this many rows are expected to have a level, the chance that none has it is below 1 in 100.
_MISSED_BY_CHANCE = 5
_LOST_IN_ROUNDING = 1e-9
# The concentration of a stratum with under seven clusters of equal weight.
_FEW_CLUSTERS = 0.15


class Guard(NamedTuple):
    """The covariance is the sum over its parts of x ⊗ y. Arrays are [table, part, level, level]."""

    x: np.ndarray
    y: np.ndarray

    def traces(self, x_form: np.ndarray, y_form: np.ndarray) -> Traces:
        """Return the traces of the Kronecker product of two forms [table, level, level]."""
        x, y = x_form[:, None] @ self.x, y_form[:, None] @ self.y
        first = (np.einsum("tpii->tp", x) * np.einsum("tpii->tp", y)).sum(axis=1)
        if x.shape[1] <= x.shape[2] * y.shape[2]:
            by_parts = (_flat(side) @ _flat(side.mT).mT for side in (x, y))
            return Traces(first, np.multiply(*by_parts).sum(axis=(1, 2)))
        # With many parts, it is cheaper to add them up first.
        summed, turned = _flat(x).mT @ _flat(y), _flat(x.mT).mT @ _flat(y.mT)
        return Traces(first, (summed * turned).sum(axis=(1, 2)))

    def spectrum(self, x_form: np.ndarray, y_form: np.ndarray) -> np.ndarray:
        """Return the eigenvalues [table, term] of that product, up to a factor.

        They are exact if the covariance has one part. Several parts are merged side by side.
        """
        forms, parts, sides = (x_form, y_form), (self.x, self.y), []
        sizes = [np.einsum("tij,tpij->tp", *side) for side in zip(forms, parts, strict=True)]
        for form, own, other_size in zip(forms, parts, sizes[::-1], strict=True):
            values, vectors = np.linalg.eigh(np.nan_to_num(_scaled(own, other_size).sum(axis=1)))
            root = vectors * np.sqrt(values.clip(min=0))[:, None]
            sides.append(np.linalg.eigvalsh(np.nan_to_num(root.mT @ form @ root)).clip(min=0))
        return (sides[0][:, :, None] * sides[1][:, None]).reshape(len(self.x), -1)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of the sum of the departures, weighted by `weights` [table, x, y]."""
        return ((self.x @ weights[:, None] @ self.y) * weights[:, None]).sum(axis=(1, 2, 3))


class SideSums(NamedTuple):
    """Sums for one variable of a pair.

    The first three arrays are [stratum, level], and the last two are [level, level].
    """

    weights: np.ndarray
    rows: np.ndarray
    squares: np.ndarray  # of the rows' weights
    of_clusters: np.ndarray  # Σ t t′, where t is Σ w a over a cluster
    of_sampling_strata: np.ndarray  # the same over the strata of the design


class PairsOfRows(NamedTuple):
    """Sums over pairs of rows, which turn `SideSums` into covariances.

    The departures are x′My, where M = diag(w) − ww′/Σw within each stratum. G adds up clusters.
    """

    same_row: np.ndarray  # [stratum]: ‖M‖², which is about Σw²
    fourth_powers: np.ndarray  # [stratum]
    # [stratum]: Σ of its clusters' squared shares, or 0 if it has one cluster
    concentration: np.ndarray
    row_and_cluster: Any  # ‖GM‖²
    same_cluster: Any  # ‖GMG′‖²
    across_clusters: Any  # the same for rows in different clusters of one sampling stratum

    def have_few_clusters_within(self) -> Any:
        """Whether several strata each hold just a few clusters.

        Centring within such strata hides much of the clusters' variance from their totals.
        """
        has_strata = np.count_nonzero(self.same_row, axis=-1) > 1
        return has_strata & (
            (self.same_row * (self.concentration - _FEW_CLUSTERS)).sum(axis=-1) > 0
        )


def side_sums(sums: CellSums, design: Design) -> list[SideSums]:
    """Return the `SideSums` of x and of y."""
    cells, sides = sums.cells, []
    margins = map(cells.margins, (sums.totals, sums.rows, sums.squares))
    for has_level, weights, rows, squares in zip(cells.indicators, *margins, strict=True):
        by_group = sums.weights @ (has_level - shares_within(weights)[cells.stratum])
        by_stratum = design.by_stratum(by_group)
        products = by_group.T @ by_group, by_stratum.T @ by_stratum
        sides.append(SideSums(weights, rows, squares, *products))
    return sides


def pairs_of_rows(sums: CellSums, design: Design) -> PairsOfRows:
    weights, squares = sums.group_weights, sums.group_squares
    cubes, fourth_powers = sums.higher_powers
    per_total, total_squares = reciprocal(weights.sum(axis=0)), squares.sum(axis=0)
    same_row = total_squares - 2 * cubes * per_total + (total_squares * per_total) ** 2
    same_row *= same_row > _LOST_IN_ROUNDING * total_squares
    if not design.has_clusters:
        return PairsOfRows(same_row, fourth_powers, np.zeros(len(same_row)), 0, 0, 0)
    shares, of_cluster = weights * per_total, weights.sum(axis=1)
    concentration = (shares * shares).sum(axis=0)
    row_and_cluster = total_squares @ (1 + concentration)
    row_and_cluster -= 2 * (squares * shares).sum()
    with_itself = of_cluster @ of_cluster
    same_cluster = with_itself - 2 * of_cluster @ (weights * shares).sum(axis=1)
    same_cluster += _squared_norm_of_product(weights * np.sqrt(per_total))
    across_clusters = np.square(design.by_stratum(of_cluster)).sum() - with_itself
    # A cluster that outweighs the rest of its stratum must not pass for that stratum's effect.
    across_clusters = max(across_clusters, with_itself / 2) * same_cluster * reciprocal(with_itself)
    concentration *= concentration < 1 - _LOST_IN_ROUNDING
    return PairsOfRows(
        same_row, fourth_powers, concentration, row_and_cluster, same_cluster, across_clusters
    )


def guard_of(x: SideSums, y: SideSums, pairs: PairsOfRows) -> Guard:
    """Build the guard for several tables. Every array starts with an axis of tables."""
    all_squares = x.squares.sum(axis=(1, 2))
    # The squared weight of a typical heavy row, shared out among the strata.
    heavy_square = pairs.fourth_powers * reciprocal(all_squares)[:, None]
    from_rows = pairs.row_and_cluster * reciprocal(pairs.same_row.sum(axis=1))
    clustermates = pairs.same_cluster - from_rows * pairs.row_and_cluster
    # Where every cluster has one row, only rounding is left.
    clustermates *= clustermates > _LOST_IN_ROUNDING * all_squares
    by_rows, within, between = [], [], []
    for side in (x, y):
        same_row = _centred(side.squares, side.weights)
        by_rows.append(same_row + _one_more_heavy_row(side, heavy_square))
        likeness = side.of_clusters - _scaled(same_row.sum(axis=1), from_rows)
        of_strata = side.of_sampling_strata - side.of_clusters
        between.append(_nonnegative(_scaled(of_strata, reciprocal(pairs.across_clusters))))
        within.append(_nonnegative(_scaled(likeness, reciprocal(clustermates)) - between[-1]))
    # All sampling strata are in the sample, so the product of their effects does not vary.
    x_parts = _scaled(np.stack([within[0], between[0]], axis=1), clustermates[:, None])
    y_parts = np.stack([within[1] + between[1], within[1]], axis=1)
    x_rows = _scaled(by_rows[0], reciprocal(pairs.same_row + heavy_square))
    return Guard(np.hstack([x_rows, x_parts]), np.hstack([by_rows[1], y_parts]))


def _one_more_heavy_row(side: SideSums, heavy_square: np.ndarray) -> np.ndarray:
    """Return the covariance that one more heavy row would add.

    A rare level may by chance have none of the heavy rows, so each level gets a share of an extra
    heavy row. That share is at least the level's share of the weight. It rises to the level's share
    of the rows if heavy rows are so few that they could all have missed the level.
    """
    per_heavy_row = heavy_square.sum(axis=1) * reciprocal(side.squares.sum(axis=(1, 2)))
    hidden = np.minimum(shares_within(side.rows), _MISSED_BY_CHANCE * per_heavy_row[:, None, None])
    chances = np.maximum(shares_within(side.weights), hidden)
    return _scaled(_centred(chances, side.weights), heavy_square)


def _centred(factors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ f a a′ over the levels, for arrays [..., level]."""
    centring = np.eye(weights.shape[-1]) - shares_within(weights)[..., None]
    return (centring * factors[..., None, :]) @ centring.mT


def _nonnegative(matrices: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of symmetric matrices to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(min=0)[:, None]) @ vectors.mT


def _scaled(matrices: np.ndarray, factors: Any) -> np.ndarray:
    return matrices * factors[..., None, None]


def _flat(parts: np.ndarray) -> np.ndarray:
    return parts.reshape(*parts.shape[:2], -1)


def _squared_norm_of_product(matrix: Any) -> float:
    """‖A A′‖², for a dense or sparse A."""
    product = matrix @ matrix.T if matrix.shape[0] < matrix.shape[1] else matrix.T @ matrix
    return float((product * product).sum())
