"""One Metropolis–Hastings move on a 2×2 block, which keeps the margins and the null law.

A block's cells are [4, ..., particle]: one diagonal, then the other. A move adds a *shift* to the
first two cells and subtracts it from the other two. No move has a loop, so all moves cost the same.
"""

import jax.numpy as jnp

from ctgpu._kernels.laws import Law, hypergeometric
from ctgpu._kernels.masses import Apart, squared_ratio
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream, uniform


def signs(cells: Array) -> Array:
    """What a shift of 1 adds to each cell, in a shape that broadcasts against `cells`."""
    return jnp.array([1.0, 1, -1, -1]).reshape(4, *[1] * (cells.ndim - 1))


def _law(cells: Array) -> Law:
    first, second, across, down = cells
    return hypergeometric(first + across, first + down, first + second + across + down)


def _scale(law: Law) -> Array:
    return jnp.sqrt(0.75 * law.variance + 0.02)


def _fraction(bits: Array) -> Array:
    """The lower 31 bits as a number between −1 and 1, symmetric about 0."""
    return ((bits & 0x7FFFFFFF).astype(jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-30 - 1


def propose(cells: Array, strides: Array, bits: Array) -> Array:
    """Return a real number that rounds to the proposed first cell.

    A stride of 0 draws afresh from Student's t on 2 degrees of freedom, whose heavy tails bring a
    table back from anywhere. A positive stride steps from the current count by up to about that
    many standard deviations. A negative stride takes such a step from the count's mirror image
    about its mean.
    """
    law, u = _law(cells), _fraction(bits)
    scale = _scale(law)
    fresh = law.mean + scale * u * jnp.sqrt(2 / (1 - u * u))
    # Half-integers keep the mirror from depending on how the mean was rounded.
    mirrored = jnp.floor(2 * law.mean + 0.499999) - cells[0]
    reach = abs(strides) * scale + 1.5
    return jnp.where(strides == 0, fresh, jnp.where(strides > 0, cells[0], mirrored) + u * reach)


def shift_to(cells: Array, proposal: Array) -> Array:
    """Return the shift that a proposal asks for, or 0 if it would make a count negative."""
    shift = jnp.floor(proposal + 0.5) - cells[0]
    possible = (shift >= -jnp.minimum(*cells[:2])) & (shift <= jnp.minimum(*cells[2:]))
    return jnp.where(possible, shift, 0.0)


def accepts(
    cells: Array,
    strides: Array,
    bits: Array,
    proposal: Array,
    favour: Array,
    small: bool,
    apart: Apart,
) -> Array:
    """Apply Hastings' rule, squared to avoid square roots. `favour` multiplies the odds."""
    law = _law(cells)
    # Spreading each count over the numbers that round to it makes the proposal's density exact.
    current = cells[0] + _fraction(bits >> 32) / 2

    def rarity(value: Array) -> Array:
        return jnp.where(strides == 0, 2 * _scale(law) ** 2 + (value - law.mean) ** 2, 1.0) ** 3

    ratio = squared_ratio(law, cells[0] + shift_to(cells, proposal), cells[0], small, apart)
    chance = uniform(substream(bits, 0))
    return chance * chance * rarity(current) <= ratio * rarity(proposal) * favour * favour
