"""Plan the calls of the moving kernel: which blocks each level's moves take, and how far."""

from typing import Any

import numpy as np

from ctgpu._engine.layout import padded, size_class
from ctgpu._kernels.inputs import PARTICLES, Chains, Level, Recipe
from ctgpu._support.streams import substream, uniform
from ctgpu._tables.strata import Strata

_MOVES_PER_DOF, _MOST_MOVES = 4, 2**14
# The fewest moves at a shallow level, and from `_DEEP_LEVEL` on, where fewer are accepted.
_FEWEST_MOVES, _DEEP_LEVEL = (32, 64), 12
# A cell is rare below this expected count. Raised moves still fit the smallest compiled kernel.
_RARE_EXPECTED, _RARE_FACTOR, _RARE_MOST_DOF = 0.01, 8, 64
# The shares of moves that draw afresh and that start from the mirror image. The rest just step.
_FRESH, _MIRRORED = 0.3, 0.2
_LONGEST_STRIDE = 3.0
_MOVES_PER_PLAN = 4096
_CPU_LANES, _CPU_CELLS = 4, 1024
_ACCELERATOR_LANES = 64
_BYTES_PER_CELL = 64 * PARTICLES


def move_counts(dof: np.ndarray, level: int) -> np.ndarray:
    return (_MOVES_PER_DOF * dof).clip(_FEWEST_MOVES[level >= _DEEP_LEVEL], _MOST_MOVES)


def mixing_dof(strata: Strata) -> np.ndarray:
    """Degrees of freedom, or more for a small table with cells that moves seldom fill."""
    parts, least = strata.parts, np.empty(len(strata.parts))
    for ids, counts in parts.blocks():
        least[ids] = (
            counts.sum(axis=0).min(axis=0) / parts.totals[ids] * counts.sum(axis=1).min(axis=0)
        )
    dof = strata.reduce((parts.shapes - 1).prod(axis=1))
    raised = np.maximum(dof, np.minimum(_RARE_FACTOR * dof, _RARE_MOST_DOF))
    return np.where(strata.reduce(least, np.minimum) < _RARE_EXPECTED, raised, dof)


class _Lottery:
    """Picks a member of a group: half of the time in proportion to its total, else to its share."""

    def __init__(self, sizes: np.ndarray, totals: np.ndarray, shares: np.ndarray) -> None:
        groups, self.firsts = np.arange(len(sizes)).repeat(sizes), sizes.cumsum() - sizes
        chances = np.add(*(part / np.bincount(groups, part)[groups] for part in (totals, shares)))
        # In whole numbers, so that other groups leave no trace in the rounding.
        tickets = (chances * 2**30).astype(np.int64) + 1
        self._ends = tickets.cumsum()
        self._starts = (self._ends - tickets)[self.firsts]
        self._counts = np.add.reduceat(tickets, self.firsts)

    def pick(self, groups: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """Return places within the groups, from the lower 31 of some random bits."""
        tickets = (bits & 0x7FFFFFFF).astype(np.int64) * self._counts[groups] >> 31
        return (
            np.searchsorted(self._ends, self._starts[groups] + tickets, "right")
            - self.firsts[groups]
        )


class Mover:
    """Moves copies of some tables, whose parts have at least as many rows as columns.

    The list of moves follows from a table's key, its margins and the level alone.
    """

    def __init__(
        self,
        recipe: Recipe,
        strata: Strata,
        weights: list[np.ndarray] | None,
        keys: np.ndarray,
        machine: Any,
    ) -> None:
        """`weights` [k, cell of a part] are for a pooled score."""
        self._recipe, self._keys, self._machine, self._strata = recipe, keys, machine, strata
        parts, self.dof = strata.parts, mixing_dof(strata)
        sizes = strata.reduce(parts.sizes)
        self.capacity = size_class(sizes.max()) if machine.accelerated else recipe.cells
        self._offsets = parts.offsets[:-1] - parts.offsets[strata.firsts[strata.owners]]
        self._facts, margins = np.zeros((len(strata), self.capacity, 5)), []
        for part, (owner, start) in enumerate(zip(strata.owners, self._offsets, strict=True)):
            table = parts[part]
            margins.append((table.sum(axis=1), table.sum(axis=0)))
            facts = np.broadcast_arrays(
                margins[-1][0][:, None], margins[-1][1], table.sum(), *table.shape
            )
            self._facts[owner, start : start + table.size] = np.reshape(facts, (5, -1)).T
        self._parts = _Lottery(strata.n_parts, parts.totals, (parts.shapes - 1).prod(axis=1))
        self._levels = [
            _Lottery(counts, np.concatenate(totals), np.ones(counts.sum()))
            for counts, totals in zip(parts.shapes.T, zip(*margins, strict=True), strict=True)
        ]
        self.state_size, self._weights = 1, None
        if weights:
            # A power of 4, so that few sizes are compiled.
            self.state_size = 4 ** (((max(map(len, weights)) - 1).bit_length() + 1) // 2)
            wide = [padded(padded(own, self.state_size).T, self.capacity) for own in weights]
            self._weights = np.stack(wide)
        self._plans: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def move(
        self,
        tables: np.ndarray,
        particles: tuple[np.ndarray, np.ndarray],
        level: int,
        bounds: Level,
        keys: np.ndarray,
        backward: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return counts [table, particle, cell] and states [table, particle, k] after a level.

        `keys` decide what each particle draws. No table comes to a level but by the one before.
        """
        counts, states = particles
        copies, moves = counts.shape[1] // PARTICLES, move_counts(self.dof[tables], level)
        if level not in self._plans:
            self._plan(tables, level)
        known, *lists = self._plans[level]
        steps = np.arange(moves.max())
        steps = (moves[:, None] - 1 - steps).clip(min=0) if backward else steps
        lanes = tables.repeat(copies)
        blocks, strides = (one[np.searchsorted(known, tables)[:, None], steps] for one in lists)
        chains = Chains(
            counts.reshape(len(lanes), PARTICLES, -1),
            states.reshape(len(lanes), PARTICLES, -1),
            self._facts[lanes],
            None if self._weights is None else self._weights[lanes],
            substream(keys[:, None], np.arange(copies)).ravel(),
            *(
                field.repeat(copies, axis=0)
                for field in (np.column_stack(bounds), moves, blocks, strides)
            ),
        )
        moved = self._call(chains)
        return moved[0].reshape(counts.shape), moved[1].reshape(states.shape)

    def _plan(self, tables: np.ndarray, first: int) -> None:
        """List the moves of a level and, for a few tables, of the next ones too."""
        steps = np.arange(move_counts(self.dof[tables], _DEEP_LEVEL).max())
        count = max(_MOVES_PER_PLAN // (len(tables) * len(steps)), 1)
        levels = first + np.arange(count)[:, None, None]
        streams = substream(substream(self._keys[tables, None], levels), steps)
        parts = self._parts.firsts[tables, None] + self._parts.pick(tables[:, None], streams)
        (top, bottom), (left, right) = (
            self._two_levels(parts, axis, substream(streams, axis)) for axis in (0, 1)
        )
        offsets, widths = self._offsets[parts], self._strata.parts.shapes[parts, 1]
        corners = ((top, left), (bottom, right), (top, right), (bottom, left))
        blocks = np.stack([offsets + i * widths + j for i, j in corners], axis=-1)
        kind, length = (uniform(substream(streams, use)) for use in (2, 3))
        # Deep levels lie in a thin shell, which only short steps can cross.
        shortest = 1 / (1 + np.sqrt(2 * levels))
        strides = shortest + (_LONGEST_STRIDE - shortest) * length * length
        strides *= np.select([kind < _FRESH, kind < _FRESH + _MIRRORED], [0, -1], 1)
        for level, lists in enumerate(zip(blocks, strides, strict=True), first):
            self._plans[level] = (tables, lists[0].astype(np.int32), lists[1].astype(np.float32))

    def _two_levels(
        self, parts: np.ndarray, axis: int, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._levels[axis].pick(parts, half) for half in (bits >> 32, bits))
        size = self._strata.parts.shapes[parts, axis]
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

        def filled(field: np.ndarray | None, part: slice, is_list: bool) -> np.ndarray | None:
            if field is None:
                return None
            field = field[part]
            shape = (length, *field.shape[2:]) if is_list else field.shape[1:]
            whole = np.zeros((size, *shape), field.dtype)
            whole[tuple(map(slice, field.shape))] = field
            return whole.reshape(-1, lanes, *shape)

        counts, states = np.empty_like(chains.counts), np.empty_like(chains.states)
        for start in range(0, total, size):
            part, real = slice(start, start + size), min(size, total - start)
            page = Chains(
                *(
                    filled(field, part, name in ("blocks", "strides"))
                    for name, field in chains._asdict().items()
                )
            )
            groups = None if accelerated else np.int64(-(-real // lanes))
            found = self._machine.call(move_tables, (self._recipe,), None, page, groups)[1]
            counts[part], states[part] = (one.reshape(size, *one.shape[2:])[:real] for one in found)
        return counts, states
