"""Quantile bins from a summary of bounded size, which no order or batching of the rows changes."""

from dataclasses import dataclass, replace

import numpy as np

_MOST_BUCKETS = 2**15


@dataclass(frozen=True)
class Histogram:
    """Values in buckets, by as many leading bits as leave few enough. Arrays are [bucket], rising.

    With few distinct values each has its own, and quantiles are exact.
    """

    lows: np.ndarray
    highs: np.ndarray
    counts: np.ndarray
    dropped_bits: int
    all_whole: bool
    precision: type = np.float64  # the narrowest that the values came in

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None) -> "Histogram":
        present = ~np.isnan(values) if weights is None else ~np.isnan(values) & (weights > 0)
        values, precision = values[present].astype(np.float64, copy=False), values.dtype.type
        counts = np.ones(len(values), np.int64) if weights is None else weights[present]
        all_whole = bool((np.isfinite(values) & (values == np.floor(values))).all())
        return replace(_bucketed(values, values, counts, 0, all_whole), precision=precision)

    def merged(self, other: "Histogram") -> "Histogram":
        lows, highs = np.append(self.lows, other.lows), np.append(self.highs, other.highs)
        dropped = max(self.dropped_bits, other.dropped_bits)
        counts = np.append(self.counts, other.counts)
        both = _bucketed(lows, highs, counts, dropped, self.all_whole and other.all_whole)
        return replace(both, precision=min(self.precision, other.precision, key=np.dtype))

    def bins(self, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of at most so many bins of about equal size.

        Each takes its share of what is left, so a value that fills several leaves bins to the rest.
        """
        before, firsts = np.append(0, self.counts.cumsum()), [0]
        for left in range(wanted, 1, -1):
            if (last := firsts[-1]) == len(self.counts) - 1:
                break
            goal = before[last] + (before[-1] - before[last]) / left
            # Each later bin needs a bucket too, where there are enough.
            latest = max(len(self.counts) - left + 1, last + 1)
            firsts.append(last + 1 + int(np.abs(before[last + 1 : latest + 1] - goal).argmin()))
        return self.lows[firsts], self.highs[
            np.append(firsts[1:], len(self.counts)).astype(int) - 1
        ]


def _bucketed(
    lows: np.ndarray, highs: np.ndarray, counts: np.ndarray, dropped_bits: int, all_whole: bool
) -> Histogram:
    if not len(lows):
        return Histogram(lows, highs, counts, dropped_bits, all_whole)
    order = np.argsort(lows)
    bits = lows[order].view(np.uint64)
    # Neighbours fall into one bucket if they differ in dropped bits alone.
    differences = bits[1:] ^ bits[:-1]
    if len(differences) >= _MOST_BUCKETS:
        largest_hidden = np.partition(differences, -_MOST_BUCKETS)[-_MOST_BUCKETS]
        dropped_bits = max(dropped_bits, int(largest_hidden).bit_length())
    firsts = np.flatnonzero(np.append(True, differences >> dropped_bits > 0))
    highs = np.maximum.reduceat(highs[order], firsts)
    counts = np.add.reduceat(counts[order], firsts)
    return Histogram(lows[order[firsts]], highs, counts, dropped_bits, all_whole)
