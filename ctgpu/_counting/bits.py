"""The counter for columns of few levels: a cell counts the bits that two bitmaps share."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.calls import halvings, padded, within_memory
from ctgpu._engine.workers import LocalWorkers, Task
from ctgpu._support.keys import distinct_combinations, group_by
from ctgpu._support.threads import on_threads
from ctgpu._support.tuning import tuning
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables

# Past this many levels in a column, a pass over the rows beats one bit per row and cell.
MOST_LEVELS = 16
# A tile holds `_TILE` levels. A kernel call takes `_STEPS` steps, and each step takes
# `_WORDS_PER_STEP` words of 64 rows.
_TILE, _STEPS, _WORDS_PER_STEP = 128, 32, 16
_HOST_WORDS, _HOST_WORD_PAIRS, _WORD_PAIRS_PER_THREAD = 2**12, 2**18, 2**22
_CODES_PER_PASS = 2**20
# How many times faster a cell is counted in the whole square of two tiles than pair by pair.
_SQUARE_SPEEDUP = 8


class _Bits(NamedTuple):
    """A bit for each row, set where the row has a level. A column's levels lie within one tile."""

    tiles: np.ndarray  # uint64 [tile, level, word]
    firsts: np.ndarray  # [column]: the place of its first level among the levels of all tiles


def _pack(codes: np.ndarray, levels: np.ndarray, columns: np.ndarray) -> _Bits:
    firsts, used = np.zeros(len(levels), np.int64), 0
    for column, count in zip(columns.tolist(), levels[columns].tolist(), strict=True):
        if used % _TILE + count > _TILE:
            used += -used % _TILE
        firsts[column], used = used, used + count
    tile_count, words = -(-used // _TILE), -(-len(codes[0]) // 64)
    bits = np.zeros((tile_count * _TILE, 8 * words), np.uint8)

    def pack(some: np.ndarray) -> None:
        some_codes = codes[some]
        for level in range(levels[some].max()):
            packed, present = np.packbits(some_codes == level, axis=1), levels[some] > level
            bits[firsts[some[present]] + level, : packed.shape[1]] = packed[present]

    step = max(_CODES_PER_PASS // codes.shape[1], 1)
    list(on_threads(pack, np.split(columns, range(step, len(columns), step))))
    return _Bits(bits.view(np.uint64).reshape(tile_count, _TILE, words), firsts)


def fill_by_bits(
    tables: Tables,
    ids: np.ndarray,
    codes: Codes,
    levels: np.ndarray,
    pairs: np.ndarray,
    device: Any,
    compiles: bool,
) -> None:
    """Count the plain tables `ids`.

    The kernel counts every level of one tile against every level of another, and the tables are
    copied out of those squares. A small job, or pairs that would use little of their squares, are
    counted pair by pair in NumPy instead.
    """
    bits = _pack(codes.values, levels, np.flatnonzero(np.bincount(pairs.take(ids, 0).ravel())))
    tiles, (tile_count, _, words) = bits.tiles, bits.tiles.shape
    x, y = (bits.firsts[side[ids]] for side in pairs.T)
    earlier, later = np.minimum(x, y), np.maximum(x, y)
    (earlier_tiles, later_tiles), places = distinct_combinations(earlier // _TILE, later // _TILE)
    tile_pairs = np.column_stack([earlier_tiles, later_tiles])
    square_cells = len(tile_pairs) * _TILE**2
    is_scattered = tile_count > 1 and tables.sizes[ids].sum() * _SQUARE_SPEEDUP < square_cells
    is_small = not compiles and square_cells * words < tuning.word_pairs_worth_compiling
    if is_scattered or is_small:
        _fill_pair_by_pair(tables, ids, tiles.reshape(-1, words), x, y)
        return
    together = _tile_pairs_per_call(words, _STEPS)

    def fill(first: int, members: np.ndarray, device: Any) -> None:
        sides = [(tiles[one], tiles[other]) for one, other in tile_pairs[first : first + together]]
        shared = _shared_bits(sides, device)
        for positions, shape in tables.by_shape(ids[members]):
            alike = members[positions]
            corners = ((places[alike] - first) * _TILE + earlier[alike] % _TILE) * _TILE
            corners += later[alike] % _TILE
            # If a pair's first column comes later in the tiles, the square holds its table
            # transposed.
            row, column = np.indices(shape)
            layouts = np.stack([row * _TILE + column, column * _TILE + row])
            cells = layouts.take(x[alike] > y[alike], axis=0) + corners[:, None, None]
            tables.windows(shape)[tables.offsets[ids[alike]]] = shared.take(cells)

    runs = enumerate(group_by(places // together))
    list(LocalWorkers(device).run(Task(run, partial(fill, i * together, run)) for i, run in runs))


def _fill_pair_by_pair(
    tables: Tables, ids: np.ndarray, bitmaps: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """`x` and `y` [pair] are the first levels of each pair among the `bitmaps` [level, word]."""

    def fill(block: tuple[np.ndarray, tuple[int, int]]) -> None:
        alike, (height, width) = block
        rows, columns = x[alike, None] + np.arange(height), y[alike, None] + np.arange(width)
        shared = shared_bits_of_pairs(bitmaps, rows, bitmaps, columns)
        tables.windows((height, width))[tables.offsets[ids[alike]]] = shared

    cells_per_thread = _WORD_PAIRS_PER_THREAD // bitmaps.shape[1]
    threads = 1 if tables.sizes[ids].sum() <= cells_per_thread else None
    list(on_threads(fill, tables.by_shape(ids, cells_per_thread), threads))


def shared_bits_of_pairs(
    left: np.ndarray, rows: np.ndarray, right: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Count scattered pairs of one shape into an array [pair, row, column].

    `rows` [pair, row] are places among the `left` bitmaps [bitmap, word], and `columns` among the
    `right` ones.
    """
    shared = np.zeros((*rows.shape, columns.shape[1]), np.int64)
    words = min(left.shape[1], _HOST_WORDS)
    step = max(_HOST_WORD_PAIRS // (rows.shape[1] * columns.shape[1] * words), 1)
    for first, start in product(range(0, len(rows), step), range(0, left.shape[1], words)):
        some, span = slice(first, first + step), slice(start, start + words)
        both = left[rows[some], span][:, :, None] & right[columns[some], span][:, None]
        shared[some] += np.einsum("pijw->pij", np.bitwise_count(both), dtype=np.int32)
    return shared


def _tile_pairs_per_call(words: int, step_count: int) -> int:
    return max(step_count // -(-words // _WORDS_PER_STEP), 1)


def _shared_bits(sides: list[tuple[np.ndarray, np.ndarray]], device: Any) -> np.ndarray:
    """Return [pair of tiles, level, level]."""
    from ctgpu._engine.compiling import Runner

    runner = Runner(device)

    def attempt(step_count: int) -> np.ndarray:
        together = _tile_pairs_per_call(sides[0][0].shape[1], step_count)
        groups = (sides[first : first + together] for first in range(0, len(sides), together))
        return np.concatenate([_call_kernel(group, step_count, runner) for group in groups])

    return within_memory("counting", runner.device, attempt, halvings(_STEPS))


def _call_kernel(
    sides: list[tuple[np.ndarray, np.ndarray]], step_count: int, runner: Any
) -> np.ndarray:
    """Count one pair of tiles in as many calls as needed, or several pairs in a single call."""
    from ctgpu._counting.bits_kernel import count_shared_bits

    totals = np.zeros((step_count, _TILE, _TILE), np.uint32)
    for start in range(0, sides[0][0].shape[1], step_count * _WORDS_PER_STEP):
        steps, taken = np.zeros((2, step_count * _WORDS_PER_STEP, _TILE), np.uint64), 0
        for two in sides:
            for listed, tile in zip(steps, two, strict=True):
                words = tile[:, start : start + len(listed)].T
                listed[taken * _WORDS_PER_STEP :][: len(words)] = words
            taken += -(-len(words) // _WORDS_PER_STEP)
        left, right = steps.reshape(2, step_count, _WORDS_PER_STEP, _TILE)
        targets = padded(np.arange(taken) // (taken // len(sides)), step_count, np.int32)
        data = (left, right, targets, np.int32(taken))
        totals = runner.call(count_shared_bits, (runner.accelerated,), totals, *data)
    return runner.fetch(totals)[: len(sides)]
