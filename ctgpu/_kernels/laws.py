"""The hypergeometric, binomial and Poisson laws in one form, so that one sampler serves all."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from ctgpu._support.numerics import Array


@dataclass(frozen=True)
class Law:
    """The law of a count k with P(k) ∝ oddsᵏ / (Π (r + k)! Π (f − k)!). Arrays are [draw].

    The r + k and f − k are the cells of a small table: four for the hypergeometric law, two for
    the binomial and one for the Poisson. In full,

        P(k) = exp(log_weight(k)) Π margins! / (Π totals! Π cells!).
    """

    rising: tuple[Array, ...]
    falling: tuple[Array, ...]
    odds: Array
    margins: tuple[Array, ...]
    totals: tuple[Array, ...]
    log_weight: Callable[[Array], Array]
    expected: tuple[Array, ...]  # of the rising cells, then of the falling ones
    variance: Array
    rough_mode: Array

    @property
    def mean(self) -> Array:
        return self.expected[0]

    @property
    def mode(self) -> Array:
        """The mode or a value next to it. Rounding cannot make the result an impossible count."""
        k = jnp.floor(self.rough_mode)
        for offset in self.rising:
            k = jnp.maximum(k, -offset)
        for offset in self.falling:
            k = jnp.minimum(k, offset)
        return k

    def cells(self, k: Array) -> list[Array]:
        return [offset + k for offset in self.rising] + [offset - k for offset in self.falling]


def hypergeometric(row: Array, column: Array, n: Array) -> Law:
    """The top-left cell of a 2×2 table with first margins `row` and `column`."""
    other_rows, other_columns = n - row, n - column
    per_n = 1 / jnp.maximum(n, 1)
    top_left, bottom_right = row * column * per_n, other_rows * other_columns * per_n
    return Law(
        rising=(0.0, other_rows - column),
        falling=(row, column),
        odds=1.0,
        margins=(row, other_rows, column, other_columns),
        totals=(n,),
        log_weight=lambda k: 0.0,
        expected=(top_left, bottom_right, row * other_columns * per_n, other_rows * column * per_n),
        variance=top_left * bottom_right / jnp.maximum(n - 1, 1),
        rough_mode=(row + 1) * (column + 1) / (n + 2),
    )


def binomial(trials: Array, success: Array, failure: Array) -> Law:
    """Successes in `trials` at odds `success` : `failure`. Odds avoid the rounding in 1 − p."""
    total = jnp.where(success + failure > 0, success + failure, 1.0)
    p, q = success / total, failure / total
    # The logarithms are taken outside the sampler's branches. Inside a branch, XLA would compute
    # them again for each draw.
    log_p, log_q = jnp.log(p), jnp.log(q)
    return Law(
        rising=(0.0,),
        falling=(trials,),
        odds=success / failure,
        margins=(trials,),
        totals=(),
        log_weight=lambda k: k * log_p + (trials - k) * log_q,
        expected=(trials * p, trials * q),
        variance=trials * p * q,
        rough_mode=(trials + 1) * p,
    )


def poisson(mean: Array) -> Law:
    log_mean = jnp.log(mean)
    return Law(
        rising=(0.0,),
        falling=(),
        odds=mean,
        margins=(),
        totals=(),
        log_weight=lambda k: k * log_mean - mean,
        expected=(mean,),
        variance=mean,
        rough_mode=mean,
    )
