"""Which pairs the sieve lets through, given how many could be significant."""

from dataclasses import dataclass

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics import guesses
from ctgpu._statistics.adjustment import penalty
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._tables.tables import Tables

# A guess may be too large: the gate allows a p-value p to be guessed as high as p to this power.
_GUESS_POWER = 0.75
# Monte Carlo error is assumed never to make a p-value too small by this factor.
_MONTE_CARLO_MARGIN = 8


@dataclass(frozen=True)
class Candidates:
    numbers: np.ndarray  # [pair]
    guesses: np.ndarray  # [pair, test]: NaN where there is no test
    # [pair]: the least of all approximations, since each misjudges some tables
    least_guess: np.ndarray
    chance: np.ndarray  # [pair]: the probability of its table, which no p-value is below

    @classmethod
    def of(cls, numbers: np.ndarray, tables: Tables, tests: tuple[str, ...]) -> "Candidates":
        """Guess the p-values of tables that have no empty level."""
        guessed, chance = guesses.guesses(tables)
        least = np.fmin.reduce(guessed, axis=1)
        guessed = guessed[:, [guesses.TESTS.index(name) for name in tests]]
        guessed[tables.totals[:, None] < [lookup(name).min_n for name in tests]] = np.nan
        return cls(numbers, guessed, least, chance)

    @property
    def testable(self) -> np.ndarray:
        """How many of the pairs have a statistic [test]."""
        return np.array(count_by_column(~np.isnan(self.guesses)))

    def pass_gate(self, lines: np.ndarray) -> np.ndarray:
        """Whether each pair could have a p-value as small as the line [test] of some test."""
        is_possible = self.chance[:, None] <= _MONTE_CARLO_MARGIN * lines
        is_near = self.least_guess[:, None] <= gate_of(lines)
        return in_any_column(is_possible & is_near & ~np.isnan(self.guesses))

    @property
    def least_lines(self) -> np.ndarray:
        """The lowest line at which each pair passes the gate, or NaN if it has no test."""
        guess = self.least_guess
        by_guess = np.minimum(guess ** (1 / _GUESS_POWER), guess / _MONTE_CARLO_MARGIN)
        by_chance = self.chance / _MONTE_CARLO_MARGIN
        has_test = in_any_column(~np.isnan(self.guesses))
        return np.where(has_test, np.maximum(by_guess, by_chance), np.nan)

    def guessed_discoveries(
        self, families: np.ndarray, settings: Settings, repeats: float = 1
    ) -> np.ndarray:
        """How many pairs would be significant [test] if the guesses were right.

        Each pair stands for `repeats` pairs.
        """
        least = np.maximum(self.guesses, self.chance[:, None])
        return discoveries(least, families, settings, repeats)


@dataclass(frozen=True)
class Sieved:
    """The result of one task of the sieve, or the results of several tasks joined."""

    candidates: Candidates
    testable: np.ndarray  # [task, test]: how many of all the task's pairs have a statistic
    pairs: np.ndarray  # [task]


def gate_of(lines: np.ndarray) -> np.ndarray:
    """The largest guess that is worth a test."""
    return np.maximum(lines**_GUESS_POWER, _MONTE_CARLO_MARGIN * lines)


def lines_for(significant: np.ndarray, families: np.ndarray, settings: Settings) -> np.ndarray:
    """The largest p-value [test] that would be significant, if `significant` other pairs were."""
    counts = zip(significant.tolist(), families.clip(min=1).tolist(), strict=True)
    return np.array([_line(np.array(count + 1), family, settings) for count, family in counts])


def discoveries(
    pvalues: np.ndarray, families: np.ndarray, settings: Settings, repeats: np.ndarray | float = 1
) -> np.ndarray:
    """Count the significant p-values [pair, test] of each test. Holm's count may be a bit high.

    Each pair stands for `repeats` pairs.
    """
    counts, repeats = [], np.broadcast_to(repeats, len(pvalues))
    for of_test, family in zip(pvalues.T, families.clip(min=1).tolist(), strict=True):
        small = np.flatnonzero(of_test <= settings.level)
        small = small[np.argsort(of_test[small])]
        rising, ranks = of_test[small], repeats[small].cumsum()
        counts.append(ranks[rising <= _line(ranks, family, settings)].max(initial=0))
    return np.array(counts)


def _line(rank: np.ndarray, family: int, settings: Settings) -> np.ndarray:
    rank = rank.clip(max=family)
    factor = (
        family - rank + 1 if settings.adjust == "holm" else penalty(settings.adjust, family, rank)
    )
    return np.asarray(settings.level / factor)
