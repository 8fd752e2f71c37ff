"""The law of one cell given those before it, so that a table costs the same at any n.

Each function takes what has been drawn [lane, draw] and the cell's constants [lane, 1].
"""

from collections.abc import Callable
from typing import NamedTuple

from ctgpu._samplers import laws
from ctgpu._support.numerics import Array


class Drawn(NamedTuple):
    """Sums of the cells that come before this one in reading order."""

    corner: Array  # above and to the left
    above: Array  # in its column
    left: Array  # in its row
    earlier_rows: Array  # all of them, where they share their trials with this one


def permutation_cell(drawn: Drawn, row: Array, column: Array, pool: Array) -> laws.Law:
    """Patefield (1981). `pool` is n less the earlier rows' and the earlier columns' totals."""
    return laws.hypergeometric(row - drawn.left, column - drawn.above, pool + drawn.corner)


def multinomial_cell(drawn: Drawn, trials: Array, weight: Array, later: Array) -> laws.Law:
    """`later` is the weight of the cells that share what this one leaves of the trials."""
    return laws.binomial(trials - drawn.earlier_rows - drawn.left, weight, later)


def poisson_cell(_drawn: Drawn, mean: Array) -> laws.Law:
    return laws.poisson(mean)


LAWS: dict[str, Callable[..., laws.Law]] = {
    "permutation": permutation_cell,
    "multinomial": multinomial_cell,
    "poisson": poisson_cell,
}
