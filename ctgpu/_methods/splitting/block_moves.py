"""Plan the calls of the moving kernel: the 2×2 block and the stride of each move at each level."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.calls import halvings, padded, within_memory
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.splitting.particles import PARTICLES, Level
from ctgpu._support.numerics import Array, next_power_of_two
from ctgpu._support.streams import substream, uniform
from ctgpu._tables.tables import Tables

# A large table needs fewer moves per degree of freedom. Its score is a sum over many cells, and
# changes enough when only some of the cells change.
_MOVES_PER_DOF, _MOVES_PER_DOF_IF_LARGE, _MOVES_IF_MIDDLING, _MOST_MOVES = 4, 0.4, 1024, 2**13
# The fewest moves at a level before `_DEEP_LEVEL`, and at a level from there on. Deep levels accept
# fewer of their moves.
_FEWEST_MOVES, _DEEP_LEVEL = (32, 64), 12
# A cell is rare below this expected count.
_RARE_EXPECTED, _RARE_FACTOR, _RARE_MOST_DOF = 0.01, 8, 64
# The shares of moves that draw afresh and that start from the mirror image. The rest just step.
_FRESH, _MIRRORED = 0.3, 0.2
_LONGEST_STRIDE = 3.0
_MOVES_PER_PLAN = 4096
# A full call has room for `_LANES` lanes, `_MOVES_PER_LANE` moves in each lane, and at least
# `_LEAST_CELLS` cells.
_LANES, _MOVES_PER_LANE, _LEAST_CELLS = 256, 32, 2**12
# A call has fewer lanes if they would hold more contrasts than this.
_CONTRASTS_PER_CALL = 2**14
# An accelerator makes this many moves in a call. If there are lanes for several calls, it takes
# `_CROWD` times as many at once, and so has about as many particles as a large card has threads.
_MOVES_TOGETHER, _CALLS_FOR_A_CROWD, _CROWD = 64, 2, 16


class Chains(NamedTuple):
    """Markov chains for splitting. A *lane* holds `PARTICLES` tables with the same margins.

    Every lane has `pitch` rows in the arrays that are indexed by cell. A lane's cells come stratum
    after stratum. Each stratum is in reading order, with its shorter side across.
    """

    facts: Array  # [cell, 5]: its row's, column's and stratum's total and the stratum's shape
    # [cell, i] and [cell, j]: their product is what a count adds to the contrasts of a pooled score
    factors: tuple[Array, ...]
    keys: Array  # [lane]
    level: Level  # [lane]
    move_counts: Array  # [lane]: the moves of the whole level
    lanes: Array  # the number of lanes that are not padding
    pitch: Array


class Moves(NamedTuple):
    """`count` of a level's moves for each lane, from move `first` on, listed lane after lane."""

    blocks: Array  # [move, 4]: the cells of one diagonal, then of the other
    strides: Array  # [move]: as the kernels' `propose` takes them
    first: Array
    count: Array


def move_counts(dof: np.ndarray, level: int) -> np.ndarray:
    enough = (_MOVES_PER_DOF_IF_LARGE * dof).astype(int).clip(min=_MOVES_IF_MIDDLING)
    fewest = _FEWEST_MOVES[level >= _DEEP_LEVEL]
    return np.minimum(_MOVES_PER_DOF * dof, enough).clip(fewest, _MOST_MOVES)


def mixing_dof(strata: Tables) -> np.ndarray:
    """Degrees of freedom, or more for a small table with cells that moves seldom fill."""
    partials, least = strata.partials, np.empty(len(strata.partials))
    for ids, counts in partials.blocks():
        row, column = (counts.sum(axis=axis).min(axis=0) for axis in (1, 0))
        least[ids] = column / partials.totals[ids] * row
    dof = strata.reduce((partials.shapes - 1).prod(axis=1))
    raised = np.maximum(dof, np.minimum(_RARE_FACTOR * dof, _RARE_MOST_DOF))
    return np.where(strata.reduce(least, np.minimum) < _RARE_EXPECTED, raised, dof)


def _padded_count(contrasts: int) -> int:
    """One of a few sizes, so that few programs are compiled. A measurement has 39 contrasts."""
    size = 10
    while size < contrasts:
        size *= 4
    return size if contrasts > 1 else 1


class _WeightedChoice:
    """Picks a member of a group at random.

    Half of the picks are in proportion to the members' `totals`, and half to their `shares`.
    """

    def __init__(self, sizes: np.ndarray, totals: np.ndarray, shares: np.ndarray) -> None:
        groups, self.firsts = np.arange(len(sizes)).repeat(sizes), sizes.cumsum() - sizes
        halves = (masses / np.bincount(groups, masses)[groups] for masses in (totals, shares))
        chances = np.add(*halves)
        # Use whole numbers, so that rounding cannot make a group's picks depend on the other
        # groups.
        tickets = (chances * 2**30).astype(np.int64) + 1
        self._ends = tickets.cumsum()
        self._starts = (self._ends - tickets)[self.firsts]
        self._counts = np.add.reduceat(tickets, self.firsts)

    def pick(self, groups: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """Return places within the groups, from the lower 31 of some random bits."""
        tickets = (bits & 0x7FFFFFFF).astype(np.int64) * self._counts[groups] >> 31
        members = np.searchsorted(self._ends, self._starts[groups] + tickets, "right")
        return members - self.firsts[groups]


class Mover:
    """Moves copies of some tables, whose partial tables have at least as many rows as columns.

    The list of moves follows from a table's key, its margins and the level alone.
    """

    def __init__(
        self,
        spec: KernelSpec,
        strata: Tables,
        factors: list[tuple[np.ndarray, ...]],
        keys: np.ndarray,
        runner: Any,
    ) -> None:
        """`factors` are those of `Chains` for each table, if the score is pooled."""
        self._spec, self._keys, self._runner, self._strata = spec, keys, runner, strata
        partials, self.dof = strata.partials, mixing_dof(strata)
        self.capacity = int(strata.reduce(partials.sizes).max())
        self._offsets = partials.offsets[:-1] - partials.offsets[strata.firsts[strata.owners]]
        self.facts, margins = np.zeros((len(strata), self.capacity, 5)), []
        for partial, (owner, start) in enumerate(zip(strata.owners, self._offsets, strict=True)):
            table = partials[partial]
            rows, columns = table.sum(axis=1), table.sum(axis=0)
            margins.append((rows, columns))
            facts = np.broadcast_arrays(rows[:, None], columns, table.sum(), *table.shape)
            self.facts[owner, start : start + table.size] = np.reshape(facts, (5, -1)).T
        self._partials = _WeightedChoice(
            strata.n_partials, partials.totals, (partials.shapes - 1).prod(axis=1)
        )
        self._levels = [
            _WeightedChoice(counts, np.concatenate(totals), np.ones(counts.sum()))
            for counts, totals in zip(partials.shapes.T, zip(*margins, strict=True), strict=True)
        ]
        self._factors, sizes = [], [0, 0]
        for axis, by_table in enumerate(zip(*factors, strict=True)):
            size = sizes[axis] = _padded_count(max(one.shape[1] for one in by_table))
            wide = [padded(padded(one.T, size).T, self.capacity) for one in by_table]
            self._factors.append(np.stack(wide))
        self.contrast_shape, self.state_size = (sizes[0], sizes[1]), 1 + sizes[0] * sizes[1]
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

        `keys` decide what each particle draws. A table must come to the levels one after another,
        without skipping any.
        """
        copies, moves = particles[0].shape[1] // PARTICLES, move_counts(self.dof[tables], level)
        if level not in self._plans:
            self._plan(tables, level)
        known, *lists = self._plans[level]
        steps = np.arange(moves.max())
        steps = (moves[:, None] - 1 - steps).clip(min=0) if backward else steps
        blocks, strides = (one[np.searchsorted(known, tables)[:, None], steps] for one in lists)
        lane_keys = substream(keys[:, None], np.arange(copies)).ravel()
        # Kernels have the particles of a lane side by side.
        by_lane = [
            array.reshape(len(lane_keys), PARTICLES, -1).swapaxes(1, 2) for array in particles
        ]

        def attempt(room: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            lane_count, rows = room
            moved = [np.empty(array.shape, array.dtype) for array in particles]
            step = min(lane_count, rows // self.capacity)
            for start in range(0, len(lane_keys), step):
                lanes = slice(start, start + step)
                places = np.arange(len(lane_keys))[lanes] // copies
                chains = Chains(
                    padded(self.facts[tables[places]].reshape(-1, 5), rows),
                    self._factors_of(tables[places], rows),
                    padded(lane_keys[lanes], lane_count),
                    Level(*(padded(field[places], lane_count) for field in bounds)),
                    padded(moves[places], lane_count, np.int32),
                    np.int32(len(places)),
                    np.int32(self.capacity),
                )
                before = (
                    padded(by_lane[0][lanes].reshape(-1, PARTICLES), rows),
                    padded(by_lane[1][lanes], lane_count),
                )
                after = self._call(before, chains, blocks[places], strides[places])
                for whole, result in zip(moved, after, strict=True):
                    size = whole.shape[-1]
                    real = result.reshape(-1, PARTICLES)[: len(places) * size]
                    by_particle = real.reshape(-1, size, PARTICLES).swapaxes(1, 2)
                    whole.reshape(-1, PARTICLES, size)[lanes] = by_particle
            return moved[0], moved[1]

        return within_memory("splitting", self._runner.device, attempt, self._rooms(len(lane_keys)))

    def _rooms(self, wanted: int) -> list[tuple[int, int]]:
        """The (lanes, rows) to try for a call, the largest first. A whole table must always fit."""
        rows, least_rows = self._rows_of_a_call(), next_power_of_two(self.capacity)
        fitting = _CONTRASTS_PER_CALL // self.state_size
        most = next((lanes for lanes in halvings(_LANES) if lanes <= fitting), 1)
        rooms = [(lanes, max(rows * lanes // most, least_rows)) for lanes in halvings(most)]
        if self._runner.accelerated and wanted > _CALLS_FOR_A_CROWD * most:
            crowd_rows = min(next_power_of_two(most * self._spec.cells), 16 * _LEAST_CELLS)
            return [(_CROWD * most, max(_CROWD * crowd_rows, rows)), *rooms]
        return rooms

    def _rows_of_a_call(self) -> int:
        """An accelerator sizes its calls for the job's largest table, and so compiles once."""
        cells = self._spec.cells if self._runner.accelerated else self.capacity
        rows = _LEAST_CELLS
        while rows < min(8 * cells, 16 * _LEAST_CELLS) or rows < cells:
            rows *= 16
        return rows

    def _factors_of(self, tables: np.ndarray, rows: int) -> tuple[np.ndarray, ...]:
        return tuple(padded(one[tables].reshape(-1, one.shape[2]), rows) for one in self._factors)

    def _plan(self, tables: np.ndarray, first: int) -> None:
        """List the moves of level `first` and, if there are few tables, of the next levels too.

        A move is a stratum, two of its rows and two of its columns, and the length of a step.
        """
        steps = np.arange(move_counts(self.dof[tables], _DEEP_LEVEL).max())
        count = max(_MOVES_PER_PLAN // (len(tables) * len(steps)), 1)
        levels = first + np.arange(count)[:, None, None]
        streams = substream(substream(self._keys[tables, None], levels), steps)
        owners = tables[:, None]
        partials = self._partials.firsts[owners] + self._partials.pick(owners, streams)
        (top, bottom), (left, right) = (
            self._two_levels(partials, axis, substream(streams, axis)) for axis in (0, 1)
        )
        offsets, widths = self._offsets[partials], self._strata.partials.shapes[partials, 1]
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
        self, partials: np.ndarray, axis: int, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._levels[axis].pick(partials, half) for half in (bits >> 32, bits))
        size = self._strata.partials.shapes[partials, axis]
        any_other = (first + 1 + (bits & 0xFFFFF).astype(int) * (size - 1) // 2**20) % size
        return first, np.where(first == second, any_other, second)

    def _call(
        self, particles: Any, chains: Chains, blocks: np.ndarray, strides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the moves [lane, move, ...] of some lanes, as many at a time as a call takes."""
        from ctgpu._methods.splitting.kernels import move_in_turn, move_together

        runner, (lanes, total) = self._runner, strides.shape
        kernel = move_together if runner.accelerated else move_in_turn
        each = _MOVES_TOGETHER if runner.accelerated else _MOVES_PER_LANE
        moves_per_call = each * len(chains.keys)
        count = each if runner.accelerated else min(moves_per_call // lanes, total)
        static = (replace(self._spec, cells=0),)
        chains = runner.send(chains) if total > count else chains
        for first in range(0, total, count):
            lists = (
                padded(plan[:, first : first + count].swapaxes(0, 1), count).swapaxes(0, 1)
                for plan in (blocks, strides)
            )
            call_blocks, call_strides = (
                padded(part.reshape(-1, *part.shape[2:]), moves_per_call) for part in lists
            )
            moves = Moves(call_blocks, call_strides, np.int32(first), np.int32(count))
            particles = runner.call(kernel, static, particles, chains, moves)
        return runner.fetch(particles)
