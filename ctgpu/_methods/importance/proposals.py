"""The proposals of importance sampling, and the margins that they serve.

The p-value is valid because everything here depends only on margins and settings, and never on the
count in a cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import Array
from ctgpu._support.tuning import tuning
from ctgpu._tables.tables import Tables

# These limits were found by comparing with exact tests and with splitting. Changing them changes
# seeded results. A depth is −log₂ of the floor.
MOST_DOF = 16
# A cell that expects e is skewed. At a depth d, the skew changes the logarithm of the cell's chance
# by about √(d³ / e). The proposals are symmetric, so e must be at least (d / this constant)³.
_DEPTH_FOR_ONE_EXPECTED = 20
# Up to `_FEW_DOF` degrees of freedom, and down to this depth, the draws cover any skew.
_FEW_DOF, _DEEPEST_WITH_FEW_DOF = 4, 44
# For given degrees of freedom, a table with two columns has the most cells.
MOST_CELLS = 2 * (MOST_DOF + 1)

# The scale of a logistic law that is a little wider than the standard normal law.
_LOGISTIC_SCALE = 0.6
_LEAST_SCALE = 0.02
# There are two tilts, for USP and for χ². Each has a proposal for each of these powers of the
# floor.
_POWERS_OF_FLOOR = (0.4, 1.0)
_NEWTON_STEPS = 4
# The costs, in one draw of importance sampling, of proposing a cell and of weighing a cell. Every
# cell is weighed once for each score and once for the null probability.
_PER_PROPOSED_CELL, _PER_WEIGHED_CELL = 8e-9, 0.5e-9
# Seeded. A small table gets further passes of draws, as long as its degrees of freedom times its
# passes stay within the first number. The tail of a small table holds few tables, so the observed
# table would weigh too much in a single pass.
_DOF_IN_ALL_PASSES, _MOST_PASSES = 12, 3
# The draws in one pass of importance sampling, and the number of laws that they come from. Changing
# either number changes seeded results.
DRAWS_PER_PASS, PROPOSALS = 4096, 4
# The draws of a table that run side by side. Their state fits a CPU's fastest cache.
DRAWS_PER_BLOCK = 256

# From the heights and widths of tables to their numbers of draws.
DrawCount: TypeAlias = Callable[[Any, Any], Any]


class ImportanceTables(NamedTuple):
    """Tables as a kernel takes them. Arrays are [table]."""

    key: Array
    n: Array
    log_margins: Array  # the margins' part of the logarithm of a null probability
    slack: Array  # [table, score]: a score this far below the table's still ties with it


class ProposedCell(NamedTuple):
    """What importance sampling needs to fill a cell."""

    observed: Array
    row_total: Array
    column_total: Array
    unplaced: Array  # the total of this row and all later ones
    scales: Array  # [..., proposal]: of the logistic laws


def suit_importance(tables: Tables, settings: Settings, floor: float) -> np.ndarray:
    """Whether importance sampling is as precise as splitting [table, score]."""
    suited = np.zeros((len(tables), len(settings.scores)), bool)
    if settings.stratified or settings.fixed != "both":
        return suited
    if (depth := -np.log2(floor)) > tuning.deepest_importance:
        return suited
    dof = (tables.shapes - 1).prod(axis=1)
    suited[(dof <= _FEW_DOF) & (depth <= _DEEPEST_WITH_FEW_DOF)] = True
    undecided = np.flatnonzero(~suited[:, 0] & (dof <= MOST_DOF))
    for positions, counts in tables.blocks(undecided):
        ids = undecided[positions]
        row, column = (counts.sum(axis=axis).min(axis=0) for axis in (1, 0))
        least_expected = row.astype(float) * column / tables.totals[ids]
        suited[ids[least_expected >= (depth / _DEPTH_FOR_ONE_EXPECTED) ** 3]] = True
    return suited & [lookup(name).additive for name in settings.scores]


def logistic_scales(rows: np.ndarray, columns: np.ndarray, floor: float) -> np.ndarray:
    """From rising totals [table, level] to the `scales` [table, cell, proposal] of the kernel."""
    # The margins force the last row and column, so any scale will do there.
    by_place = np.ones((len(rows), rows.shape[1], columns.shape[1], PROPOSALS))
    by_place[:, :-1, :-1] = _scales(rows, columns, floor)
    return by_place.reshape(len(rows), -1, PROPOSALS)


def _scales(rows: np.ndarray, columns: np.ndarray, floor: float) -> np.ndarray:
    """Return the logistic scales [table, row, column, proposal] of the cells that are drawn.

    Given the cells before it, each standardised cell is about normal and independent of those
    cells. χ² is then the sum of the cells' squares, and USP is close to a weighted sum of the
    squares. Tilting the null law by either sum widens each cell. The tilt is chosen so that the
    sum's mean lies at the depth that the proposal aims at.
    """
    from scipy import special

    def outer(of_rows: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        return (of_rows[:, :, None] * of_columns[:, None])[..., None]

    row_shares, column_shares = map(_shares_of_the_rest, (rows, columns))
    row_spread = rows[:, :-1] * (1 - row_shares)
    column_spread = columns[:, :-1] * (1 - column_shares)
    variances = outer(row_spread, column_spread) / (rows.sum(axis=1) - 1)[:, None, None, None]
    as_usp = outer(row_spread * (1 + row_shares), column_spread * (1 + column_shares))
    depths, widenings = floor ** np.array(_POWERS_OF_FLOOR), []
    for weights in (as_usp / as_usp.max(axis=(1, 2), keepdims=True), np.ones_like(as_usp)):
        total, squares = (w.sum(axis=(1, 2), keepdims=True) for w in (weights, weights**2))
        dof = total**2 / squares
        widenings.append(1 / (1 - (1 - dof / special.chdtri(dof, depths)) * weights))
    reach = _reach(variances, np.concatenate(widenings, axis=-1))
    return np.maximum(_LOGISTIC_SCALE * reach, _LEAST_SCALE)


def _shares_of_the_rest(totals: np.ndarray) -> np.ndarray:
    """Each level but the last, as a share of itself and all later levels."""
    return (totals / totals[:, ::-1].cumsum(axis=1)[:, ::-1])[:, :-1]


def _reach(variance: np.ndarray, square: np.ndarray) -> np.ndarray:
    """How far above its mean a Poisson count is as unlikely as a normal one with z² = `square`.

    That is z standard deviations for a common cell, and much more for a rare one.
    """
    reach = np.sqrt(square * variance) + square / 6
    for _ in range(_NEWTON_STEPS):
        slope = np.log1p(reach / variance)
        reach = (reach + square / 2) / slope - variance
    return reach


def importance_draws(height: Any, width: Any) -> Any:
    """The number of importance-sampling draws for a table, counting the observed table."""
    dof = np.maximum((height - 1) * (width - 1), 1)
    return DRAWS_PER_PASS * np.clip(_DOF_IN_ALL_PASSES // dof, 1, _MOST_PASSES)


def importance_seconds(
    height: Any, width: Any, scores: int, draws: DrawCount = importance_draws
) -> Any:
    """The seconds that all draws of importance sampling take for a table."""
    proposing = _PER_PROPOSED_CELL * (height - 1) * (width - 1)
    return draws(height, width) * (proposing + _PER_WEIGHED_CELL * height * width * (1 + scores))
