"""Quantile bins from a summary of bounded size, which no order or batching of the rows changes."""

from dataclasses import dataclass, replace

import numpy as np

_MOST_BUCKETS = 2**15


@dataclass(frozen=True)
class Histogram:
    """A column's values, counted in buckets. The arrays are [bucket], in rising order.

    Values share a bucket if their leading bits agree. Trailing bits are dropped until there are few
    enough buckets. With few distinct values, each value has a bucket and quantiles are exact.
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
        if weights is None:
            # This sorts the values themselves, which is far faster than finding their order.
            values, counts = np.unique(values, return_counts=True)
        else:
            counts = weights[present]
        all_whole = bool((np.isfinite(values) & (values == np.floor(values))).all())
        return replace(_bucketed(values, values, counts, 0, all_whole), precision=precision)

    def merged(self, other: "Histogram") -> "Histogram":
        lows, highs = np.append(self.lows, other.lows), np.append(self.highs, other.highs)
        dropped = max(self.dropped_bits, other.dropped_bits)
        counts = np.append(self.counts, other.counts)
        both = _bucketed(lows, highs, counts, dropped, self.all_whole and other.all_whole)
        return replace(both, precision=min(self.precision, other.precision, key=np.dtype))

    def ranges(self, firsts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and greatest value of each bin, given its first bucket."""
        lasts = np.append(firsts[1:], len(self.counts)).astype(int) - 1
        return self.lows[firsts], self.highs[lasts]


def cut_around_heavy(counts: np.ndarray, wanted: int) -> list[int]:
    """Return the first bucket of each of up to `wanted` bins of about equal size.

    A *heavy* bucket fills a bin alone. The stretches between heavy ones share the other bins by
    their size, and one that is too small for a bin joins its lighter neighbour.

    >>> cut_around_heavy(np.array([1, 1, 1, 1, 90, 1, 1]), 4)
    [0, 2, 4, 5]
    """
    if not len(heavy := _heavy_buckets(counts, wanted)):
        return cut_in_turn(counts, wanted)
    starts, stops = np.append(0, heavy + 1), np.append(heavy, len(counts))
    before = np.append(0, counts.cumsum())
    shares = _apportion(before[stops] - before[starts], stops - starts, wanted - len(heavy))
    # Nothing lies beyond either end to join.
    neighbours, firsts = np.concatenate([[np.inf], counts[heavy], [np.inf]]), []
    for stretch, (start, stop, bins) in enumerate(zip(starts, stops, shares, strict=True)):
        if bins:
            firsts += [start + first for first in cut_around_heavy(counts[start:stop], bins)]
        if stop < len(counts):
            joins_next = not bins and neighbours[stretch + 1] < neighbours[stretch]
            firsts.append(start if joins_next else stop)
    return list(map(int, firsts))


def _heavy_buckets(counts: np.ndarray, wanted: int) -> np.ndarray:
    """Return the buckets that are large enough to fill a bin.

    Buckets are tried from the largest down. A bucket is heavy if it holds at least an even share of
    the observations left, split among the bins left.
    """
    largest = np.argsort(-counts, kind="stable")[:wanted]
    left = counts.sum() - counts[largest].cumsum() + counts[largest]
    fills_a_bin = counts[largest] * (wanted - np.arange(len(largest))) >= left
    return np.sort(largest[np.logical_and.accumulate(fills_a_bin)])


def _apportion(sizes: np.ndarray, most: np.ndarray, bins: int) -> np.ndarray:
    """Share out bins in proportion to sizes, by Sainte-Laguë's rule."""
    shares = np.zeros(len(sizes), np.int64)
    for _ in range(min(bins, most.sum())):
        shares[np.where(shares < most, sizes / (2 * shares + 1), -1).argmax()] += 1
    return shares


def cut_in_turn(counts: np.ndarray, wanted: int) -> list[int]:
    """From the lowest bucket up, each bin takes its share of what is left."""
    before, firsts = np.append(0, counts.cumsum()), [0]
    for left in range(wanted, 1, -1):
        if (last := firsts[-1]) == len(counts) - 1:
            break
        goal = before[last] + (before[-1] - before[last]) / left
        # Each later bin needs a bucket too, where there are enough.
        latest = max(len(counts) - left + 1, last + 1)
        firsts.append(last + 1 + int(np.abs(before[last + 1 : latest + 1] - goal).argmin()))
    return firsts


def _bucketed(
    lows: np.ndarray, highs: np.ndarray, counts: np.ndarray, dropped_bits: int, all_whole: bool
) -> Histogram:
    if not len(lows):
        return Histogram(lows, highs, counts, dropped_bits, all_whole)
    order = np.argsort(lows) if (lows[1:] < lows[:-1]).any() else slice(None)
    bits = lows[order].view(np.uint64)
    # Neighbours fall into one bucket if they differ in dropped bits alone.
    differences = bits[1:] ^ bits[:-1]
    if len(differences) >= _MOST_BUCKETS:
        largest_hidden = np.partition(differences, -_MOST_BUCKETS)[-_MOST_BUCKETS]
        dropped_bits = max(dropped_bits, int(largest_hidden).bit_length())
    firsts = np.flatnonzero(np.append(True, differences >> dropped_bits > 0))
    highs = np.maximum.reduceat(highs[order], firsts)
    counts = np.add.reduceat(counts[order], firsts)
    return Histogram(lows[order][firsts], highs, counts, dropped_bits, all_whole)
