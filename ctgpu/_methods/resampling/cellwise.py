"""Draw a table cell by cell, from each cell's law given the cells before it in reading order.

Any n costs the same. A count is drawn exactly: by inversion where its law is narrow, and by
rejection where it is wide.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ctgpu._kernels import laws
from ctgpu._kernels.indexing import anywhere, fold
from ctgpu._kernels.laws import CENTRAL_SDS, WIDE_VARIANCE, Apart, Law
from ctgpu._support.numerics import Array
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
    variance = jnp.broadcast_to(law.variance, streams.shape)
    counts = jnp.where(variance > 0, UNFINISHED, law.mode)
    narrow, wide = (variance > 0) & (variance < WIDE_VARIANCE), variance >= WIDE_VARIANCE
    counts = lax.cond(
        anywhere(narrow), lambda counts: invert(streams, law, counts, small), _unchanged, counts
    )
    return lax.cond(
        anywhere(wide), lambda counts: reject(streams, law, counts, apart), _unchanged, counts
    )


def _unchanged(counts: Array) -> Array:
    return counts


def _repeat(
    times: int | None, going: Callable[[Any], Array], step: Callable[[Any], Any], state: Any
) -> Any:
    """Repeat `step` a fixed number of `times` or, if that is None, while `going` holds.

    A step leaves finished draws alone, so both kinds of loop give the same result.
    """
    if times is None:
        return lax.while_loop(going, step, state)
    return fold(times, lambda _, state: step(state), state)


def invert(
    streams: Array, law: Law, counts: Array, small: bool, fixed_length: bool = False
) -> Array:
    """Fill in the `counts` whose law is narrow.

    Subtract P(mode), P(mode + 1), P(mode − 1), … from a uniform number until it runs out. `left` is
    what remains of that number. Once the number has run out, `left` is minus the count of values
    passed. One array serves both purposes, because XLA computes each output of a loop body
    separately.
    """
    wanted = (law.variance > 0) & (law.variance < WIDE_VARIANCE)
    mode = jnp.broadcast_to(law.mode, streams.shape)
    peak = (laws.by_look_up if small else laws.by_saddle_point)(law)(mode)
    rising = [offset + mode for offset in law.rising]
    falling = [offset - mode for offset in law.falling]
    unrolled, odds_against = _UNROLLED_STEPS[len(rising + falling)], 1 / law.odds

    def denominator(step: Array) -> Array:
        return math.prod(cell + (step + 1) for cell in rising + falling)

    def numerator(cells: list[Array], step: Array) -> Array:
        # (cell − step)(cell + step + 1), in a form with one operation per step.
        return math.prod(cell * (cell + 1) - step * (step + 1) for cell in cells)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, before, upper, lower = state
        left, positives = before, jnp.zeros(before.shape, jnp.int64)
        for offset in range(unrolled):
            # Scaling `left` up instead of the probabilities down avoids slow divisions.
            upper *= law.odds * numerator(falling, step + offset)
            lower *= odds_against * numerator(rising, step + offset)
            left = left * denominator(step + offset) - (upper + lower)
            positives += left > -lower
            positives += left > 0
        passed = 2 * step + 1 + positives.astype(jnp.int32)
        rescale = (1 / denominator(step)) ** unrolled
        left = jnp.where(before > 0, jnp.where(left > 0, left * rescale, -passed), before)
        return step + unrolled, left, upper * rescale, lower * rescale

    left = jnp.where(wanted, uniform(streams) - peak, 0.0)
    left = _repeat(
        _MAX_STEPS // unrolled if fixed_length else None,
        lambda state: anywhere(state[1] > 0) & (state[0] < _MAX_STEPS),
        advance,
        (0.0, jnp.maximum(left, 0), peak, peak),
    )[1]
    passed = jnp.maximum(-left, 0)
    half = jnp.floor(passed / 2)
    return jnp.where(wanted, mode + jnp.where(passed == 2 * half, -half, half + 1), counts)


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
    wanted = (law.variance >= WIDE_VARIANCE) & (counts < 0)
    sd, log_mass = jnp.sqrt(law.variance), laws.by_series(law)
    scale, height = envelope(sd)
    # The series leaves out the normal law's factor.
    ceiling = height * math.sqrt(2 * math.pi) * sd / (2 * scale)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The work is cut into short passes, since a CPU overlaps the draws only if each draw takes
        # few instructions.
        index, counts = state
        bits = apart(lambda: substream(streams, index))
        z, slope = proposal(2 * uniform_from_half(bits >> 32) - 1)
        k = apart(lambda: jnp.floor(law.mean + scale * z + 0.5))
        exponent = apart(lambda: log_mass(k))
        passes = uniform_from_half(bits) * ceiling <= slope * jnp.exp(exponent)
        passes &= abs(k - law.mean) < CENTRAL_SDS * sd
        return index + 1, jnp.where((counts < 0) & passes, k, counts)

    start = (jnp.asarray(first), jnp.where(wanted, UNFINISHED, 0.0))
    drawn = _repeat(attempts, lambda state: anywhere(state[1] < 0), attempt, start)[1]
    return jnp.where(wanted, drawn, counts)
