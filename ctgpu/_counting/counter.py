"""From coded rows to the tables of any pairs, by whichever counter suits them.

`benchmarks/counters.py` shows what each special counter gains over the general one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ctgpu._counting.bits import MOST_LEVELS, fill_by_bits
from ctgpu._counting.keys import count_within_strata, fill_by_keys
from ctgpu._tables.codes import Codes
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

_MOST_COPIED_BYTES, _INDICATORS_AT_ONCE = 2**27, 2**25


def count(
    codes: Codes,
    levels: np.ndarray,
    pairs: np.ndarray,
    controls: np.ndarray | None = None,
    *,
    device: Any = None,
    compiles: bool = False,
) -> Tables:
    """Count each pair [pair, 2] within the rows' strata and the levels of the pair's controls.

    `controls` holds columns [pair, control], with −1 for none. The tables keep their empty levels.
    `compiles` says that this call is part of a job that will repay compiling a kernel.
    """
    if codes.strata is not None or controls is not None:
        controls = np.zeros((len(pairs), 0), int) if controls is None else controls
        return count_within_strata(codes, levels, pairs, controls)
    shapes = levels.take(pairs)
    count_type = np.int64 if codes.weights is None else codes.weights.dtype
    tables = Tables(np.zeros(shapes[:, 0] @ shapes[:, 1], count_type), shapes)
    is_filled = (np.minimum(*shapes.T) > 0) & (codes.values.shape[1] > 0)
    by_bits = is_filled & (np.maximum(*shapes.T) <= MOST_LEVELS) & (codes.weights is None)
    if len(ids := np.flatnonzero(by_bits)):
        fill_by_bits(tables, ids, codes, levels, pairs, device, compiles)
    fill_by_keys(tables, np.flatnonzero(is_filled & ~by_bits), codes, levels, pairs)
    return tables


def count_batches(
    no_rows: Codes, levels: np.ndarray, pairs: np.ndarray, batches: Iterable[Codes], device: Any
) -> Tables:
    """Add up the tables of some batches of rows. The sum starts with those of `no_rows`."""
    counted = (count(codes, levels, pairs, device=device) for codes in batches)
    return reduce(Tables.added, counted, count(no_rows, levels, pairs))


def burt_table(codes: Codes, levels: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, ...]:
    """Count the neighbouring columns `block` against all columns, by one matrix product.

    Return their tables side by side [level in the block, level], every level's total, and the total
    of all rows. Strata are ignored, and the tables are only as precise as float32.
    """
    firsts, rows = levels.cumsum() - levels, codes.values.shape[1]
    own = slice(firsts[block[0]], firsts[block[-1]] + levels[block[-1]])
    owners = np.arange(len(levels)).repeat(levels)
    level = (np.arange(len(owners)) - firsts[owners]).astype(codes.values.dtype)[:, None]
    weights = np.ones(rows, np.float32) if codes.weights is None else codes.weights
    counts = np.zeros((own.stop - own.start, len(owners)), np.float32)
    totals, step = np.zeros(len(owners)), max(_INDICATORS_AT_ONCE // len(owners), 1)
    for first in range(0, rows, step):
        has_level = (codes.values[:, first : first + step][owners] == level).astype(np.float32)
        part = weights[first : first + step].astype(np.float32)
        counts += (has_level[own] * part) @ has_level.T
        totals += has_level @ part
    return counts, totals, weights.sum()


@dataclass(frozen=True)
class CountedPairs:
    """A screen's pairs, whose tables have all been counted."""

    pairing: Pairing
    counted: Tables  # in the order of the pairs
    unweighted_codes = None

    def part(self, numbers: np.ndarray) -> "CountedPairs":
        """Return just what a worker needs for the pairs `numbers`."""
        pairing = Pairing(self.pairing.levels, self.pairing.columns(numbers))
        return CountedPairs(pairing, self.counted.take(numbers))

    def tables(self, device: Any, *, compiles: bool = False) -> Tables:
        """Return the tables of all pairs, without their empty levels."""
        return self.counted.without_empty_levels()


@dataclass(frozen=True)
class CodedPairs:
    """A screen's pairs, whose tables are counted a block at a time. Compare `CountedPairs`."""

    pairing: Pairing
    codes: Codes

    @property
    def unweighted_codes(self) -> np.ndarray | None:
        return self.codes.values if self.codes.weights is None else None

    def part(self, numbers: np.ndarray) -> "CodedPairs":
        levels, order, ordered = self.pairing.levels, self.pairing.order, self.pairing.ordered
        pairs, is_used = self.pairing.columns(numbers), np.zeros(len(levels), bool)
        is_used[pairs] = True
        used = np.flatnonzero(is_used)
        if self.codes.values.nbytes > _MOST_COPIED_BYTES and 2 * len(used) > len(levels):
            # Scattered pairs would copy nearly all of the codes.
            return CodedPairs(Pairing(levels, pairs, ordered=ordered), self.codes)
        if self.pairing.listed is None and order is not None:
            # Counting is quickest if the columns on each side of a block are next to each other.
            used = order[is_used[order]]
        places = np.zeros(len(levels), np.int32)
        places[used] = np.arange(len(used))
        ordered = None if ordered is None else ordered[used]
        pairing = Pairing(levels[used], places[pairs], ordered=ordered)
        return CodedPairs(pairing, self.codes.of_columns(used))

    def tables(self, device: Any, *, compiles: bool = False) -> Tables:
        levels, pairs = self.pairing.levels, self.pairing.columns()
        counted = count(self.codes, levels, pairs, device=device, compiles=compiles)
        ordered = None if self.pairing.ordered is None else self.pairing.ordered[pairs]
        return counted.with_order(ordered).without_empty_levels()


PairData: TypeAlias = CountedPairs | CodedPairs
