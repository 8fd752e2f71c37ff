"""The law of a cell given the cells before it in reading order. Any n costs the same to draw."""

from typing import NamedTuple

from ctgpu._kernels import laws
from ctgpu._support.numerics import Array


class Line(NamedTuple):
    """A cell's row or column, by the observed table's totals."""

    total: Array
    later: Array  # the total of all the lines after it


class Drawn(NamedTuple):
    """Sums of the null table's cells that come before the cell being drawn."""

    corner: Array  # above and to the left
    above: Array  # in its column
    left: Array  # in its row
    earlier_rows: Array


def cell_law(fixed: str, n: Array, row: Line, column: Line, drawn: Drawn) -> laws.Law:
    """Return the cell's law. To fix the columns, pass the transposed table with fixed rows."""
    if fixed == "both":
        # Patefield (1981): the rest of the row is drawn from the observations that lie in this row
        # or below it, and in this column or to its right.
        block = row.total + row.later + column.total + column.later - n + drawn.corner
        return laws.hypergeometric(row.total - drawn.left, column.total - drawn.above, block)
    if fixed == "rows":
        return laws.binomial(row.total - drawn.left, column.total, column.later)
    if fixed == "total":
        later_weight = row.total * column.later + row.later * n
        trials = n - drawn.earlier_rows - drawn.left
        return laws.binomial(trials, row.total * column.total, later_weight)
    return laws.poisson(row.total * column.total / n)
