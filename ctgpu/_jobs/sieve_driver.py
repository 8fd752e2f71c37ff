"""Pack bands of columns into bits, and run the kernels of the sieve on a pair of bands."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ctgpu._counting.bits import shared_bits_of_pairs
from ctgpu._engine.calls import halvings, padded, within_memory
from ctgpu._jobs.sieve_guesses import MOST_LEVELS, MarginSums, TableSums
from ctgpu._support.numerics import Array
from ctgpu._tables.tables import Tables

MOST_COLUMNS = 1024  # in a band
_WORDS_PER_STEP = 8
# The columns of each side that a CPU takes at once. Their tables stay in its cache.
_TILE = (8, 128)
_LEAST_WORDS, _DOUBLED_WORDS = 2**17, 2**20
# The marks that the sieve can give a pair.
SET_ASIDE, PROMISING, UNTESTABLE = range(3)


class TiledBitmaps(NamedTuple):
    """A band of columns with equal numbers of levels, in tiles, as the CPU's sieve takes it."""

    words: Array  # uint64 [tile × level × step, word, column]
    totals: Array  # [tile × level, column]: the bits that are set
    tiles: Array
    levels: Array
    steps: Array
    has_gaps: Array


@dataclass(frozen=True)
class Band:
    """Columns with equal numbers of levels, as the bitmaps that `sieve_kernels.py` describes."""

    columns: np.ndarray
    bitmaps: np.ndarray  # uint64 [level, column, word]
    has_gaps: bool

    @classmethod
    def of(cls, codes: np.ndarray, columns: np.ndarray, levels: int) -> "Band":
        """Pack `columns` into a band. `codes` [column, row] holds all columns, not only these."""
        words = max(-(-codes.shape[1] // (64 * _WORDS_PER_STEP)), 1) * _WORDS_PER_STEP
        bitmaps = np.zeros((levels, len(columns), 8 * words), np.uint8)
        # Read as unsigned, a gap's negative code comes after every level.
        unsigned = codes[columns].astype(np.int8, copy=False).view(np.uint8)
        for level, bitmap in enumerate(bitmaps):
            bits = np.packbits(unsigned <= level, axis=1)
            bitmap[:, : bits.shape[1]] = bits
        return cls(columns, bitmaps.view(np.uint64), bool((unsigned >= levels).any()))

    @property
    def steps(self) -> int:
        return self.bitmaps.shape[2] // _WORDS_PER_STEP


def sieve_bands(left: Band, right: Band, chords: np.ndarray, device: Any) -> tuple[np.ndarray, int]:
    """Return the promising pairs [pair, 2] as places in the bands, and how many are untestable."""
    from ctgpu._engine.compiling import Runner

    runner, is_one_band = Runner(device), left.columns[0] == right.columns[0]
    if runner.accelerated:
        marks = within_memory(
            "sieving",
            runner.device,
            lambda lanes: _side_by_side(left, right, chords, lanes, runner),
            halvings(MOST_COLUMNS),
        )
    else:
        marks = _tile_by_tile(left, right, is_one_band, chords, runner)
    marks = np.triu(marks, 1) if is_one_band else marks
    marked = np.flatnonzero(marks != SET_ASIDE)
    places = np.column_stack(np.divmod(marked, marks.shape[1]))
    kinds = marks[tuple(places.T)]
    return places[kinds == PROMISING], int(np.count_nonzero(kinds == UNTESTABLE))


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


def _tile_by_tile(
    left: Band, right: Band, is_one_band: bool, chords: np.ndarray, runner: Any
) -> np.ndarray:
    from ctgpu._jobs.sieve_kernels import sieve_tiles

    # Round the arguments up to one of a few sizes, so that few programs serve all bands.
    room = _LEAST_WORDS
    while (
        room
        < max(len(band.bitmaps) * band.bitmaps.shape[2] for band in (left, right)) * MOST_COLUMNS
    ):
        room *= 8 if room < _DOUBLED_WORDS else 2
    bitmaps = [_in_tiles(band, tile, room) for band, tile in zip((left, right), _TILE, strict=True)]
    marks = np.zeros((*(MOST_COLUMNS // tile for tile in _TILE), *_TILE), np.int8)
    marks = runner.fetch(
        runner.call(sieve_tiles, (), marks, *bitmaps, np.bool_(is_one_band), chords)
    )
    by_column = marks.swapaxes(1, 2).reshape(MOST_COLUMNS, MOST_COLUMNS)
    return by_column[: len(left.columns), : len(right.columns)]


def _in_tiles(band: Band, tile: int, room: int) -> TiledBitmaps:
    levels, tiles = len(band.bitmaps), -(-len(band.columns) // tile)
    by_column = padded(band.bitmaps.swapaxes(0, 1), tiles * tile)
    words = by_column.reshape(tiles, tile, -1, _WORDS_PER_STEP).transpose(0, 2, 3, 1)
    totals = np.bitwise_count(words).reshape(tiles * levels, -1, tile).sum(axis=1, dtype=np.int32)
    return TiledBitmaps(
        words=padded(words.reshape(-1, _WORDS_PER_STEP, tile), room // (_WORDS_PER_STEP * tile)),
        totals=padded(totals, MOST_LEVELS * MOST_COLUMNS // tile),
        tiles=np.int32(tiles),
        levels=np.int32(levels),
        steps=np.int32(band.steps),
        has_gaps=np.bool_(band.has_gaps),
    )


def _side_by_side(
    left: Band, right: Band, chords: np.ndarray, lanes: int, runner: Any
) -> np.ndarray:
    """Queue the calls for `lanes` columns of the left band at a time, against all of the right."""
    from ctgpu._engine.compiling import Buffer
    from ctgpu._jobs.sieve_kernels import Around, PairSums, add_cell, add_shared_bits

    def on_device(bitmaps: np.ndarray, width: int) -> list[list[Any]]:
        """Send bitmaps to the device, as nested lists [level][step] of arrays [word, column]."""
        by_word = padded(bitmaps.swapaxes(0, 1), width).transpose(1, 2, 0)
        steps = np.ascontiguousarray(by_word).reshape(len(bitmaps), -1, _WORDS_PER_STEP, width)
        return runner.send([list(bitmap) for bitmap in steps])

    shape, across = (lanes, MOST_COLUMNS), on_device(right.bitmaps, MOST_COLUMNS)
    height, width = len(left.bitmaps), len(right.bitmaps)
    marks = np.empty((-(-len(left.columns) // lanes), *shape), np.int8)
    zero = runner.send(np.zeros(shape, np.int32))
    with runner.workspace(
        *[Buffer(shape, np.dtype(float))] * 11, Buffer(shape, marks.dtype)
    ) as space:
        buffers = (
            PairSums(TableSums(*space[:3]), MarginSums(*space[3:7]), MarginSums(*space[7:11])),
            space[11],
        )
        for part, first in enumerate(range(0, len(left.columns), lanes)):
            down = on_device(left.bitmaps[:, first : first + lanes], lanes)
            corners = [[zero] * (width + 1) for _ in range(height + 1)]
            for i, j, step in product(range(height), range(width), range(left.steps)):
                words = corners[i + 1][j + 1], down[i][step], across[j][step]
                corners[i + 1][j + 1] = runner.call(add_shared_bits, (), None, *words)
            for i, j in product(range(height), range(width)):
                above, below, last = (tuple(corners[row][j : j + 2]) for row in (i, i + 1, height))
                row_ends = corners[i][width], corners[i + 1][width]
                around = Around(above, below, row_ends, last, corners[height][width])
                buffers = runner.call(
                    add_cell, (), buffers, around, np.int32(i), np.int32(j), chords
                )
            marks[part] = runner.fetch(buffers[1])
    return marks.reshape(-1, MOST_COLUMNS)[: len(left.columns), : len(right.columns)]
