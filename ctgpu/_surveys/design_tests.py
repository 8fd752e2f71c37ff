"""USP and χ² for a sample with weights, clusters and strata. `docs/surveys.md` has the formulas.

1. A statistic is Q = Σ W d², where d are the weighted shares less the product of their margins.
2. Its null law is taken for a scaled F, with the mean and variance that a covariance of d gives it.
3. That covariance is estimated twice, from the clusters' totals and from each variable alone, and
   the larger p-value stands. The second guards against rare levels, whose cells happen to be empty.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.effects import cramers_v, cramers_v_corrected
from ctgpu._statistics.results import Caveat, Description, PValues, Results
from ctgpu._support.numerics import reciprocal
from ctgpu._surveys.covariance import (
    MOST_DENSE_CELLS,
    Covariance,
    DenseCovariance,
    SparseCovariance,
    written_out,
)
from ctgpu._surveys.design import Design
from ctgpu._surveys.forms import Form, Traces, rao_scott_form
from ctgpu._surveys.guard import Guard, SideSums, guard_of, side_sums
from ctgpu._surveys.sums import CellSums

TESTS = ("usp", "chi2")
# In a level with fewer effective rows, even a perfect link gets a p-value of about 0.002 or more.
# A whole table with fewer gets no p-value, since its heaviest rows hide their own variance.
FEWEST_EFFECTIVE_ROWS = 10
# With fewer clusters than this beyond the strata, a variance is little more than a guess.
FEWEST_DESIGN_DOF = 10


@dataclass(frozen=True)
class SampleSizes:
    """How much of the sample each table has. Arrays are [table]."""

    design_dof: np.ndarray  # clusters less strata, among those with any of the table's rows
    effective_n: np.ndarray  # Kish's
    rare_levels: np.ndarray  # [table, side]: how many have too few effective rows or clusters


def design_tests(
    tables: Iterable[CellSums], design: Design, tests: tuple[str, ...]
) -> tuple[Results, SampleSizes]:
    """Test tables of one shape. A large one must come alone."""
    cells, matrices, sides, of_groups = [], [], [], []
    for sums in tables:
        cells.append([np.ones(len(design.strata)) @ sums.weights, sums.squares, sums.rows])
        margins = sums.margins_by_group()
        group_weights = margins[0] @ np.ones(sums.shape[0])
        sides.append(side_sums(sums, margins, group_weights, design.has_clusters))
        design_dof = design.dof_of(group_weights, int(sums.rows.sum()))
        of_groups.append([design_dof, design.has_clusters * np.square(group_weights).sum()])
        if len(sums.rows) <= MOST_DENSE_CELLS:
            matrices.append(written_out(sums, design))
    weights, squares, rows = np.array(cells).swapaxes(0, 1).reshape(3, -1, *sums.shape)
    covariance = (
        DenseCovariance(np.array(matrices)) if matrices else SparseCovariance.of(sums, design)
    )
    nu, squared_cluster_weights = np.array(of_groups).T
    x, y = (SideSums(*map(np.array, zip(*side, strict=True))) for side in zip(*sides, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        guard = guard_of(x, y, squared_cluster_weights)
        rare_levels = np.column_stack(
            [_rare_levels(side, squared_cluster_weights) for side in (x, y)]
        )
        sizes = SampleSizes(
            nu.astype(np.int64), _effective(weights.sum((1, 2)), squares.sum((1, 2))), rare_levels
        )
        return _test(
            weights, squares, rows.sum(axis=(1, 2)), sizes, covariance, guard, tests
        ), sizes


def _effective(weights: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Kish's number of units of equal weight."""
    return weights**2 * reciprocal(squares)


def are_few(effective_units: np.ndarray) -> np.ndarray:
    # Rounding keeps ten rows of equal weight from counting as fewer.
    return effective_units.round(6) < FEWEST_EFFECTIVE_ROWS


def _rare_levels(side: SideSums, squared_cluster_weights: np.ndarray) -> np.ndarray:
    """Count the levels in few effective rows, or in few of many effective clusters."""
    rows = _effective(side.weights, side.squares)
    clusters = _effective(side.weights, side.cluster_products.diagonal(axis1=1, axis2=2))
    all_clusters = _effective(side.weights.sum(axis=1), squared_cluster_weights)[:, None]
    in_few_clusters = are_few(clusters) & (clusters < all_clusters / 4)
    return ((side.weights > 0) & (are_few(rows) | in_few_clusters)).sum(axis=1)


def _test(
    weights: np.ndarray,
    squares: np.ndarray,
    n: np.ndarray,
    sizes: SampleSizes,
    covariance: Covariance,
    guard: Guard,
    tests: tuple[str, ...],
) -> Results:
    """`weights` and `squares` are [table, x, y], and the covariance is that of `weights`."""
    total = weights.sum(axis=(1, 2))
    shares = weights * reciprocal(total)[:, None, None]
    margins = [shares.sum(axis=2), shares.sum(axis=1)]
    levels = np.column_stack([np.count_nonzero(margin, axis=1) for margin in margins])
    dof = (levels - 1).clip(min=0).prod(axis=1)
    expected = margins[0][:, :, None] * margins[1][:, None]
    departures = (shares - expected) ** 2
    distance = departures.sum(axis=(1, 2))
    phi_squared = np.where(dof > 0, (departures * reciprocal(expected)).sum(axis=(1, 2)), np.nan)

    nu, effective_n = sizes.design_dof, sizes.effective_n
    can_be_tested = (nu > 0) & ~are_few(effective_n)

    def tail(statistic: np.ndarray, traces: Traces, nu: np.ndarray | None) -> np.ndarray:
        """The traces are in units of weight, and the statistic in shares."""
        return np.where(can_be_tested, _f_tail(statistic * total**2, traces, dof, nu), np.nan)

    # A cell of heavy rows that is short of them by chance is short of their variance too.
    lacking_squares = squares * (expected * reciprocal(shares) - 1).clip(min=0)
    filled_up = covariance.plus_diagonal(lacking_squares.reshape(len(n), -1))
    pvalues = []
    for statistic, weigh in ((distance, np.sign), (phi_squared, reciprocal)):
        sides = [Form.weighing(weigh(margin)).centred(margin) for margin in margins]
        by_clusters = tail(statistic, sides[0].kronecker(sides[1]).traces(filled_up), nu)
        by_guard = tail(statistic, guard.traces(*map(weigh, margins)), None)
        pvalues.append(np.fmax(by_clusters, by_guard))
    usp = n * distance / (n - 3) - 4 * n * (shares * expected).sum(axis=(1, 2)) / (n - 2) / (n - 3)
    statistics = np.column_stack([np.where((dof > 0) & (n >= 4), usp, np.nan), n * phi_squared])
    rao_scott = tail(phi_squared, rao_scott_form(shares).traces(covariance), nu)
    least_share = np.where(expected > 0, expected, np.inf).min(axis=(1, 2))
    # The first that holds is noted.
    caveats = {
        Caveat.NONE: dof == 0,
        Caveat.FEW_ROWS: are_few(effective_n),
        Caveat.NO_VARIANCE: nu == 0,
        Caveat.FEW_CLUSTERS: nu < FEWEST_DESIGN_DOF,
        Caveat.RARE_LEVELS: (levels - sizes.rare_levels < 2).any(axis=1),
    }
    caveat = np.select(list(caveats.values()), list(caveats)).astype(np.int8)
    chosen = [TESTS.index(name) for name in tests]
    description = Description(
        statistic=statistics[:, chosen],
        cramers_v=cramers_v(n * phi_squared, n, levels),
        cramers_v_corrected=cramers_v_corrected(effective_n * phi_squared, effective_n, levels),
        n=n.astype(np.int64),
        dof=np.tile(dof[:, None], len(tests)),
        min_expected=np.where(dof > 0, n * least_share, np.nan),
        pvalue_asymptotic=np.where(np.array(tests) == "chi2", rao_scott[:, None], np.nan),
        caveat=np.tile(caveat[:, None], len(tests)),
    )
    pvalue = np.where(np.isnan(statistics), np.nan, np.column_stack(pvalues))
    return Results(description, PValues.approximate(pvalue[:, chosen]))


def _f_tail(
    statistic: np.ndarray, traces: Traces, dof: np.ndarray, nu: np.ndarray | None
) -> np.ndarray:
    """Satterthwaite's approximation, for a covariance on `nu` degrees of freedom or a known one."""
    from scipy import special

    ratio, k = statistic / traces.first, (traces.first**2 / traces.second).clip(1, dof)
    tail = special.chdtrc(k, k * ratio) if nu is None else special.fdtrc(k, k * nu, ratio)
    return tail.clip(min=np.finfo(float).tiny)
