"""The law of one cell given those before it in reading order, so that any n costs the same."""

from typing import NamedTuple

from ctgpu._kernels import laws
from ctgpu._support.numerics import Array


class Line(NamedTuple):
    """A cell's row or column, by the observed table's totals."""

    total: Array
    later: Array  # the total of all the lines after it


class Drawn(NamedTuple):
    """Sums of the null table's cells that come before this one."""

    corner: Array  # above and to the left
    above: Array  # in its column
    left: Array  # in its row
    earlier_rows: Array


def cell_law(fixed: str, n: Array, row: Line, column: Line, drawn: Drawn) -> laws.Law:
    """Fixed columns are fixed rows of the transposed table."""
    if fixed == "both":
        # Patefield (1981): the rest of the row is drawn from what the block from here on holds.
        block = row.total + row.later + column.total + column.later - n + drawn.corner
        return laws.hypergeometric(row.total - drawn.left, column.total - drawn.above, block)
    if fixed == "rows":
        return laws.binomial(row.total - drawn.left, column.total, column.later)
    if fixed == "total":
        later_weight = row.total * column.later + row.later * n
        trials = n - drawn.earlier_rows - drawn.left
        return laws.binomial(trials, row.total * column.total, later_weight)
    return laws.poisson(row.total * column.total / n)
