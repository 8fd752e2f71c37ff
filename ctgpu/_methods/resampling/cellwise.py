"""Draw a table cell by cell, from each cell's law given the cells before it in reading order.

Any n costs the same. A count is drawn exactly: by inversion where its law is narrow, and by
rejection where it is wide.
"""

import math
import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ctgpu._kernels import laws
from ctgpu._kernels.lanes import State, repeat, update_where
from ctgpu._kernels.laws import CENTRAL_SDS, WIDE_VARIANCE, Apart, Law
from ctgpu._support.numerics import Array, namespace
from ctgpu._support.streams import substream, uniform, uniform_from_half

UNFINISHED = -1.0
# The steps between rescalings, by the number of cells in a law. With four cells, more steps could
# overflow.
_UNROLLED_STEPS = {1: 12, 2: 12, 4: 6}
# A narrow law has less than 1e-16 of its mass further than this from its mode.
_MAX_STEPS = 120


class RowOrColumn(NamedTuple):
    """A cell's row or column, by the observed table's totals."""

    total: Array
    later: Array  # the total of all the lines after it


class Drawn(NamedTuple):
    """Sums of the null table's cells that come before the cell being drawn."""

    corner: Array  # above and to the left
    above: Array  # in its column
    left: Array  # in its row
    earlier_rows: Array


def cell_law(fixed: str, n: Array, row: RowOrColumn, column: RowOrColumn, drawn: Drawn) -> Law:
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


def draw_count(streams: Array, law: Law, small: bool, apart: Apart) -> Array:
    """Draw one count per stream, on a CPU, where loops can stop once all draws are finished.

    Arrays are [draw], and counts are whole float64 numbers. `small` promises that n is at most
    `SMALL_N`.
    """
    xp = namespace(streams)
    variance = xp.broadcast_to(law.variance, streams.shape)
    counts = xp.where(variance > 0, UNFINISHED, law.mode)
    narrow, wide = (variance > 0) & (variance < WIDE_VARIANCE), variance >= WIDE_VARIANCE

    def by_inversion(counts: Array, given: tuple[Array, Law]) -> Array:
        return invert(*given, counts, small)

    def by_rejection(counts: Array, given: tuple[Array, Law]) -> Array:
        return reject(*given, counts, apart)

    counts = update_where(narrow, by_inversion, counts, (streams, law))
    return update_where(wide, by_rejection, counts, (streams, law))


def _product(*factors: Array) -> Array:
    """NumPy overwrites the first factor, and is spared a pass for any factor that is a plain 1."""
    return reduce(operator.imul, [one for one in factors if not isinstance(one, float) or one != 1])


def invert(
    streams: Array, law: Law, counts: Array, small: bool, fixed_length: bool = False
) -> Array:
    """Fill in the `counts` whose law is narrow.

    Subtract P(mode), P(mode + 1), P(mode − 1), … from a uniform number until it runs out. `left` is
    what remains of that number. Once the number has run out, `left` is minus the count of values
    passed. One array serves both purposes, because XLA computes each output of a loop body
    separately.
    """
    xp, wanted = namespace(streams), (law.variance > 0) & (law.variance < WIDE_VARIANCE)
    mode = xp.broadcast_to(law.mode, streams.shape)
    peak = (laws.by_look_up if small else laws.by_saddle_point)(law, mode)
    cells, rising = tuple(law.cells(mode)), len(law.rising)
    unrolled = _UNROLLED_STEPS[len(cells)]

    def advance(state: State, given: tuple[tuple[Array, ...], Array]) -> State:
        (step, before, upper, lower), (cells, odds) = state, given
        # A kernel counts as wide as its floats, and NumPy is fastest with bytes.
        left, positives = before, xp.zeros(before.shape, np.int8 if xp is np else np.int64)
        oblongs = [cell * (cell + 1) for cell in cells]
        denominators = []
        for offset in range(unrolled):
            # (cell − step)(cell + step + 1), in a form with one operation per step.
            factors = [one - (step + offset) * (step + offset + 1) for one in oblongs]
            upper *= _product(*factors[rising:], odds)
            lower *= _product(*factors[:rising], 1 / odds)
            # Scaling `left` up instead of the probabilities down avoids slow divisions.
            denominators.append(_product(*(cell + (step + offset + 1) for cell in cells)))
            left = left * denominators[-1]
            for mass in (upper, lower):
                left -= mass
                positives += left > 0
        passed = 2 * step + 1 + positives.astype(np.int32)
        rescale = math.prod([1 / denominators[0]] * unrolled)
        left = xp.where(before > 0, xp.where(left > 0, left * rescale, -passed), before)
        return step + unrolled, left, upper * rescale, lower * rescale

    left = xp.where(wanted, uniform(streams) - peak, 0.0)
    left = repeat(
        advance,
        (0.0, xp.maximum(left, 0), peak, peak.copy()),
        (cells, law.odds),
        lambda state: (state[1] > 0) & (state[0] < _MAX_STEPS),
        _MAX_STEPS // unrolled if fixed_length else None,
    )
    passed = xp.maximum(-left, 0)
    half = xp.floor(passed / 2)
    return xp.where(wanted, mode + xp.where(passed == 2 * half, -half, half + 1), counts)


def proposal(u: Array) -> tuple[Array, Array]:
    """Map u, uniform on (−1, 1), to a nearly normal z with heavier tails. Return z and dz/du."""
    square = u * u
    pole = 1 / (1 - square)
    z = u * (1.252 + square * (0.197 + 0.365 * square) + 0.059 * pole)
    return z, 1.252 + square * (0.591 + 1.825 * square) + 0.059 * (1 + square) * pole * pole


def envelope(sd: Array) -> tuple[Array, Array]:
    """Return the scale of z, and a bound on P(k) over the proposal's density within ½ of k.

    Skewness is at most 1 / sd, which the Poisson law attains. The tests check the bound.
    """
    return sd + 0.273, 1.047 + 0.72 / sd


def reject(
    streams: Array,
    law: Law,
    counts: Array,
    apart: Apart,
    first: Array = 0,
    attempts: int | None = None,
) -> Array:
    """Fill in the `UNFINISHED` counts whose law is wide, by transformed rejection (Hörmann 1993).

    If `attempts` is given, some counts may stay unfinished. Another call with a later `first`
    attempt continues them.
    """
    xp, wanted = namespace(streams), (law.variance >= WIDE_VARIANCE) & (counts < 0)
    sd, reciprocals = xp.sqrt(law.variance), tuple(1 / expected for expected in law.expected)
    scale, height = envelope(sd)
    # The series leaves out the normal law's factor.
    ceiling = height * math.sqrt(2 * math.pi) * sd / (2 * scale)

    def attempt(state: State, given: tuple[Any, ...]) -> State:
        # The work is cut into short passes, since a CPU overlaps the draws only if each draw takes
        # few instructions.
        (index, counts), (streams, law, reciprocals, sd, scale, ceiling) = state, given
        bits = apart(lambda: substream(streams, index))
        z, slope = proposal(2 * uniform_from_half(bits >> 32) - 1)
        k = apart(lambda: xp.floor(law.mean + scale * z + 0.5))
        exponent = apart(lambda: laws.by_series(law, reciprocals, k))
        passes = uniform_from_half(bits) * ceiling <= slope * xp.exp(exponent)
        passes &= abs(k - law.mean) < CENTRAL_SDS * sd
        return index + 1, xp.where((counts < 0) & passes, k, counts)

    start = (xp.asarray(first), xp.where(wanted, UNFINISHED, 0.0))
    given = (streams, law, reciprocals, sd, scale, ceiling)
    drawn = repeat(attempt, start, given, lambda state: state[1] < 0, attempts)
    return xp.where(wanted, drawn, counts)
