"""Three ways to work out P(k) for a `Law`, each fastest or most precise in its own range.

Each returns a function of k, so that a rejection loop pays for the margins only once.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp

from ctgpu._samplers.indexing import take
from ctgpu._samplers.laws import Law
from ctgpu._support.numerics import Array, deviance, log_factorials, polynomial, stirling_factor

Mass: TypeAlias = Callable[[Array], Array]

WIDE_VARIANCE = 144.0
# A wide law has less than 1e-16 of its mass further than this many standard deviations out.
CENTRAL_SDS = 9.5
# ((1 + x) ln(1 + x) − x) / x² in powers of x.
_DEVIANCE_SERIES = tuple((-1) ** k / ((k + 1) * (k + 2)) for k in range(16))


def by_look_up(law: Law) -> Mass:
    """From a table of log-factorials, for n up to `SMALL_N`."""
    table = jnp.asarray(log_factorials())

    def log_product(counts: tuple[Array, ...] | list[Array]) -> Array:
        indices = (jnp.asarray(count).astype(jnp.int32) for count in counts)
        return sum(take(table, i) for i in indices)

    scale = log_product(law.margins) - log_product(law.totals)
    return lambda k: jnp.exp(scale + law.log_weight(k) - log_product(law.cells(k)))


def by_saddle_point(law: Law) -> Mass:
    """By Loader's form, for any n. k must be possible, and the variance positive."""
    scale = _margin_factor(law)

    def mass(k: Array) -> Array:
        cells = law.cells(k)
        exponent = sum(deviance(o, e, o - e) for o, e in zip(cells, law.expected, strict=True))
        return jnp.sqrt(scale / stirling_factor(*cells)) * jnp.exp(-exponent)

    return mass


def by_series(law: Law) -> Mass:
    """For a variance of `WIDE_VARIANCE` or more, and k within `CENTRAL_SDS` of the mean.

    Its error is absolute rather than relative, which is all that a sampler needs.
    """
    spread = math.prod(2 * math.pi * expected for expected in law.expected)
    scale = jnp.sqrt(_margin_factor(law) / spread)
    reciprocals = [1 / expected for expected in law.expected]

    def mass(k: Array) -> Array:
        gaps = [k - law.mean] * len(law.rising) + [law.mean - k] * len(law.falling)
        exponent: Array = 0.0
        for gap, expected, reciprocal in zip(gaps, law.expected, reciprocals, strict=True):
            # Stirling's series in z = o + ½, which has no separate ½ ln o term.
            shift = gap + 0.5
            x, z = shift * reciprocal, expected + shift
            exponent += shift * x * polynomial(x, _DEVIANCE_SERIES)
            exponent += (7 / 2880 - z * z * (1 / 24)) / (z * z * z)
        return scale * jnp.exp(-exponent)

    return mass


def _margin_factor(law: Law) -> Array:
    """The margins' share of Stirling's formula for P(k)²."""
    return stirling_factor(*law.margins) / stirling_factor(*law.totals)
