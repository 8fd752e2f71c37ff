"""Which pairs the sieve lets through, given how many could be significant."""

from dataclasses import dataclass

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics import guesses
from ctgpu._statistics.adjustment import penalty
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._tables.ragged import Tables

# A guess may be too large by as much as this power of it.
_GUESS_POWER = 0.75
# No luck of the draws makes a p-value so many times too small.
_MONTE_CARLO_MARGIN = 8


@dataclass(frozen=True)
class Candidates:
    numbers: np.ndarray  # [pair]
    guesses: np.ndarray  # [pair, test]: NaN where there is no test
    least_guess: np.ndarray  # [pair]: by any approximation, as each has tables that it misjudges
    chance: np.ndarray  # [pair]: the probability of its table, which no p-value is below

    @classmethod
    def of(cls, numbers: np.ndarray, tables: Tables, tests: tuple[str, ...]) -> "Candidates":
        """From tables without an empty level."""
        guessed, chance = guesses.guesses(tables)
        least = np.fmin.reduce(guessed, axis=1)
        guessed = guessed[:, [guesses.TESTS.index(name) for name in tests]]
        guessed[tables.totals[:, None] < [lookup(name).min_n for name in tests]] = np.nan
        return cls(numbers, guessed, least, chance)

    @property
    def testable(self) -> np.ndarray:
        """How many there are [test]."""
        return np.array(count_by_column(~np.isnan(self.guesses)))

    def pass_gate(self, lines: np.ndarray) -> np.ndarray:
        """Whether each pair could have a p-value as small as the line [test] of some test."""
        is_possible = self.chance[:, None] <= _MONTE_CARLO_MARGIN * lines
        is_near = self.least_guess[:, None] <= gate_of(lines)
        return in_any_column(is_possible & is_near & ~np.isnan(self.guesses))

    def guessed_discoveries(
        self, families: np.ndarray, settings: Settings, repeats: float = 1
    ) -> np.ndarray:
        """The significant pairs [test] if the guesses were right, and each stood for `repeats`."""
        least = np.maximum(self.guesses, self.chance[:, None])
        return discoveries(least, families, settings, repeats)


@dataclass(frozen=True)
class Sieved:
    """What one task of the sieve has left, or several end to end."""

    candidates: Candidates
    testable: np.ndarray  # [task, test]: of all its pairs
    pairs: np.ndarray  # [task]


def gate_of(lines: np.ndarray) -> np.ndarray:
    """The largest guess that is worth a test."""
    return np.maximum(lines**_GUESS_POWER, _MONTE_CARLO_MARGIN * lines)


def lines_for(significant: np.ndarray, families: np.ndarray, settings: Settings) -> np.ndarray:
    """The largest p-value [test] that would be significant beside so many others."""
    counts = zip(significant.tolist(), families.clip(min=1).tolist(), strict=True)
    return np.array([_line(np.array(count + 1), family, settings) for count, family in counts])


def discoveries(
    pvalues: np.ndarray, families: np.ndarray, settings: Settings, repeats: float = 1
) -> np.ndarray:
    """How many of p-values [pair, test] are significant [test], or a few more under Holm's rule."""
    counts = []
    for of_test, family in zip(pvalues.T, families.clip(min=1).tolist(), strict=True):
        rising = np.sort(of_test[of_test <= settings.level])
        ranks = repeats * np.arange(1, len(rising) + 1)
        counts.append(ranks[rising <= _line(ranks, family, settings)].max(initial=0))
    return np.array(counts)


def _line(rank: np.ndarray, family: int, settings: Settings) -> np.ndarray:
    rank = rank.clip(max=family)
    factor = (
        family - rank + 1 if settings.adjust == "holm" else penalty(settings.adjust, family, rank)
    )
    return np.asarray(settings.level / factor)
