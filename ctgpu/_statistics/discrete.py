"""Döhler, Durand and Roquain's step-down adjustment, which knows the exact laws of 2×2 tests.

Let F(t) be a test's null chance of p ≤ t. At a threshold t, the test *spends* F(t) / (1 − F(t)).
The k-th smallest p-value is adjusted to the running maximum of what all tests spend at it, divided
by k. Any valid test has F(t) ≤ t, which stands in where the law is not worked out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView
from ctgpu._support.keys import distinct_combinations, group_by
from ctgpu._tables.tables import Tables

# Where the first cell has a larger standard deviation, F(t) is within about a tenth of t anyway.
_LARGEST_SD = 20
# Outcomes are listed this far from their mean. Those beyond have less chance than `_UNLISTED`.
_SDS_LISTED, _MORE_LISTED, _UNLISTED = 12, 30, 1e-30
_OUTCOMES_AT_ONCE = 2**18
# A p-value and the same value of its law are summed in different ways.
_SAME_PVALUE = 1 + 1e-9
_GRID = np.geomspace(1e-20, 1, 401)[:-1]


@dataclass(frozen=True)
class FourfoldMargins:
    """The distinct margins of a family's 2×2 tables. Arrays are [margins]."""

    row: np.ndarray  # the first row's total
    column: np.ndarray
    n: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, tables: Tables) -> "FourfoldMargins":
        """The tables must have no empty level."""
        firsts = tables.offsets[:-1][(tables.shapes == 2).all(axis=1)]
        a, b, c, d = (tables.counts[firsts + cell] for cell in range(4))
        return cls(a + b, a + c, a + b + c + d, np.ones(len(a))).distinct()

    def distinct(self) -> "FourfoldMargins":
        """Merge equal margins, and drop those whose law would gain nothing."""
        is_kept = _moments(self.row, self.column, self.n)[1] <= _LARGEST_SD
        margins, places = distinct_combinations(
            self.row[is_kept], self.column[is_kept], self.n[is_kept]
        )
        row, column, n = margins
        return FourfoldMargins(row, column, n, np.bincount(places, self.repeats[is_kept], len(n)))


class Spending(NamedTuple):
    """What the tests with a known law spend at some rising thresholds."""

    thresholds: np.ndarray
    spent: np.ndarray
    tests: float

    @classmethod
    def of(
        cls,
        margins: FourfoldMargins | None,
        score: str,
        least_n: int,
        thresholds: np.ndarray = _GRID,
    ) -> "Spending":
        steps, tests = np.zeros(len(thresholds) + 1), 0.0
        if margins is not None:
            tests = float(margins.repeats[margins.n >= least_n].sum())
            for pvalues, growth in _steps(margins, score, least_n):
                places = np.searchsorted(thresholds * _SAME_PVALUE, pvalues)
                steps += np.bincount(places, growth, len(steps))
        unlisted = tests * np.minimum(thresholds, _UNLISTED)
        return cls(
            thresholds,
            np.where(thresholds * _SAME_PVALUE < 1, steps[:-1].cumsum() + unlisted, np.inf),
            tests,
        )

    def of_family(self, family: float) -> np.ndarray:
        """What a family of this many tests spends."""
        with np.errstate(divide="ignore"):
            odds = self.thresholds / (1 - self.thresholds)
        return self.spent + (family - self.tests) * odds if family > self.tests else self.spent

    def reach(self, allowed: np.ndarray, family: float) -> np.ndarray:
        """An upper limit on the thresholds at which a family spends no more than is `allowed`."""
        places = np.searchsorted(self.of_family(family), allowed, "right")
        return np.append(self.thresholds, 1)[places]


def adjust_discretely(
    pvalues: np.ndarray,
    others: np.ndarray,
    repeats: np.ndarray,
    margins: FourfoldMargins | None,
    score: str,
    least_n: int,
) -> np.ndarray:
    """Like `adjust_among`. No p-value falls, so that only those up to alpha need be kept."""
    is_tested = ~np.isnan(pvalues)
    rising, places = np.unique(np.append(pvalues[is_tested], others), return_inverse=True)
    tied = np.bincount(places, np.append(np.ones(is_tested.sum()), repeats), len(rising))
    spent = Spending.of(margins, score, least_n, rising).of_family(tied.sum())
    # Of tied p-values, the first has the lowest rank, and so decides for all.
    first_ranks = tied.cumsum() - tied + 1
    by_value = np.maximum.accumulate(np.where(tied > 0, spent / first_ranks, 0)).clip(rising, 1)
    adjusted = np.full(pvalues.shape, np.nan)
    adjusted[is_tested] = by_value[places[: is_tested.sum()]]
    return adjusted


def _moments(row: np.ndarray, column: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first cell's mean and standard deviation."""
    mean = row / n * column
    return mean, np.sqrt(mean * (1 - row / n) * (n - column) / (n - 1))


def _steps(
    margins: FourfoldMargins, score: str, least_n: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the p-values below 1 that tests can give, and how much each adds to their spending."""
    row, column, n = margins.row, margins.column, margins.n
    mean, sd = _moments(row, column, n)
    reach = _SDS_LISTED * sd + _MORE_LISTED
    least = np.maximum(np.maximum(row + column - n, 0), np.floor(mean - reach))
    most = np.minimum(np.minimum(row, column), np.ceil(mean + reach))
    wanted = np.flatnonzero(n >= least_n)
    widths = 2 ** np.ceil(np.log2(most - least + 1))
    for alike in (wanted[ids] for ids in group_by(widths[wanted])):
        width = int(widths[alike[0]])
        for ids in np.array_split(alike, -(-len(alike) * width // _OUTCOMES_AT_ONCE)):
            first = least[ids, None] + np.arange(width)
            totals = (total[ids, None] for total in (row, column, n))
            pvalues = _attainable(
                np.minimum(first, most[ids, None]), first <= most[ids, None], *totals, score=score
            )
            odds = np.maximum.accumulate(np.nan_to_num(pvalues / (1 - pvalues)), axis=1)
            growth = np.diff(odds, axis=1, prepend=0) * margins.repeats[ids, None]
            yield pvalues[growth > 0], growth[growth > 0]


def _attainable(
    a: np.ndarray, is_listed: np.ndarray, *totals: np.ndarray, score: str
) -> np.ndarray:
    """From first cells [margins, outcome] to rising p-values, with NaN for repeats and for 1."""
    row, column, n = totals
    b, c, d = row - a, column - a, n - row - column + a
    ratios = np.where(is_listed[:, 1:], (b * c)[:, :-1] / (a * d)[:, 1:].clip(min=1), 1)
    logs = np.pad(np.log(ratios).cumsum(axis=1), ((0, 0), (1, 0)))
    chances = np.exp(logs - logs.max(axis=1, keepdims=True)) * is_listed
    view = HostView(np.array([[a, b], [c, d]], np.int64).reshape(2, 2, -1))
    view.any_order = True
    low, high = (ends.reshape(a.shape) for ends in lookup(score).tie_band(view))
    order = np.argsort(-high, axis=1, kind="stable")
    low, high, chances = (np.take_along_axis(one, order, axis=1) for one in (low, high, chances))
    pvalues = chances.cumsum(axis=1) / chances.sum(axis=1, keepdims=True)
    ends_a_tie = np.pad((low[:, 1:] + high[:, 1:]) / 2 < low[:, :-1], ((0, 0), (0, 1)))
    return np.where(ends_a_tie & (pvalues * _SAME_PVALUE < 1), pvalues, np.nan)
