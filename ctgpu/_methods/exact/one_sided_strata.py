"""The exact one-sided test of 2×2 tables within strata, after Birch.

Its statistic is the sum of the strata's top-left cells, each of which is hypergeometric. The law of
that sum comes from a Fourier transform, which is precise only near the law's peak. So each cell's
law is first *tilted*: its chance of k is multiplied by exp(θ k), which moves the peak to the
observed sum. The tilt is divided out at the end.
"""

from typing import NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, group_by, ranges
from ctgpu._tables.tables import Tables

# A tilted law is cut off this many standard deviations and further counts from its peak.
_SDS, _MORE = 9, 24
_VALUES_AT_ONCE, _MOST_STEPS, _LARGEST_STEP = 2**20, 200, 2.0


class _Strata(NamedTuple):
    """Arrays are [stratum]. Strata of one table with equal margins are listed once."""

    table: np.ndarray  # rising
    row: np.ndarray
    column: np.ndarray
    n: np.ndarray
    repeats: np.ndarray

    def by_table(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.table, values * self.repeats)


class _Tilted(NamedTuple):
    stratum: np.ndarray  # [outcome]
    corner: np.ndarray  # [outcome]: the top-left count
    chance: np.ndarray  # [outcome]
    log_scale: np.ndarray  # [table]: the logarithm of the mean of exp(θ × sum) before the tilt
    mean: np.ndarray  # [table]
    sd: np.ndarray  # [table]


def one_sided_tails(tables: Tables, ids: np.ndarray, alternative: str) -> np.ndarray:
    """Return [2, id]: the chance of a more extreme sum than each table's, and of an equal sum."""
    tails = np.zeros((2, len(ids)))
    loads = tables.reduce(np.sqrt(tables.partials.totals) * _SDS + 2 * _MORE)[ids]
    for places in group_by(loads.cumsum() // _VALUES_AT_ONCE):
        some = tables.take(ids[places])
        a, b, c, d = some.counts.reshape(-1, 4).T
        n = a + b + c + d
        is_high = some.reduce(a - (a + b) / n * (a + c)) > 0
        # Swapping the columns makes the tail that lies away from the mean an upper tail.
        a, b, c = np.where(is_high[some.owners], [a, b, c], [b, a, d])
        margins, kinds = distinct_combinations(some.owners, a + b, a + c, n)
        table, row, column, n = margins
        strata = _Strata(table, row, column, n, np.bincount(kinds))
        beyond, tied = _upper_tails(strata, some.reduce(a))
        is_wanted_side = is_high == (alternative == "greater")
        tails[:, places] = np.where(is_wanted_side, beyond, (1 - beyond - tied).clip(min=0)), tied
    return tails


def _upper_tails(strata: _Strata, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tilt = np.zeros(len(observed))
    for _ in range(_MOST_STEPS):
        tilted = _tilted(strata, tilt)
        gap = observed - tilted.mean
        if not (is_far := abs(gap) > tilted.sd + 0.5).any():
            break
        step = (gap / tilted.sd.clip(min=1e-9) ** 2).clip(-_LARGEST_STEP, _LARGEST_STEP)
        tilt = np.where(is_far, np.maximum(tilt + step, tilt / 2), tilt)
    else:
        raise ArithmeticError("the tilt of a one-sided test did not settle")
    beyond, tied = np.zeros((2, len(observed)))
    lengths = 2 ** np.ceil(np.log2(2 * (_SDS * tilted.sd + _MORE))).astype(int)
    for tables in group_by(lengths):
        length = int(lengths[tables[0]])
        further = np.arange(length // 2)
        law = _law_of_sums(strata, tilted, tables, length)
        chances = np.take_along_axis(law, (observed[tables, None] + further) % length, axis=1)
        chances = chances.clip(min=0) * np.exp(-tilt[tables, None] * further)
        beyond[tables], tied[tables] = chances[:, 1:].sum(axis=1), chances[:, 0]
    scale = np.exp(tilted.log_scale - tilt * observed)
    return beyond * scale, tied * scale


def _tilted(strata: _Strata, tilt: np.ndarray) -> _Tilted:
    from scipy.special import gammaln

    row, column, n = (total.astype(float) for total in strata[1:4])
    own_tilt = tilt[strata.table]
    least, most = np.maximum(row + column - n, 0), np.minimum(row, column)
    # The peak is within 1 of the count that gives the stratum an odds ratio of exp(θ).
    inverse = np.exp(-own_tilt)
    linear = row + column + inverse * (n - row - column)
    root = np.sqrt((linear**2 - 4 * (1 - inverse) * row * column).clip(min=0))
    peak = (2 * row * column / (linear + root)).clip(least, most)
    reach = _SDS * np.sqrt(np.minimum(peak - least, most - peak)) + _MORE
    first, last = np.maximum(np.floor(peak - reach), least), np.minimum(np.ceil(peak + reach), most)
    sizes = (last - first + 1).astype(np.int64)
    count, stratum = ranges(first.astype(np.int64), sizes), np.arange(len(n)).repeat(sizes)
    offsets = (row, -1), (column, -1), (n - row - column, 1)
    logs = own_tilt[stratum] * count - gammaln(count + 1)
    logs -= sum(gammaln(total[stratum] + sign * count + 1) for total, sign in offsets)
    top = np.maximum.reduceat(logs, sizes.cumsum() - sizes)
    weights = np.exp(logs - top[stratum])
    totals = np.bincount(stratum, weights)
    chance = weights / totals[stratum]
    mean = np.bincount(stratum, chance * count)
    variance = np.bincount(stratum, chance * (count - mean[stratum]) ** 2)
    of_margins = sum(gammaln(total + 1) for total in (row, n - row, column, n - column))
    log_scale = top + np.log(totals) + (of_margins - gammaln(n + 1))
    log_scale, mean, variance = map(strata.by_table, (log_scale, mean, variance))
    return _Tilted(stratum, count, chance, log_scale, mean, np.sqrt(variance))


def _law_of_sums(strata: _Strata, tilted: _Tilted, tables: np.ndarray, length: int) -> np.ndarray:
    """The tilted chances [table, sum modulo `length`] of some tables."""
    transforms = np.ones((len(tables), length // 2 + 1), complex)
    firsts = np.searchsorted(tilted.stratum, np.arange(len(strata.table) + 1))
    wanted = np.flatnonzero(np.isin(strata.table, tables))
    parts = min(-(-len(wanted) * length // _VALUES_AT_ONCE), len(wanted))
    for own in np.array_split(wanted, parts):
        sizes = firsts[own + 1] - firsts[own]
        outcomes = ranges(firsts[own], sizes)
        places = np.arange(len(own)).repeat(sizes) * length + tilted.corner[outcomes] % length
        laws = np.bincount(places, tilted.chance[outcomes], len(own) * length).reshape(-1, length)
        factors = np.fft.rfft(laws) ** strata.repeats[own, None]
        owners, starts = np.unique(strata.table[own], return_index=True)
        transforms[np.searchsorted(tables, owners)] *= np.multiply.reduceat(factors, starts)
    return np.fft.irfft(transforms, length)
