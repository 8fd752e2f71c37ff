"""The statistics that pool departures over strata: `cmh`, `trend`, `cumulative` and `rank`.

Each is the squared length of a linear map of o − e, with o and e added up over the strata.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ctgpu._statistics.contrasts import SideContrasts, midranks
from ctgpu._statistics.formulas import Statistic
from ctgpu._statistics.view import HostView
from ctgpu._support.keys import group_by, ranges
from ctgpu._tables.tables import Tables, shape_keys

MAX_CMH_DOF = 2500
# A direction with less than this share of the largest variance is taken to have no variance, since
# so little comes only from rounding.
_RANK_TOLERANCE = 1e-12
_VALUES_AT_ONCE = 2**21
# This tolerance is far above the rounding error of an eigendecomposition.
TIE_TOLERANCE = 1e-10


def pooled_sizes(strata: Tables) -> np.ndarray:
    return strata.pooled_shapes[:, 0] * strata.pooled_shapes[:, 1]


def pooled_places(strata: Tables) -> np.ndarray:
    """For each cell of the partial tables, its index among the cells of all pooled tables."""
    sizes = pooled_sizes(strata)
    return (sizes.cumsum() - sizes)[strata.owners].repeat(strata.partials.sizes) + strata.places


def departures(strata: Tables) -> np.ndarray:
    """Return o − e for the cells of all pooled tables."""
    partials, deviations = strata.partials, np.zeros(len(strata.places))
    for ids, counts in partials.blocks():
        block_deviations = HostView(counts).cells.deviation.transpose(2, 0, 1)
        deviations[ranges(partials.offsets[ids], partials.sizes[ids])] = block_deviations.ravel()
    return np.bincount(pooled_places(strata), deviations, pooled_sizes(strata).sum())


def pooled_expectations(strata: Tables) -> np.ndarray:
    """Return e for the cells of all pooled tables."""
    counts = np.bincount(pooled_places(strata), strata.partials.counts, pooled_sizes(strata).sum())
    return counts - departures(strata)


class _ByCell(NamedTuple):
    weights: np.ndarray  # [degree of freedom, pooled cell]
    divisor: float = 1

    @property
    def cells(self) -> int:
        return int(self.weights.shape[1])

    @property
    def dof(self) -> int:
        return len(self.weights)

    def applied(self, departures: np.ndarray) -> np.ndarray:
        """From [pooled cell, ...] to [i, j, ...], whose squares add up to the score."""
        return np.asarray(self.weights @ departures)[:, None]

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return [pooled cell, i] and [pooled cell, j], whose product is a cell's weight."""
        return self.weights.T, np.ones((self.cells, 1))


class _BySide(NamedTuple):
    """Like `_ByCell`, with a weight that is the product of a row's and a column's."""

    rows: SideContrasts
    columns: SideContrasts
    divisor: float  # from the score to the statistic
    dof: int

    @property
    def cells(self) -> int:
        return len(self.rows.scores) * len(self.columns.scores)

    def applied(self, departures: np.ndarray) -> np.ndarray:
        tables = departures.reshape(len(self.rows.scores), -1, *departures.shape[1:])
        return self.columns.applied(self.rows.applied(tables).swapaxes(0, 1)).swapaxes(0, 1)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (side.applied(np.eye(len(side.scores))).T for side in self[:2])
        return rows.repeat(len(columns), axis=0), np.tile(columns, (len(rows), 1))


Pooling: TypeAlias = _ByCell | _BySide


def poolings_of(tables: Tables, statistic: Statistic) -> list[Pooling]:
    """Return how the statistic pools the departures of each table."""
    if (rule := statistic.contrasts) is None:
        return list(map(_ByCell, _weights_by_cell(tables, statistic.name)))
    poolings: list[Pooling] = []
    dof = statistic.degrees_of_freedom(tables.pooled_shapes, tables.ordered_sides)
    for table, totals in enumerate(tables.level_totals()):
        if not tables.n_partials[table]:
            poolings.append(_ByCell(np.zeros((0, tables.pooled_shapes[table].prod()))))
            continue
        rows, columns = map(SideContrasts.of, totals, tables.ordered_sides[table], [rule] * 2)
        n = float(tables.totals[table])
        divisor = (rows.divisor * columns.divisor).item() * n * n / (n - (rule is midranks))
        poolings.append(_BySide(rows, columns, divisor, int(dof[table])))
    return poolings


def _weights_by_cell(strata: Tables, test: str) -> list[np.ndarray]:
    """Return weights [degree of freedom, pooled cell] for each table."""
    by_table = [np.zeros((0, size)) for size in pooled_sizes(strata).tolist()]
    ids = np.flatnonzero(strata.n_partials)
    for alike in group_by(shape_keys(strata.pooled_shapes[ids])):
        height, width = strata.pooled_shapes[ids[alike[0]]].tolist()
        dof = (height - 1) * (width - 1) if test == "cmh" else 1
        if dof > MAX_CMH_DOF:
            raise ValueError(
                f"cmh takes up to {MAX_CMH_DOF:,} degrees of freedom with strata, and a "
                f"{height}×{width} table has {dof:,}; merge rare levels, or use another test"
            )
        loads = dof**2 + strata.n_partials[ids[alike]] * (height**2 + width**2)
        for run in group_by(loads.cumsum() // _VALUES_AT_ONCE):
            run_ids = ids[alike[run]]
            weigh = _cmh if test == "cmh" else _trend
            for table, weights in zip(run_ids, weigh(strata.take(run_ids)), strict=True):
                by_table[table] = weights
    return by_table


def _margins(strata: Tables) -> list[np.ndarray]:
    """Row and column totals [partial, level], by the levels of the pooled tables.

    The pooled tables must all have the same shape.
    """
    count, shape = len(strata.partials), strata.pooled_shapes[0].tolist()
    partials = np.arange(count).repeat(strata.partials.sizes)
    return [
        np.bincount(partials * size + levels, strata.partials.counts, count * size).reshape(
            count, size
        )
        for levels, size in zip(np.divmod(strata.places, shape[1]), shape, strict=True)
    ]


def _trend(strata: Tables) -> list[np.ndarray]:
    n, scores = strata.partials.totals, [np.arange(size) for size in strata.pooled_shapes[0]]
    variances = 1 / (n - 1)
    for totals, score in zip(_margins(strata), scores, strict=True):
        means = (totals * score).sum(axis=1) / n
        variances = variances * (totals * (score - means[:, None]) ** 2).sum(axis=1)
    return list(np.outer(*scores).ravel() / np.sqrt(strata.reduce(variances))[:, None, None])


def _cmh(strata: Tables) -> list[np.ndarray]:
    """Return weights that whiten the departures.

    The last row and column get no weight, because they follow from the other cells.
    """
    n, (height, width) = strata.partials.totals.astype(float)[:, None], strata.pooled_shapes[0] - 1

    def covariances(totals: np.ndarray) -> np.ndarray:
        products = -totals[:, :, None] * totals[:, None]
        np.einsum("pii->pi", products)[:] = totals * (n - totals)
        return products.reshape(len(totals), -1) / (n * np.sqrt(n - 1))

    rows, columns = (covariances(totals[:, :-1]) for totals in _margins(strata))
    spans = map(slice, strata.firsts[:-1].tolist(), strata.firsts[1:].tolist())
    matrices = np.array([rows[span].T @ columns[span] for span in spans])
    matrices = matrices.reshape(-1, height, height, width, width).swapaxes(2, 3)
    matrices = matrices.reshape(len(strata), height * width, -1)
    # Scale all cells to a variance of 1, so that a rare level is not mistaken for rounding.
    variances = np.einsum("tii->ti", matrices)
    scales = np.divide(1, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)
    values, vectors = np.linalg.eigh(matrices * scales[:, None] * scales[..., None])
    real = values > _RANK_TOLERANCE * values[:, -1:]
    inner = vectors.swapaxes(1, 2) * scales[:, None] / np.sqrt(np.where(real, values, 1))[..., None]
    weights = np.pad(inner.reshape(*real.shape, height, width), [(0, 0)] * 2 + [(0, 1)] * 2)
    return [
        table_weights[kept].reshape(kept.sum(), -1)
        for table_weights, kept in zip(weights, real, strict=True)
    ]


def pooled_scores(poolings: list[Pooling], departures: np.ndarray) -> np.ndarray:
    """From departures [pooled cell, ...] to the score [table, ...]."""
    by_table = np.split(departures, np.cumsum([one.cells for one in poolings[:-1]], dtype=int))
    scores = np.empty((len(poolings), *departures.shape[1:]))
    for table, pooling in enumerate(poolings):
        scores[table] = np.square(pooling.applied(by_table[table])).sum(axis=(0, 1))
    return scores
