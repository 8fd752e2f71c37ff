"""Guesses at the p-values of USP and χ², which err on the small side, and the pairs they pass.

A guess only decides whether a pair is worth testing. Each is the tail of a χ² law, at a value and
on degrees of freedom that follow from a few sums over the table. The sums take NumPy or JAX arrays.

For χ², the value is Pearson's statistic, and rare cells add less to the degrees of freedom, so that
they cannot hide a link among the common cells. For USP, the value is as many standard deviations
above its degrees of freedom as D̂ is above 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import penalty
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import Array, count_by_column, in_any_column, namespace
from ctgpu._tables.tables import Tables

TESTS = ("usp", "chi2")
# The guesses have been checked for tables with up to this many rows and columns.
MOST_LEVELS = 12
# A distance variance is only rounding error if it is below this many last digits of its first term.
_LOST_IN_ROUNDING = 100
# The kernels' thresholds are lower by this share, so that float32 cannot lose a pair.
_KERNEL_SLACK = 0.005
# A guess may be too large: the cutoff allows a p-value p to be guessed as high as p to this power.
_GUESS_POWER = 0.75
# Monte Carlo error is assumed never to make a p-value too small by this factor.
_MONTE_CARLO_MARGIN = 8


def deviation_of(count: Array, row: Array, column: Array, n: Array, per_n: Array) -> Array:
    return (count * n - row * column) * per_n


def larger(one: Array, other: Array | float) -> Array:
    """A maximum that ignores the rules for NaN, which cost a CPU several instructions."""
    return namespace(one).where(one > other, one, other)


def smaller(one: Array, other: Array | float) -> Array:
    return namespace(one).where(one < other, one, other)


class TableSums(NamedTuple):
    pearson: Array
    pearson_dof: Array  # a cell that expects less than 1 adds less to these
    usp: Array  # (n − 2) Σo² − 2 Σ o·R·C, less its value at o = e

    @classmethod
    def of_cell(
        cls, deviation: Array, row: Array, column: Array, n: Array, per_n: Array
    ) -> "TableSums":
        expected = row * column * per_n
        return cls(
            pearson=deviation**2 / larger(expected, 1e-30),
            pearson_dof=smaller(expected, 1) * (1 - row * per_n) * (1 - column * per_n),
            usp=deviation * ((n - 2) * deviation - 4 * expected),
        )


class MarginSums(NamedTuple):
    """Sums over the levels of one variable, leaving out the levels that do not occur."""

    differing: Array  # the ordered pairs of observations that differ
    squares: Array  # for each observation, how many others differ, squared
    levels: Array
    reciprocals: Array  # of the levels' totals

    @classmethod
    def of_level(cls, total: Array, n: Array) -> "MarginSums":
        occurs = smaller(total, 1)
        differing = total * (n - total)
        return cls(differing, differing * (n - total), occurs, occurs / larger(total, 1))

    def pearson_terms(self, n: Array) -> tuple[Array, Array]:
        """This variable's factors in the two terms of χ²'s variance, after Haldane and Dawson."""
        unevenness = (n * self.reciprocals - self.levels**2) / (n - 2)
        return (self.levels - 1) * (n - self.levels) / (n - 1) - unevenness, unevenness

    def variance(self, n: Array) -> Array:
        """D̂ of the variable with itself, times n (n − 1)(n − 2)(n − 3)."""
        variance = (n - 1) * ((n - 2) * self.differing - 2 * self.squares) + self.differing**2
        last_digit = float(np.finfo(variance.dtype).eps) * n * n * self.differing
        is_real = variance > _LOST_IN_ROUNDING * last_digit
        return namespace(n).where(is_real, variance, 0)

    def dof(self, n: Array) -> Array:
        """One less than the number of equally common levels that would have the same spread."""
        return self.differing**2 / (n * (n * self.differing - 2 * self.squares) + self.differing**2)


class Approximation(NamedTuple):
    value: Array
    dof: Array


def approximations(cells: TableSums, x: MarginSums, y: MarginSums, n: Array) -> list[Approximation]:
    """An approximation for each of `TESTS`, then a second for χ². Both variables must vary."""
    xp, x_dof, y_dof = namespace(n), x.dof(n), y.dof(n)
    usp_dof, variances = x_dof * y_dof, x.variance(n) * y.variance(n)
    # D̂, times n (n − 1)(n − 2)(n − 3). Over permutations its variance is 2 D̂ₓ D̂ᵧ / (n (n − 3)).
    d_hat = (n - 1) * cells.usp - x.differing * y.differing * (n - 2) / (n * n)
    # No permutation changes D̂ if a variable has no variance, and so its p-value is 1.
    usp = xp.where(variances > 0, usp_dof + d_hat * xp.sqrt(usp_dof * n * (n - 3) / variances), 0)
    # A statistic cannot exceed its value for a perfect link. Near that value, its tail ends sooner
    # than the tail of the χ² law.
    per_perfect = 1 / (n * smaller(x_dof, y_dof))
    of_tests = [
        Approximation(value / larger(1 - value * per_perfect, 1e-9), larger(dof, 1))
        for value, dof in ((usp, usp_dof), (cells.pearson, cells.pearson_dof))
    ]
    return [*of_tests, _narrowed(cells.pearson, x, y, n)]


def _narrowed(pearson: Array, x: MarginSums, y: MarginSums, n: Array) -> Approximation:
    """An approximation for χ² when its variance is less than that of the χ² law.

    That happens when rare levels are crossed with groups of about equal size. The terms of such
    levels vary little, and their tails end early.
    """
    xp, mean = namespace(n), n * (x.levels - 1) * (y.levels - 1) / (n - 1)
    (x_even, x_uneven), (y_even, y_uneven) = x.pearson_terms(n), y.pearson_terms(n)
    variance = 2 * n / (n - 3) * x_even * y_even + n * n / (n - 1) * x_uneven * y_uneven
    # `scale` is the variance as a share of the χ² law's variance. It is applied twice, to allow for
    # the early end of the tails.
    scale = larger(variance / (2 * mean), 1e-6)
    dof = smaller(larger(mean / scale**2, 1), MOST_LEVELS**2)
    value = dof + (pearson - mean) / scale * xp.sqrt(dof / mean)
    applies = (scale < 1) & (n > 3)
    return Approximation(xp.where(applies, value, 0), xp.where(applies, dof, 1))


def guesses(tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Return the guesses [table, approximation], and each table's probability.

    The tables must have no empty level. Both results are NaN where a variable is constant.
    """
    from scipy import special

    guessed, chance = np.full((len(tables), len(TESTS) + 1), np.nan), np.full(len(tables), np.nan)
    varying = np.flatnonzero(np.minimum(*tables.shapes.T) > 1)
    for places, whole_counts in tables.blocks(varying):
        ids, counts = varying[places], whole_counts.astype(np.float64)
        rows, columns = counts.sum(axis=1), counts.sum(axis=0)
        n = rows.sum(axis=0)
        margins = rows[:, None], columns, n, 1 / n
        terms = TableSums.of_cell(deviation_of(counts, *margins), *margins)
        cells = TableSums(*(term.sum(axis=(0, 1)) for term in terms))
        x, y = (
            MarginSums(*np.sum(MarginSums.of_level(totals, n), axis=1))
            for totals in (rows, columns)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            for test, (value, dof) in enumerate(approximations(cells, x, y, n)):
                guessed[ids, test] = special.chdtrc(dof, value.clip(min=0))
        logs = [
            special.gammaln(array + 1).reshape(-1, len(n)).sum(axis=0)
            for array in (rows, columns, counts, n)
        ]
        chance[ids] = np.exp((logs[0] + logs[1] - logs[2] - logs[3]).clip(max=0))
    return guessed, chance


def quantile_chords(cutoff: float) -> np.ndarray:
    """Return the intercepts and slopes [2, chord] of straight thresholds in the degrees of freedom.

    The lowest of the thresholds never exceeds the value at which χ²'s upper tail is `cutoff`. That
    quantile is concave for a `cutoff` of up to a quarter, so its chords lie below it.
    """
    from scipy import special

    dof = np.array([1, 2, 4, 9, 20, 50, MOST_LEVELS**2])
    quantiles = special.chdtri(dof, cutoff) * (1 - _KERNEL_SLACK)
    if cutoff > 0.25:
        quantiles[:] = -1e30
    slopes = np.diff(quantiles) / np.diff(dof)
    return np.stack([quantiles[:-1] - slopes * dof[:-1], slopes])


@dataclass(frozen=True)
class Candidates:
    numbers: np.ndarray  # [pair]
    guesses: np.ndarray  # [pair, test]: NaN where there is no test
    # [pair]: the least of all approximations, since each misjudges some tables
    least_guess: np.ndarray
    # [pair]: the probability of its table, which no p-value is below, or a pilot's lower limit
    least_pvalue: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, tables: Tables, tests: tuple[str, ...]) -> "Candidates":
        """Guess the p-values of tables that have no empty level."""
        guessed, chance = guesses(tables)
        least = np.fmin.reduce(guessed, axis=1)
        guessed = guessed[:, [TESTS.index(name) for name in tests]]
        guessed[tables.totals[:, None] < [lookup(name).min_n for name in tests]] = np.nan
        return cls(numbers, guessed, least, chance)

    @property
    def testable(self) -> np.ndarray:
        """How many of the pairs have a statistic [test]."""
        return np.array(count_by_column(~np.isnan(self.guesses)))

    def pass_cutoff(self, thresholds: np.ndarray) -> np.ndarray:
        """Whether each pair could have a p-value as small as the threshold [test] of some test."""
        is_possible = self.least_pvalue[:, None] <= _MONTE_CARLO_MARGIN * thresholds
        is_near = self.least_guess[:, None] <= cutoff_of(thresholds)
        return in_any_column(is_possible & is_near & ~np.isnan(self.guesses))

    @property
    def least_thresholds(self) -> np.ndarray:
        """The lowest threshold at which each pair passes the cutoff, or NaN if it has no test."""
        guess = self.least_guess
        by_guess = np.minimum(guess ** (1 / _GUESS_POWER), guess / _MONTE_CARLO_MARGIN)
        by_limit = self.least_pvalue / _MONTE_CARLO_MARGIN
        has_test = in_any_column(~np.isnan(self.guesses))
        return np.where(has_test, np.maximum(by_guess, by_limit), np.nan)

    def guessed_discoveries(
        self, families: np.ndarray, settings: Settings, repeats: float = 1
    ) -> np.ndarray:
        """How many pairs would be significant [test] if the guesses were right.

        Each pair stands for `repeats` pairs.
        """
        least = np.maximum(self.guesses, self.least_pvalue[:, None])
        return discoveries(least, families, settings, repeats)


@dataclass(frozen=True)
class Sieved:
    """The result of one task of the sieve, or the results of several tasks joined."""

    candidates: Candidates
    testable: np.ndarray  # [task, test]: how many of all the task's pairs have a statistic
    pairs: np.ndarray  # [task]


def cutoff_of(thresholds: np.ndarray) -> np.ndarray:
    """The largest guess that is worth a test."""
    return np.maximum(thresholds**_GUESS_POWER, _MONTE_CARLO_MARGIN * thresholds)


def thresholds_for(significant: np.ndarray, families: np.ndarray, settings: Settings) -> np.ndarray:
    """The largest p-value [test] that would be significant, if `significant` other pairs were."""
    counts = enumerate(zip(significant.tolist(), families.clip(min=1).tolist(), strict=True))
    return np.array(
        [
            _threshold(test, np.array(count + 1), family, settings)
            for test, (count, family) in counts
        ]
    )


def discoveries(
    pvalues: np.ndarray, families: np.ndarray, settings: Settings, repeats: np.ndarray | float
) -> np.ndarray:
    """Count the significant p-values [pair, test] of each test. Stepping down may find fewer.

    Each pair stands for `repeats` pairs.
    """
    counts, repeats = [], np.broadcast_to(repeats, len(pvalues))
    for test, (of_test, family) in enumerate(zip(pvalues.T, families.clip(min=1), strict=True)):
        small = np.flatnonzero(of_test <= settings.level)
        small = small[np.argsort(of_test[small])]
        rising, ranks = of_test[small], repeats[small].cumsum()
        counts.append(
            ranks[rising <= _threshold(test, ranks, int(family), settings)].max(initial=0)
        )
    return np.array(counts)


def _threshold(test: int, rank: np.ndarray, family: int, settings: Settings) -> np.ndarray:
    rank = rank.clip(max=family)
    if settings.spending:
        return np.minimum(
            settings.spending[test].reach(settings.level * rank, family), settings.level
        )
    factor = (
        family - rank + 1 if settings.adjust == "holm" else penalty(settings.adjust, family, rank)
    )
    return np.asarray(settings.level / factor)
