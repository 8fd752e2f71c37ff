"""The hypergeometric, binomial and Poisson laws in one form, so that one sampler serves all.

There are three ways to work out P(k), each the fastest or most precise in some range.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ctgpu._kernels.lanes import look_up
from ctgpu._support.numerics import (
    Array,
    deviance,
    log_factorials,
    namespace,
    polynomial,
    stirling_factor,
)

# Computes a value in a separate pass, which XLA does not fuse with the code that uses the value.
Apart: TypeAlias = Callable[[Callable[[], Array]], Array]

WIDE_VARIANCE = 144.0
# A wide law has less than 1e-16 of its mass further than this many standard deviations out.
CENTRAL_SDS = 9.5
# ((1 + x) ln(1 + x) − x) / x² in powers of x.
_DEVIANCE_SERIES = tuple((-1) ** k / ((k + 1) * (k + 2)) for k in range(12))


class Law(NamedTuple):
    """The law of a count k with P(k) ∝ oddsᵏ / (Π (r + k)! Π (f − k)!). Arrays are [draw].

    The r + k and f − k are the cells of a small table: four for the hypergeometric law, two for
    the binomial and one for the Poisson. In full,

        P(k) = exp(Σ log_rates · cells + log_factor) Π margins! / (Π totals! Π cells!).
    """

    rising: tuple[Array, ...]
    falling: tuple[Array, ...]
    odds: Array
    margins: tuple[Array, ...]
    totals: tuple[Array, ...]
    log_rates: tuple[Array, ...]  # of the first cells, if any
    log_factor: Array
    expected: tuple[Array, ...]  # of the rising cells, then of the falling ones
    variance: Array
    rough_mode: Array

    @property
    def mean(self) -> Array:
        return self.expected[0]

    @property
    def mode(self) -> Array:
        """The mode or a value next to it. Rounding cannot make the result an impossible count."""
        xp = namespace(self.rough_mode)
        k = xp.floor(self.rough_mode)
        for offset in self.rising:
            k = xp.maximum(k, -offset)
        for offset in self.falling:
            k = xp.minimum(k, offset)
        return k

    def cells(self, k: Array) -> list[Array]:
        return [offset + k for offset in self.rising] + [offset - k for offset in self.falling]


def hypergeometric(row: Array, column: Array, n: Array) -> Law:
    """The top-left cell of a 2×2 table with first margins `row` and `column`."""
    xp = namespace(row, column, n)
    other_rows, other_columns = n - row, n - column
    per_n = 1 / xp.maximum(n, 1)
    top_left, bottom_right = row * column * per_n, other_rows * other_columns * per_n
    return Law(
        rising=(0.0, other_rows - column),
        falling=(row, column),
        odds=1.0,
        margins=(row, other_rows, column, other_columns),
        totals=(n,),
        log_rates=(),
        log_factor=0.0,
        expected=(top_left, bottom_right, row * other_columns * per_n, other_rows * column * per_n),
        variance=top_left * bottom_right / xp.maximum(n - 1, 1),
        rough_mode=(row + 1) * (column + 1) / (n + 2),
    )


def binomial(trials: Array, success: Array, failure: Array) -> Law:
    """Successes in `trials` at odds `success` : `failure`. Odds avoid the rounding in 1 − p."""
    xp = namespace(success, failure)
    total = xp.where(success + failure > 0, success + failure, 1.0)
    p, q = success / total, failure / total
    # The logarithms are taken outside the sampler's branches. Inside a branch, XLA would compute
    # them again for each draw.
    return Law(
        rising=(0.0,),
        falling=(trials,),
        odds=success / failure,
        margins=(trials,),
        totals=(),
        log_rates=(xp.log(p), xp.log(q)),
        log_factor=0.0,
        expected=(trials * p, trials * q),
        variance=trials * p * q,
        rough_mode=(trials + 1) * p,
    )


def poisson(mean: Array) -> Law:
    return Law(
        rising=(0.0,),
        falling=(),
        odds=mean,
        margins=(),
        totals=(),
        log_rates=(namespace(mean).log(mean),),
        log_factor=-mean,
        expected=(mean,),
        variance=mean,
        rough_mode=mean,
    )


def by_look_up(law: Law, k: Array) -> Array:
    """P(k) from a table of log-factorials, for n up to `SMALL_N`."""
    scale = _log_product(law.margins) - _log_product(law.totals)
    cells = law.cells(k)
    log_weight = sum(map(operator.mul, cells, law.log_rates), law.log_factor)
    return namespace(k).exp(scale + log_weight - _log_product(cells))


def by_saddle_point(law: Law, k: Array) -> Array:
    """P(k) by Loader's form, for any n. k must be possible, and the variance positive."""
    scale = stirling_factor(*law.margins) / stirling_factor(*law.totals)
    cells, xp = law.cells(k), namespace(k)
    return xp.sqrt(scale / stirling_factor(*cells)) * xp.exp(-_deviance(law, cells))


def by_series(law: Law, reciprocals: Sequence[Array], k: Array) -> Array:
    """Return ln P(k) minus a constant. The constant is about the normal law's −ln √(2π variance).

    For a variance of `WIDE_VARIANCE` or more, and k within `CENTRAL_SDS` of the mean. The error
    in P(k) is absolute rather than relative, which is all that a sampler needs.
    `reciprocals` are those of the expected counts, so that a loop need not divide.
    """
    gaps = [k - law.mean] * len(law.rising) + [law.mean - k] * len(law.falling)
    exponent: Array = 0.0
    for gap, expected, reciprocal in zip(gaps, law.expected, reciprocals, strict=True):
        # Stirling's series in z = o + ½, which has no separate ½ ln o term.
        shift = gap + 0.5
        x, per_z = shift * reciprocal, 1 / (expected + shift)
        exponent -= shift * x * polynomial(x, _DEVIANCE_SERIES)
        exponent += per_z * (1 / 24 - 7 / 2880 * per_z * per_z)
    return exponent


def squared_ratio(law: Law, k: Array, other: Array, small: bool, apart: Apart) -> Array:
    """(P(k) / P(other))² for two possible values of a hypergeometric law, however far out."""
    cells, others, xp = law.cells(k), law.cells(other), namespace(k)
    if small:
        # A look-up would keep the arithmetic around it from being vectorised.
        counts = apart(lambda: xp.stack(others + cells).astype(xp.uint16))
        logs = apart(lambda: _log_product([counts]))
        return xp.exp(2 * (sum(logs[:4]) - sum(logs[4:])))
    gain = _deviance(law, others) - _deviance(law, cells)
    return stirling_factor(*others) / stirling_factor(*cells) * xp.exp(2 * gain)


def _log_product(counts: Sequence[Array]) -> Array:
    xp = namespace(*counts)
    index_type = np.intp if xp is np else np.int32
    return sum(look_up(log_factorials(), xp.asarray(count).astype(index_type)) for count in counts)


def _deviance(law: Law, cells: list[Array]) -> Array:
    return sum(deviance(o, e, o - e) for o, e in zip(cells, law.expected, strict=True))
