"""Three ways to work out P(k) for a `Law`. Each is the fastest or most precise in some range.

Each way returns a function of k, so that a rejection loop pays for the margins only once.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp

from ctgpu._kernels.indexing import at
from ctgpu._kernels.laws import Law
from ctgpu._support.numerics import Array, deviance, log_factorials, polynomial, stirling_factor

Mass: TypeAlias = Callable[[Array], Array]
# Computes a value in a separate pass, which XLA does not fuse with the code that uses the value.
Apart: TypeAlias = Callable[[Callable[[], Array]], Array]

WIDE_VARIANCE = 144.0
# A wide law has less than 1e-16 of its mass further than this many standard deviations out.
CENTRAL_SDS = 9.5
# ((1 + x) ln(1 + x) − x) / x² in powers of x.
_DEVIANCE_SERIES = tuple((-1) ** k / ((k + 1) * (k + 2)) for k in range(12))


def by_look_up(law: Law) -> Mass:
    """From a table of log-factorials, for n up to `SMALL_N`."""
    scale = _log_product(law.margins) - _log_product(law.totals)
    return lambda k: jnp.exp(scale + law.log_weight(k) - _log_product(law.cells(k)))


def by_saddle_point(law: Law) -> Mass:
    """By Loader's form, for any n. k must be possible, and the variance positive."""
    scale = stirling_factor(*law.margins) / stirling_factor(*law.totals)

    def mass(k: Array) -> Array:
        cells = law.cells(k)
        return jnp.sqrt(scale / stirling_factor(*cells)) * jnp.exp(-_deviance(law, cells))

    return mass


def by_series(law: Law) -> Mass:
    """Return ln P(k) minus a constant. The constant is about the normal law's −ln √(2π variance).

    For a variance of `WIDE_VARIANCE` or more, and k within `CENTRAL_SDS` of the mean. The error
    in P(k) is absolute rather than relative, which is all that a sampler needs.
    """
    reciprocals = [1 / expected for expected in law.expected]

    def log_mass(k: Array) -> Array:
        gaps = [k - law.mean] * len(law.rising) + [law.mean - k] * len(law.falling)
        exponent: Array = 0.0
        for gap, expected, reciprocal in zip(gaps, law.expected, reciprocals, strict=True):
            # Stirling's series in z = o + ½, which has no separate ½ ln o term.
            shift = gap + 0.5
            x, per_z = shift * reciprocal, 1 / (expected + shift)
            exponent -= shift * x * polynomial(x, _DEVIANCE_SERIES)
            exponent += per_z * (1 / 24 - 7 / 2880 * per_z * per_z)
        return exponent

    return log_mass


def squared_ratio(law: Law, k: Array, other: Array, small: bool, apart: Apart) -> Array:
    """(P(k) / P(other))² for two possible values of a hypergeometric law, however far out."""
    cells, others = law.cells(k), law.cells(other)
    if small:
        # A look-up would keep the arithmetic around it from being vectorised.
        counts = apart(lambda: jnp.stack(others + cells).astype(jnp.uint16))
        logs = apart(lambda: _log_product([counts]))
        return jnp.exp(2 * (sum(logs[:4]) - sum(logs[4:])))
    gain = _deviance(law, others) - _deviance(law, cells)
    return stirling_factor(*others) / stirling_factor(*cells) * jnp.exp(2 * gain)


def _log_product(counts: Sequence[Array]) -> Array:
    table = jnp.asarray(log_factorials())
    return sum(at(table, jnp.asarray(count).astype(jnp.int32)) for count in counts)


def _deviance(law: Law, cells: list[Array]) -> Array:
    return sum(deviance(o, e, o - e) for o, e in zip(cells, law.expected, strict=True))
