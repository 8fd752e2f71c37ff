"""Limits on counts, and float64 building blocks that keep their precision up to those limits.

Functions typed with `Array` take NumPy or JAX arrays. They use plain arithmetic, because XLA on a
CPU vectorises arithmetic, whereas it computes float64 logarithms one element at a time.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

# Up to this n, counts and their cross products stay exact in the functions below.
MAX_N = 10**12
# Up to this n, counts fit 16 bits and log-factorials keep ten digits, so kernels take shortcuts.
SMALL_N = 2**15 - 1
# Up to this n, products of two counts are exact in float64.
EXACT_PRODUCTS_N = 2**26
MAX_CELLS = 10**6
# The items of long data, or the rows of a transposed file, that one call may take as columns.
MAX_MADE_COLUMNS = 500_000

Array: TypeAlias = Any  # NumPy or JAX; the two share no static type.

_WORTH_A_CALL = 512  # values
_MANTISSA_BITS = 52
_SPLIT = 2.0**22

# (atanh(v) − v) / v³ in powers of v², to 1e-16 for |v| <= 0.21.
_ATANH_TAIL = tuple(1 / (2 * k + 3) for k in range(11))

# A rational function for `stirling_factor`. It is exact at x = 1, 2, 3, 4, 5, 6, 9, 15, 35 and 200,
# and has the right limit at infinity.
# Its relative error is about 1e-15 at every positive integer.
_STIRLING_NUMERATOR = (
    -0.23171263740443274,
    -1.5513627320885142,
    -1.2008754412055913,
    2.4716817412099727,
    12.272565154474714,
    8.457625519132499,
    6.283185307179586,
)
_STIRLING_DENOMINATOR = (
    -0.20295956455685682,
    -0.22401455294270545,
    0.09131987295745954,
    1.7427828129429754,
    1.179406241523428,
    1.0,
)


def namespace(*arrays: Array) -> Any:
    """Return `jax.numpy` if any argument is a JAX array, else `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int):
            return array.__array_namespace__()
    return np


def next_power_of_two(number: int) -> int:
    """The least power of two that is at least `number`, which must be positive."""
    return 1 << (number - 1).bit_length()


def in_any_column(mask: np.ndarray) -> np.ndarray:
    """`mask.any(axis=1)`, many times faster where there are few columns."""
    return reduce(np.logical_or, mask.T, np.zeros(len(mask), bool))


def count_by_column(mask: np.ndarray) -> list[int]:
    """`mask.sum(axis=0)`, many times faster where there are few columns."""
    return [int(np.count_nonzero(column)) for column in mask.T]


def running_sums(values: np.ndarray, axis: int) -> np.ndarray:
    """`values.cumsum(axis)`, many times faster along a short axis that is not the last."""
    if values.size < _WORTH_A_CALL * values.shape[axis]:
        return values.cumsum(axis=axis)
    sums = values.copy()
    for earlier, later in pairwise(np.moveaxis(sums, axis, 0)[:, None]):
        later += earlier
    return sums


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate a polynomial, constant term first.

    This is Estrin's scheme. In Horner's, each step must wait for the step before, which is slower.
    """
    terms: list[Array] = list(coefficients)
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = paired + terms[2 * len(paired) :]
        x = x * x
    return terms[0]


def cross_difference(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return a·b − c·d for whole numbers below 2⁴⁴, without losing digits to cancellation."""
    xp = namespace(a, b, c, d)
    a1, b1, c1, d1 = (xp.floor(x / _SPLIT) * _SPLIT for x in (a, b, c, d))
    a0, b0, c0, d0 = a - a1, b - b1, c - c1, d - d1
    middle = (a1 * b0 + a0 * b1) - (c1 * d0 + c0 * d1)
    return (a1 * b1 - c1 * d1) + middle + (a0 * b0 - c0 * d0)


def _reduced_ratio(a: Array, b: Array, difference: Array) -> tuple[Array, Array]:
    """Return k and v with a / b = 2ᵏ (1 + v) / (1 − v) and |v| <= 0.21."""
    a_bits, b_bits = a.view(np.int64), b.view(np.int64)
    k = (a_bits - b_bits + (1 << (_MANTISSA_BITS - 1))) >> _MANTISSA_BITS
    near = (b_bits + (k << _MANTISSA_BITS)).view(np.float64)
    v = namespace(a, b).where(k == 0, difference, a - near) / (a + near)
    return k.astype(np.float64), v


def log_ratio(a: Array, b: Array, difference: Array) -> Array:
    """Return ln(a / b) for positive a and b, given an accurate a − b."""
    k, v = _reduced_ratio(a, b, difference)
    square = v * v
    return k * math.log(2) + 2 * v * (1 + square * polynomial(square, _ATANH_TAIL))


def deviance(a: Array, b: Array, difference: Array) -> Array:
    """Return a ln(a / b) − (a − b) for a >= 0 and b > 0, given an accurate a − b."""
    xp = namespace(a, b)
    k, v = _reduced_ratio(a, b, difference)
    square = v * v
    leading = xp.where(k == 0, difference * v, a * (k * math.log(2) + 2 * v) - difference)
    return xp.where(a > 0, leading + 2 * a * v * square * polynomial(square, _ATANH_TAIL), b)


def stirling_factor(*counts: Array) -> Array:
    """Return the product of (x! eˣ / xˣ)² over arrays of whole numbers x."""
    xp = namespace(*counts)
    numerator: Array = 1.0
    denominator: Array = 1.0
    for x in counts:
        # In powers of 1 / x, because XLA merges quotients, and powers of x would then overflow.
        t = 1 / x
        numerator = numerator * xp.where(x > 0, x * polynomial(t, _STIRLING_NUMERATOR[::-1]), 1.0)
        denominator = denominator * xp.where(x > 0, polynomial(t, _STIRLING_DENOMINATOR[::-1]), 1.0)
    return numerator / denominator


def stirling_remainder(x: Array) -> Array:
    """Return ln x! − x ln x + x for whole numbers x."""
    factor = stirling_factor(x)
    return log_ratio(factor, namespace(x).ones_like(factor), factor - 1) / 2


@cache
def log_factorials() -> np.ndarray:
    """Return ln k! for every count of a small table, with room for Poisson cells above n."""
    return np.array([math.lgamma(k + 1) for k in range(SMALL_N + SMALL_N // 8)])


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / value for positive values, and 0 for all others."""
    return np.divide(1, values, out=np.zeros(np.shape(values)), where=values > 0)
