"""Pack bands of columns into bits, and run the kernels of the sieve on a pair of bands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctgpu._counting.bits import shared_bits_of_pairs
from ctgpu._engine import costs
from ctgpu._engine.calls import halvings, padded, within_memory
from ctgpu._jobs.sieve_guesses import MOST_LEVELS
from ctgpu._support.numerics import Array, next_power_of_two
from ctgpu._tables.tables import Tables

# The rough seconds of one core in a task. A checkpoint counts the tasks, so changing these figures
# needs a new checkpoint format.
TASK_SECONDS = 0.4
_LEAST_BAND, USUAL_BAND, _WIDEST_BAND = 128, 1024, 4096
# Bands grow beyond the usual width only if at least this many bands remain.
_FEWEST_WIDE_BANDS = 8

_WORDS_PER_STEP = 8
# Up to this many rows, the product of two counts is exact in float32.
_MOST_ROWS_IN_FLOAT32 = 2**12
# The columns of each side that a CPU takes at once. Their tables stay in its cache.
_TILE = (8, 128)
_LEAST_WORDS, _DOUBLED_WORDS = 2**17, 2**20
# An accelerator pads the levels to one of these numbers, and compiles a program for each.
_LEVEL_CLASSES = (3, 6, MOST_LEVELS)
# The share of an accelerator's memory that the counts of one call may take.
_MEMORY_SHARE = 1 / 16
# The marks that the sieve can give a pair.
SET_ASIDE, PROMISING, UNTESTABLE = range(3)

# The promising pairs [pair, 2] as places in two bands, and the number of untestable pairs.
Survivors: TypeAlias = tuple[np.ndarray, int]


class Extent(NamedTuple):
    """Which pairs of two padded bands are real."""

    left_columns: Array
    right_columns: Array
    is_one_band: Array  # then only the pairs above the diagonal count


class TiledBitmaps(NamedTuple):
    """A band of columns with equal numbers of levels, in tiles, as the CPU's sieve takes it."""

    words: Array  # uint64 [tile × level × step, word, column]
    totals: Array  # [tile × level, column]: the bits that are set
    tiles: Array
    levels: Array
    steps: Array
    has_gaps: Array


def widest_band(columns: int) -> int:
    """The most columns in a band of a job. Wide bands save calls, and many bands share out well."""
    fitting = next_power_of_two(columns // _FEWEST_WIDE_BANDS + 1) // 2
    return min(max(fitting, USUAL_BAND), _WIDEST_BAND)


def band_width(levels: int, rows: int, widest: int) -> int:
    """How many columns with this number of levels make a band."""
    fitting = (TASK_SECONDS / costs.sieve_seconds(levels**2, rows)) ** 0.5
    return int(np.clip(fitting // _LEAST_BAND * _LEAST_BAND, _LEAST_BAND, widest))


@dataclass(frozen=True)
class Band:
    """Columns with equal numbers of levels, as the bitmaps that `sieve_kernels.py` describes."""

    columns: np.ndarray
    bitmaps: np.ndarray  # uint64 [level, column, word]
    has_gaps: bool
    widest: int  # the limit for all bands of the job, which sets the size of an accelerator's calls

    @classmethod
    def of(
        cls, codes: np.ndarray, columns: np.ndarray, levels: int, widest: int = USUAL_BAND
    ) -> "Band":
        """Pack `columns` into a band. `codes` [column, row] holds all columns, not only these."""
        words = max(-(-codes.shape[1] // (64 * _WORDS_PER_STEP)), 1) * _WORDS_PER_STEP
        bitmaps = np.zeros((levels, len(columns), 8 * words), np.uint8)
        # Read as unsigned, a gap's negative code comes after every level.
        unsigned = codes[columns].astype(np.int8, copy=False).view(np.uint8)
        for level, bitmap in enumerate(bitmaps):
            bits = np.packbits(unsigned <= level, axis=1)
            bitmap[:, : bits.shape[1]] = bits
        return cls(columns, bitmaps.view(np.uint64), bool((unsigned >= levels).any()), widest)

    @property
    def rows(self) -> int:
        """With padding."""
        return 64 * self.bitmaps.shape[2]

    def part(self, first: int, width: int) -> "Band":
        some = slice(first, first + width)
        return replace(self, columns=self.columns[some], bitmaps=self.bitmaps[:, some])


def sieve_bands(left: Band, right: Band, chords: np.ndarray, device: Any) -> Survivors:
    """Sieve all pairs of two bands, or of one band with itself."""
    from ctgpu._engine.compiling import Runner

    runner = Runner(device)
    # The kernels compute in the type of the chords.
    chords = chords.astype(np.float32 if left.rows <= _MOST_ROWS_IN_FLOAT32 else np.float64)
    if not runner.accelerated:
        return _part_by_part(left, right, USUAL_BAND, partial(_by_tiles, chords, runner))
    most_levels = max(len(left.bitmaps), len(right.bitmaps))
    levels = next(levels for levels in _LEVEL_CLASSES if levels >= most_levels)
    largest = next_power_of_two(band_width(levels, left.rows, left.widest))
    while (levels * largest) ** 2 * np.int32().nbytes > _MEMORY_SHARE * runner.memory:
        largest //= 2

    def attempt(shape: tuple[int, int]) -> Survivors:
        return _part_by_part(left, right, shape[1], partial(_by_product, shape, chords, runner))

    shapes = [(levels, width) for width in halvings(largest)]
    return within_memory("sieving", runner.device, attempt, shapes)


def tables_of(left: Band, right: Band, places: np.ndarray) -> Tables:
    """Count the tables of a few pairs `places` [pair, 2] on the host. Empty levels are kept."""
    bitmaps = [band.bitmaps.reshape(-1, band.bitmaps.shape[2]) for band in (left, right)]
    rows, columns = (
        side[:, None] + len(band.columns) * np.arange(len(band.bitmaps))
        for band, side in zip((left, right), places.T, strict=True)
    )
    shared = shared_bits_of_pairs(bitmaps[0], rows, bitmaps[1], columns)
    corners = np.pad(shared, [(0, 0), (1, 0), (1, 0)])
    return Tables.from_array(np.diff(np.diff(corners, axis=1), axis=2))


def _part_by_part(
    left: Band, right: Band, width: int, sieve: Callable[[Band, Band, Extent], Survivors]
) -> Survivors:
    """Cut two bands into parts of `width` columns, and sieve each pair of parts."""
    is_one_band = left.columns[0] == right.columns[0]
    down, across = (range(0, len(band.columns), width) for band in (left, right))
    places, untestable = [], 0
    for top, side in (
        combinations_with_replacement(down, 2) if is_one_band else product(down, across)
    ):
        one, other = left.part(top, width), right.part(side, width)
        sizes = np.int32(len(one.columns)), np.int32(len(other.columns))
        promising, constant = sieve(
            one, other, Extent(*sizes, np.bool_(is_one_band and top == side))
        )
        places.append(promising + np.array([top, side]))
        untestable += constant
    return np.concatenate(places), untestable


def _by_tiles(
    chords: np.ndarray, runner: Any, left: Band, right: Band, extent: Extent
) -> Survivors:
    from ctgpu._jobs.sieve_kernels import sieve_tiles

    # Round the arguments up to one of a few sizes, so that few programs serve all bands.
    needed = max(len(left.bitmaps), len(right.bitmaps)) * left.bitmaps.shape[2] * USUAL_BAND
    room = _LEAST_WORDS
    while room < needed:
        room *= 8 if room < _DOUBLED_WORDS else 2
    bitmaps = [_in_tiles(band, tile, room) for band, tile in zip((left, right), _TILE, strict=True)]
    marks = np.zeros((*(USUAL_BAND // tile for tile in _TILE), *_TILE), np.int8)
    static = (left.has_gaps or right.has_gaps,)
    marks = runner.fetch(runner.call(sieve_tiles, static, marks, *bitmaps, extent, chords))
    promising = np.column_stack(np.unravel_index(np.flatnonzero(marks == PROMISING), marks.shape))
    tiles, within_tiles = np.hsplit(promising, 2)
    return tiles * _TILE + within_tiles, int(np.count_nonzero(marks)) - len(promising)


def _in_tiles(band: Band, tile: int, room: int) -> TiledBitmaps:
    levels, tiles = len(band.bitmaps), -(-len(band.columns) // tile)
    by_column = padded(band.bitmaps.swapaxes(0, 1), tiles * tile)
    words = by_column.reshape(tiles, tile, -1, _WORDS_PER_STEP).transpose(0, 2, 3, 1)
    totals = np.bitwise_count(words).reshape(tiles * levels, -1, tile).sum(axis=1, dtype=np.int32)
    return TiledBitmaps(
        words=padded(words.reshape(-1, _WORDS_PER_STEP, tile), room // (_WORDS_PER_STEP * tile)),
        totals=padded(totals, MOST_LEVELS * USUAL_BAND // tile),
        tiles=np.int32(tiles),
        levels=np.int32(levels),
        steps=np.int32(band.bitmaps.shape[2] // _WORDS_PER_STEP),
        has_gaps=np.bool_(band.has_gaps),
    )


def _by_product(
    shape: tuple[int, int], chords: np.ndarray, runner: Any, left: Band, right: Band, extent: Extent
) -> Survivors:
    """`shape` is the levels and columns of a call. It is repeated until all pairs are listed."""
    from ctgpu._jobs.sieve_kernels import sieve_product

    bitmaps = [_padded_bytes(band, *shape) for band in (left, right)]
    lists, listed = [], 0
    with runner.turn():
        while True:
            data = (*bitmaps, extent, chords, np.int32(listed))
            places, promising, untestable = runner.fetch(
                runner.call(sieve_product, (), None, *data)
            )
            lists.append(places[: promising - listed])
            if (listed := listed + len(places)) >= promising:
                return np.column_stack(np.divmod(np.concatenate(lists), shape[1])), int(untestable)


def _padded_bytes(band: Band, levels: int, width: int) -> np.ndarray:
    """Return uint8 [level, column, byte]. Repeating the last bitmap adds levels that are empty."""
    real_levels, columns, words = band.bitmaps.shape
    bitmaps = np.zeros((levels, width, next_power_of_two(words)), np.uint64)
    bitmaps[:real_levels, :columns, :words] = band.bitmaps
    bitmaps[real_levels:, :columns, :words] = band.bitmaps[-1]
    return bitmaps.view(np.uint8)
