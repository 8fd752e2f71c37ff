"""Plan the calls of the moving kernel: which blocks each level's moves take, and how far."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctgpu._engine.layout import size_class
from ctgpu._kernels.inputs import PARTICLES, Chains, Recipe
from ctgpu._support.streams import substream, uniform

_MOVES_PER_DOF, _MOST_MOVES = 4, 2**14
# The fewest moves at a shallow level, and from `_DEEP_LEVEL` on, where fewer are accepted.
_FEWEST_MOVES, _DEEP_LEVEL = (32, 64), 12
# The shares of moves that draw afresh and that start from the mirror image. The rest just step.
_FRESH, _MIRRORED = 0.3, 0.2
_LONGEST_STRIDE = 3.0
_MOVES_PER_PLAN = 4096
_CPU_LANES, _CPU_CELLS = 4, 1024
_ACCELERATOR_LANES = 64
_BYTES_PER_CELL = 64 * PARTICLES


def move_counts(shapes: np.ndarray, level: int) -> np.ndarray:
    """The moves at a level for shapes [table, 2]. Level 0 has none."""
    wanted = _MOVES_PER_DOF * (shapes[:, 0] - 1) * (shapes[:, 1] - 1)
    return wanted.clip(_FEWEST_MOVES[level >= _DEEP_LEVEL], _MOST_MOVES) * (level > 0)


class Mover:
    """Moves copies of some tables, each with at least as many rows as columns.

    The list of moves follows from a table's key, its margins and the level alone.
    """

    def __init__(
        self, recipe: Recipe, tables: Sequence[np.ndarray], keys: np.ndarray, machine: Any
    ) -> None:
        self._recipe, self._keys, self._machine = recipe, keys, machine
        self._shapes = np.array([table.shape for table in tables])
        cells = int(self._shapes.prod(axis=1).max())
        self.capacity = size_class(cells) if machine.accelerated else recipe.cells
        self._rows, self._columns = np.zeros((2, len(tables), self.capacity))
        sides: tuple[list[np.ndarray], ...] = ([], [])
        for index, table in enumerate(tables):
            rows, columns = table.sum(axis=1), table.sum(axis=0)
            self._rows[index, : table.size] = rows.repeat(len(columns))
            self._columns[index, : table.size] = np.tile(columns, len(rows))
            for ends, totals in zip(sides, (rows, columns), strict=True):
                # A level is picked in proportion to its total half of the time.
                shares = (totals / totals.sum() + 1 / len(totals)).cumsum()
                ends.append((index << 32) + (shares / shares[-1] * 2**32).astype(np.int64))
        self._ends = [np.concatenate(ends) for ends in sides]
        self._firsts = self._shapes.cumsum(axis=0) - self._shapes
        self._plans: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def move(
        self,
        tables: np.ndarray,
        counts: np.ndarray,
        level: int,
        thresholds: np.ndarray,
        keys: np.ndarray,
        backward: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return counts [table, particle, cell] after a level's moves, and their scores.

        `keys` decide what each particle draws. A table comes to no level without having come to
        the one before.
        """
        copies, moves = counts.shape[1] // PARTICLES, move_counts(self._shapes[tables], level)
        if level not in self._plans:
            self._plan(tables, level)
        known, blocks, strides = self._plans[level]
        steps = np.arange(max(moves.max(), 1))
        steps = (moves[:, None] - 1 - steps).clip(min=0) if backward else steps
        blocks, strides = (
            a[np.searchsorted(known, tables)[:, None], steps] for a in (blocks, strides)
        )
        own = (self._rows[tables], self._columns[tables], self._shapes[tables], keys, thresholds)
        chains = Chains(
            counts.reshape(-1, PARTICLES, self.capacity),
            *(field.repeat(copies, axis=0) for field in (*own, moves, blocks, strides)),
        )
        copy = np.arange(len(chains.keys)) % copies
        moved, scores = self._call(chains._replace(keys=substream(chains.keys, copy)))
        return moved.reshape(counts.shape), scores.reshape(counts.shape[:2])

    def _plan(self, tables: np.ndarray, first: int) -> None:
        """List the moves of a level and, for a few tables, of the next ones too."""
        steps = np.arange(move_counts(self._shapes[tables], _DEEP_LEVEL).max())
        count = max(_MOVES_PER_PLAN // (len(tables) * len(steps)), 1)
        levels = first + np.arange(count)[:, None, None]
        streams = substream(substream(self._keys[tables, None], levels), steps)
        (top, bottom), (left, right) = (
            self._two_levels(tables, axis, substream(streams, axis)) for axis in (0, 1)
        )
        corners = ((top, left), (bottom, right), (top, right), (bottom, left))
        blocks = np.stack([i * self._shapes[tables, 1:] + j for i, j in corners], axis=-1)
        kind, length = np.divmod(uniform(substream(streams, 2)) * 2**16, 1)
        # Deep levels lie in a thin shell, which only short steps can cross.
        shortest = 1 / (1 + np.sqrt(2 * levels))
        strides = shortest + (_LONGEST_STRIDE - shortest) * length * length
        strides *= np.select(
            [kind < _FRESH * 2**16, kind < (_FRESH + _MIRRORED) * 2**16], [0, -1], 1
        )
        for level, lists in enumerate(zip(blocks, strides, strict=True), first):
            self._plans[level] = (tables, lists[0].astype(np.int32), lists[1].astype(np.float32))

    def _two_levels(
        self, tables: np.ndarray, axis: int, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        first, second = (
            np.searchsorted(self._ends[axis], (tables[:, None] << 32) + half.astype(int), "right")
            - self._firsts[tables, axis, None]
            for half in (bits >> 32, bits & 0xFFFFFFFF)
        )
        size = self._shapes[tables, axis, None]
        any_other = (first + 1 + (bits & 0xFFFFF).astype(int) * (size - 1) // 2**20) % size
        return first, np.where(first == second, any_other, second)

    def _call(self, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
        from ctgpu._kernels.moving import move_tables

        total, accelerated = len(chains.keys), self._machine.accelerated
        if accelerated:
            room = max(self._machine.memory // (_BYTES_PER_CELL * self.capacity), 1)
            wanted = max(1 << (total - 1).bit_length(), _ACCELERATOR_LANES)
            size = lanes = min(wanted, 1 << room.bit_length() - 1)
            length = size_class(chains.strides.shape[1])
        else:
            lanes = _CPU_LANES if self.capacity <= _MOST_MOVES else 1
            size = max(_CPU_CELLS // self.capacity, lanes)
            length = min(_MOVES_PER_DOF * self.capacity, _MOST_MOVES)

        def filled(field: np.ndarray, is_list: bool) -> np.ndarray:
            shape = (length, *field.shape[2:]) if is_list else field.shape[1:]
            whole = np.zeros((size, *shape), field.dtype)
            whole[tuple(map(slice, field.shape))] = field
            return whole.reshape(-1, lanes, *shape)

        counts, scores = np.empty_like(chains.counts), np.empty((total, PARTICLES))
        for start in range(0, total, size):
            part, real = slice(start, start + size), min(size, total - start)
            page = Chains(
                *(
                    filled(field[part], name in ("blocks", "strides"))
                    for name, field in chains._asdict().items()
                )
            )
            groups = None if accelerated else np.int64(-(-real // lanes))
            found = self._machine.call(move_tables, (self._recipe,), None, page, groups)[1]
            counts[part], scores[part] = (one.reshape(size, *one.shape[2:])[:real] for one in found)
        return counts, scores
