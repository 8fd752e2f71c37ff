"""Exact draws of one count: by inversion where its law is narrow, by rejection where it is wide."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ctgpu._samplers import masses
from ctgpu._samplers.indexing import anywhere, fold
from ctgpu._samplers.laws import Law
from ctgpu._samplers.masses import CENTRAL_SDS, WIDE_VARIANCE, Mass
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream, uniform

UNFINISHED = -1.0
# By the number of cells in a law. With four, more steps between rescalings could overflow.
_UNROLLED_STEPS = {1: 12, 2: 12, 4: 6}
# Over 14 standard deviations. Only rounding can leave a search running this far out.
_MAX_STEPS = 204


def draw_count(
    stream: Array, law: Law, small: bool, effort: tuple[int, int] | None = None
) -> Array:
    """Draw one count per stream. Arrays are [draw]; counts are whole float64 numbers.

    `small` promises that n is at most `SMALL_N`. `effort` fixes the steps of inversion and the
    attempts of rejection. A count is then the same as without it, or else `UNFINISHED`.
    """
    variance = jnp.broadcast_to(law.variance, stream.shape)
    narrow, wide = (variance > 0) & (variance < WIDE_VARIANCE), variance >= WIDE_VARIANCE
    mass = masses.by_look_up if small else masses.by_saddle_point
    mode = jnp.broadcast_to(law.mode, stream.shape)
    steps, attempts = effort or (None, None)

    def invert() -> Array:
        return _invert(stream, law, mode, mass(law)(mode), narrow, steps)

    def reject(counts: Array) -> Array:
        return _reject(stream, law, masses.by_series(law), counts, wide, attempts)

    if effort is None:
        counts = lax.cond(anywhere(narrow), invert, lambda: mode)
        return lax.cond(anywhere(wide), reject, lambda counts: counts, counts)
    counts = invert() if steps else jnp.where(narrow, UNFINISHED, mode)
    return reject(counts) if attempts else jnp.where(wide, UNFINISHED, counts)


def _repeat(
    times: int | None, going: Callable[[Any], Array], step: Callable[[Any], Any], state: Any
) -> Any:
    """Spare steps leave finished draws alone, so both kinds of loop end alike."""
    if times is None:
        return lax.while_loop(going, step, state)
    return fold(times, lambda _, state: step(state), state)


def _invert(
    stream: Array, law: Law, mode: Array, peak: Array, wanted: Array, steps: int | None
) -> Array:
    """Subtract P(mode), P(mode + 1), P(mode − 1), … from a uniform until it runs out.

    `left` is what remains of the uniform or, once that has run out, minus the number of values
    passed. One array for both, because XLA computes each output of a loop body separately.
    """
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

    left = jnp.where(wanted, uniform(stream) - peak, 0.0)
    left = _repeat(
        None if steps is None else min(steps, _MAX_STEPS) // unrolled,
        lambda state: anywhere(state[1] > 0) & (state[0] < _MAX_STEPS),
        advance,
        (0.0, jnp.maximum(left, 0), peak, peak),
    )[1]
    passed = jnp.maximum(-left, 0)
    half = jnp.floor(passed / 2)
    counts = mode + jnp.where(passed == 2 * half, -half, half + 1)
    return jnp.where(left > 0, UNFINISHED, counts) if steps and steps < _MAX_STEPS else counts


def proposal(u: Array) -> tuple[Array, Array]:
    """Map u, uniform on (−1, 1), to a nearly normal z with heavier tails. Return z and dz/du."""
    square = u * u
    z = u * (1.21 + 0.36 * square + 0.11 / (1 - square))
    return z, 1.21 + 1.08 * square + 0.11 * (1 + square) / (1 - square) ** 2


def envelope_height(sd: Array) -> Array:
    """A bound on P(k) over the proposal's density anywhere within ½ of k.

    Skewness is at most 1 / sd, which the Poisson law attains. The tests check the bound.
    """
    return 1.075 + 1.15 / sd


def _reject(
    stream: Array, law: Law, mass: Mass, counts: Array, wanted: Array, attempts: int | None
) -> Array:
    """Fill the wanted entries of `counts` by transformed rejection (Hörmann 1993)."""
    sd = jnp.sqrt(law.variance)
    height = envelope_height(sd) / (2 * sd)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, counts = state
        u, v = (uniform(substream(stream, index + offset)) for offset in (0, 1))
        z, slope = proposal(2 * u - 1)
        k = jnp.floor(law.mean + sd * z + 0.5)
        passes = v * height <= slope * mass(k)
        return index + 2, jnp.where((counts < 0) & (abs(z) < CENTRAL_SDS) & passes, k, counts)

    start = (0, jnp.where(wanted, UNFINISHED, 0.0))
    drawn = _repeat(attempts, lambda state: anywhere(state[1] < 0), attempt, start)[1]
    return jnp.where(wanted, drawn, counts)
