"""From integer codes to the tables of many column pairs at once."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ctgpu._engine.layout import padded, size_class
from ctgpu._engine.workers import LocalWorkers
from ctgpu._support.threads import on_threads
from ctgpu._tables.ragged import Tables, group_by

# Past this many levels in a column, a pass over the rows beats one bit per row and cell.
_MAX_PACKED_LEVELS = 16
# Indicators per side of a tile of counts. A kernel call takes `_WORDS` words of 64 rows.
_TILE = 128
_WORDS = 1024
_HOST_WORD_PAIRS = 2**18
# With fewer word pairs than this, NumPy is done before JAX has started and compiled.
_WORTH_COMPILING = 3 * 10**8
_SECONDS_PER_WORD_PAIR = 0.4e-9
_CODES_PER_PASS = 2**20


def cross_tabulate(
    codes: np.ndarray,
    levels: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray | None,
    device: Any,
) -> Tables:
    """Count each pair [pair, 2] of columns. Codes [column, row] run from 0, and −1 drops a row."""
    shapes = levels[pairs]
    tables = Tables(np.zeros(shapes[:, 0] @ shapes[:, 1], np.int64), shapes)
    filled = np.minimum(*shapes.T) > 0
    packed = filled & (np.maximum(*shapes.T) <= _MAX_PACKED_LEVELS) & (weights is None)
    if len(codes[0]):
        _count_packed(tables, np.flatnonzero(packed), codes, levels, pairs, device)
        _count_by_row(tables, np.flatnonzero(filled & ~packed), codes, pairs, weights)
    return tables


def _count_packed(
    tables: Tables,
    ids: np.ndarray,
    codes: np.ndarray,
    levels: np.ndarray,
    pairs: np.ndarray,
    device: Any,
) -> None:
    """Pack each level's indicator into bits. A cell is then the bits that two levels share."""
    if not len(ids):
        return
    columns = np.flatnonzero(np.bincount(pairs[ids].ravel()))
    # Each column's levels lie together within one tile.
    firsts, used = np.zeros(len(levels), np.int64), 0
    for column in columns:
        if used % _TILE + levels[column] > _TILE:
            used += -used % _TILE
        firsts[column], used = used, used + levels[column]
    tile_count, words = -(-used // _TILE), -(-len(codes[0]) // 64)
    bits = np.zeros((tile_count * _TILE, 8 * words), np.uint8)

    def pack(some: np.ndarray) -> None:
        own = codes[some]
        for level in range(levels[some].max()):
            packed, present = np.packbits(own == level, axis=1), levels[some] > level
            bits[firsts[some[present]] + level, : packed.shape[1]] = packed[present]

    step = max(_CODES_PER_PASS // codes.shape[1], 1)
    for _ in on_threads(pack, np.split(columns, range(step, len(columns), step))):
        pass
    tiles = bits.view(np.uint64).reshape(tile_count, _TILE, words)
    places, within = np.divmod(firsts[pairs[ids]], _TILE)
    low, high = np.minimum(*places.T), np.maximum(*places.T)
    jobs = group_by((low * tile_count + high).astype(np.min_scalar_type(tile_count**2)))

    def sides(job: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tiles[low[job[0]]], tiles[high[job[0]]]

    if len(jobs) * _TILE**2 * words < _WORTH_COMPILING:
        counted = on_threads(
            lambda job: _shared_bits_on_host(*sides(job)), jobs, 1 if len(jobs) == 1 else None
        )
    else:
        workers = LocalWorkers(device)
        workers.expect(len(jobs) * _TILE**2 * words * _SECONDS_PER_WORD_PAIR)
        counted = workers.map(lambda job, on: _shared_bits(*sides(job), on), jobs)
    for job, shared in counted:
        # The second half serves the pairs whose first column lies in the later tile.
        both_ways = np.concatenate([shared, shared.T])
        for positions, shape in tables.by_shape(ids[job]):
            own = job[positions]
            top = within[own, 0] + _TILE * (places[own, 0] > low[own])
            counts = sliding_window_view(both_ways, shape)[top, within[own, 1]]
            tables.windows(shape)[tables.offsets[ids[own]]] = counts


def _shared_bits_on_host(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # Levels past the last one that occurs need no work.
    height, width = (np.flatnonzero(side.any(axis=1)).max(initial=0) + 1 for side in (left, right))

    shared, is_diagonal = np.zeros((_TILE, _TILE), np.int64), np.may_share_memory(left, right)

    for start in range(0, left.shape[1], _WORDS):
        one, other = left[:height, start : start + _WORDS], right[:width, start : start + _WORDS]
        # NumPy is fast along the axis that is contiguous, which had better be the long one.
        if other.shape[1] < width:
            one, other = np.asfortranarray(one), np.asfortranarray(other)
        step = max(_HOST_WORD_PAIRS // other.size, 1)
        for top in range(0, height, step):
            rows, columns = slice(top, min(top + step, height)), slice(top * is_diagonal, width)
            both = np.bitwise_count(one[rows, None] & other[columns])
            shared[rows, columns] += both.sum(axis=2, dtype=np.min_scalar_type(64 * both.shape[2]))
    return np.maximum(shared, shared.T) if is_diagonal else shared


def _shared_bits(left: np.ndarray, right: np.ndarray, device: Any) -> np.ndarray:
    from ctgpu._engine.compiling import Machine
    from ctgpu._kernels.popcount import count_shared_bits

    shared, machine = np.zeros((_TILE, _TILE), np.int64), Machine(device)
    length = size_class(min(left.shape[1], 16 * _WORDS)) if machine.accelerated else _WORDS
    for start in range(0, left.shape[1], length):
        sides = [side[:, start : start + length].T for side in (left, right)]
        arguments = (*(padded(side, length) for side in sides), np.int64(len(sides[0])))
        shared += machine.call(count_shared_bits, (machine.accelerated,), None, *arguments)[1]
    return shared


def _count_by_row(
    tables: Tables,
    ids: np.ndarray,
    codes: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray | None,
) -> None:
    """Histogram the cell of every row, for as many pairs at once as fit in a pass."""
    step = max(_CODES_PER_PASS // len(codes[0]), 1)

    def count(job: np.ndarray) -> None:
        x, y = (codes[side] for side in pairs[job].T)
        sizes = tables.shapes[job].prod(axis=1)
        starts = sizes.cumsum() - sizes
        cells = x * tables.shapes[job, 1:] + y + starts[:, None]
        cells[(x < 0) | (y < 0)] = sizes.sum()
        found = np.zeros(sizes.sum() + 1, np.int64)
        np.add.at(found, cells.ravel(), 1 if weights is None else np.tile(weights, len(job)))
        tables.counts[(tables.offsets[job] - starts).repeat(sizes) + np.arange(sizes.sum())] = (
            found[:-1]
        )

    for _ in on_threads(count, (ids[start : start + step] for start in range(0, len(ids), step))):
        pass
