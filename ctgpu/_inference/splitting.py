"""Small p-values by multilevel splitting. `docs/methods.md` says why they are valid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.chains import Mover, move_counts
from ctgpu._engine.grouping import by_recipe
from ctgpu._kernels.inputs import PARTICLES, Recipe
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import SPLITTING, scramble, substream, uniform
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.ragged import Tables, group_by

# Far out, the tail of a small table with few cells or few counts falls into parts that moves no
# longer connect. More particles keep each part's share right.
_FEW_CELLS, _FEW_PER_CELL = 16, 3
_FORWARD_PARTICLES, _MOST_PARTICLES = 4 * PARTICLES, 24 * PARTICLES
# The pilot particles that pass a threshold: a third costs least for a given error.
_KEPT = PARTICLES // 3
# How often the pilot moves on the spot when none of its particles passes a threshold.
_MOST_TRIES = 32
# Far above rounding, so that a threshold never cuts through tied tables.
_ABOVE_TIES = 1e-9
# Levels within which particles forget their ancestors, if they mix well and if they do not.
_MEMORIES = (6, 24)
_SMALL_CELLS = 64
_SECONDS_PER_MOVE = 50e-9
_CELLS_PER_TASK = 2**14
_NULL_TABLES, _MOVES, _PILOT, _BACKWARD, _FORWARD = range(5)


@dataclass(frozen=True)
class Descent:
    """A task: the tails of some tables by one score, down to `floor`."""

    recipe: Recipe
    tables: Tables
    keys: np.ndarray  # [table]
    low: np.ndarray  # [table]: the lowest score that ties with the table's
    floor: float


class Tails(NamedTuple):
    """Arrays are [table]."""

    pvalue: np.ndarray
    relative_error: np.ndarray
    scored: np.ndarray


def descent_seconds(tables: Tables, ids: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Roughly what one CPU core takes for tables with these p-values."""
    levels = np.log(pvalues) / np.log(_KEPT / PARTICLES)
    particles = _FORWARD_PARTICLES + 2 * PARTICLES
    return _SECONDS_PER_MOVE * particles * move_counts(tables.shapes[ids], 1) * levels


def cut_descents(
    whole: Descent, ids: np.ndarray, seconds: np.ndarray, target: float
) -> Iterator[tuple[np.ndarray, Descent]]:
    """Yield tasks of about `target` seconds for some tables of `whole`."""
    tables, costs = whole.tables, np.zeros(len(whole.tables))
    costs[ids], sizes = seconds, tables.shapes.prod(axis=1)
    for alike in group_by(2 * (sizes <= _SMALL_CELLS)[ids] + _is_rugged(tables)[ids]):
        for recipe, members in by_recipe(tables, ids[alike], "both"):
            cells = _SMALL_CELLS if sizes[members[0]] <= _SMALL_CELLS else recipe.cells
            recipe = replace(recipe, cells=cells, scores=whole.recipe.scores)
            members = members[np.lexsort((costs[members], sizes[members]))]
            load = np.maximum(costs[members] / target, sizes[members] / (_CELLS_PER_TASK * target))
            for chunk in (members[places] for places in group_by((load.cumsum() - load) // 1)):
                part = (tables.take(chunk), whole.keys[chunk], whole.low[chunk])
                yield chunk, Descent(recipe, *part, whole.floor)


def _is_rugged(tables: Tables) -> np.ndarray:
    sparse = (tables.sizes <= _SMALL_CELLS) & (tables.totals < _FEW_PER_CELL * tables.sizes)
    return sparse | (tables.sizes <= _FEW_CELLS)


def _forward_particles(task: Descent) -> int:
    wanted = PARTICLES * int(-np.log2(task.floor) / 4 - 5) * _is_rugged(task.tables)[0]
    return int(np.clip(wanted, _FORWARD_PARTICLES, _MOST_PARTICLES))


def descend(task: Descent, machine: Any) -> Tails:
    return _Descending(task, machine).tails()


class _Descending:
    """Counts are [table, particle, cell], and `thresholds` has those of level 1 first."""

    def __init__(self, task: Descent, machine: Any) -> None:
        self._task, ordered = task, lookup(task.recipe.scores[0]).ordered
        tables = [_arranged(task.tables[index], ordered) for index in range(len(task.keys))]
        self._keys = substream(task.keys, SPLITTING)
        self._mover = Mover(task.recipe, tables, substream(self._keys, _MOVES), machine)
        particles = PARTICLES + _forward_particles(task)
        shape = (len(tables), particles, self._mover.capacity)
        # The observed table takes the place of the forward pass's first null table.
        self._counts = np.zeros(shape, task.recipe.count_type)
        nulls = _null_tables(tables, substream(self._keys, _NULL_TABLES), particles, machine)
        for counts, table, drawn in zip(self._counts, tables, nulls, strict=True):
            counts[:, : table.size] = drawn.reshape(table.size, -1).T
            counts[PARTICLES, : table.size] = table.ravel()
        self._everyone = np.arange(len(tables))
        self._thresholds: list[np.ndarray] = []
        self._levels, self._scored = np.zeros((2, len(tables)), np.int64)

    def tails(self) -> Tails:
        self._pilot()
        pvalue, log_variance = self._forward(self._backward())
        return Tails(pvalue, np.sqrt(log_variance), self._scored)

    def _key(self, ids: np.ndarray, stage: int, level: int, use: int) -> np.ndarray:
        return substream(self._keys[ids], (stage << 32) + (level << 8) + use)

    def _move(
        self, ids: np.ndarray, counts: np.ndarray, stage: int, level: int, attempt: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        particles = 1 if stage == _BACKWARD else counts.shape[1]
        self._scored[ids] += particles * move_counts(self._task.tables.shapes[ids], level).clip(
            min=1
        )
        thresholds = self._thresholds[level - 1][ids] if level else np.full(len(ids), -np.inf)
        keys = self._key(ids, stage, level, 1 + attempt)
        return self._mover.move(ids, counts, level, thresholds, keys, stage == _BACKWARD)

    def _parents(self, ids: np.ndarray, passed: np.ndarray, stage: int, level: int) -> np.ndarray:
        """Pick, for every particle independently, one of those that passed."""
        streams = substream(self._key(ids, stage, level, 0)[:, None], np.arange(passed.shape[1]))
        ranks = (uniform(streams) * passed.sum(axis=1, keepdims=True)).astype(np.intp)
        return _picked(np.argsort(~passed, axis=1, kind="stable"), ranks)

    def _pilot(self) -> None:
        """Set the thresholds. The observed table only decides where to stop."""
        ids, log_tail = self._everyone, np.zeros(len(self._everyone))
        counts, scores = self._move(ids, self._counts[:, :PARTICLES], _PILOT, 0)
        while len(ids):
            level, cuts = len(self._thresholds), _next_thresholds(scores)
            # The pilot's own estimate is rough, so it goes two of its errors further.
            going = log_tail[ids] + 2 * np.sqrt(level / _KEPT) > np.log(self._task.floor)
            going &= self._task.low[ids] > cuts
            for attempt in range(1, _MOST_TRIES if level else 0):
                if not (stuck := going & (scores.max(axis=1) <= cuts)).any():
                    break
                moved = self._move(ids[stuck], counts[stuck], _PILOT, level, attempt)
                counts[stuck], scores[stuck] = moved
            passed = scores > cuts[:, None]
            going &= passed.any(axis=1)
            self._thresholds.append(np.zeros(len(log_tail)))
            self._thresholds[-1][ids] = cuts
            if len(ids := ids[going]):
                log_tail[ids] += np.log(passed[going].mean(axis=1))
                self._levels[ids] += 1
                parents = self._parents(ids, passed[going], _PILOT, level + 1)
                counts, scores = self._move(ids, _picked(counts[going], parents), _PILOT, level + 1)

    def _backward(self) -> list[np.ndarray]:
        """Return a path [level][table, cell] that ends in each observed table."""
        path = [self._counts[:, PARTICLES]]
        for level in range(self._levels.max(), 0, -1):
            ids, earlier = np.flatnonzero(self._levels >= level), path[-1].copy()
            copies = earlier[ids, None].repeat(PARTICLES, axis=1)
            earlier[ids] = self._move(ids, copies, _BACKWARD, level)[0][:, 0]
            path.append(earlier)
        return path[::-1]

    def _forward(self, path: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-values, and the variances of their logarithms."""
        ids, pvalue = self._everyone, np.ones(len(self._everyone))
        counts, least_variance = self._counts[:, PARTICLES:], np.zeros(len(ids))
        spreads = [_Spread(len(ids), counts.shape[1], memory) for memory in _MEMORIES]
        for level, reference in enumerate(path):
            counts, scores = self._move(ids, counts, _FORWARD, level)
            counts[:, 0], last = reference[ids], self._levels[ids] == level
            passed = np.where(
                last[:, None],
                scores >= self._task.low[ids, None],
                scores > self._thresholds[level][ids, None],
            )
            passed[:, 0] = True
            share = passed.mean(axis=1)
            pvalue[ids] *= share
            least_variance[ids] += (1 / share - 1) / counts.shape[1]
            for spread in spreads:
                spread.add(ids, passed, level, last)
            ids = ids[~last]
            parents = self._parents(ids, passed[~last], _FORWARD, level + 1)
            parents[:, 0] = 0
            counts = _picked(counts[~last], parents)
            for spread in spreads:
                spread.inherit(ids, parents)
        return pvalue, np.max([least_variance, *(one.variance for one in spreads)], axis=0)


class _Spread:
    """The variance of ln p, from how particles are related (Lee and Whiteley 2018).

    It is added up over `memory` levels at a time, since all descend from a few in the end.
    """

    def __init__(self, count: int, particles: int, memory: int) -> None:
        self.variance, self._memory = np.zeros(count), memory
        self._ancestors = np.tile(np.arange(particles), (count, 1))

    def add(self, ids: np.ndarray, passed: np.ndarray, level: int, last: np.ndarray) -> None:
        size, generations = passed.shape[1], level % self._memory + 1
        if not (due := last | (generations == self._memory)).any():
            return
        ids, passed = ids[due], passed[due]
        families = self._ancestors[ids] + size * np.arange(len(ids))[:, None]
        heirs = np.bincount(families[passed], minlength=families.size).reshape(-1, size)
        related = (heirs**2).sum(axis=1) / passed.sum(axis=1) ** 2
        self.variance[ids] += 1 - (size / (size - 1)) ** generations * (1 - related)
        self._ancestors[ids] = np.arange(size)

    def inherit(self, ids: np.ndarray, parents: np.ndarray) -> None:
        self._ancestors[ids] = _picked(self._ancestors[ids], parents)


def _picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[table, places[table, particle]]`."""
    flat = places + values.shape[1] * np.arange(len(places))[:, None]
    return values.reshape(-1, *values.shape[2:]).take(flat, axis=0)


def _next_thresholds(scores: np.ndarray) -> np.ndarray:
    size = np.abs(scores, where=np.isfinite(scores), out=np.zeros_like(scores)).max(axis=1)
    return np.sort(scores, axis=1)[:, -_KEPT - 1] + _ABOVE_TIES * (size + 1e-6)


def _arranged(table: np.ndarray, ordered: bool) -> np.ndarray:
    """Turn a table upright, and sort its levels so that their order cannot change the result."""
    if not ordered:
        counts = table.astype(np.uint64)
        cells = scramble(
            counts + scramble(counts.sum(axis=1))[:, None] + scramble(counts.sum(axis=0))
        )
        for _ in range(2):
            rows, columns = (scramble(cells.sum(axis=axis)) for axis in (1, 0))
            cells = scramble(cells + rows[:, None] + columns)
        table = table[np.lexsort((rows, table.sum(axis=1)))]
        table = table[:, np.lexsort((columns, table.sum(axis=0)))]
    return max(table, table.T, key=lambda t: (len(t), t.sum(axis=1).tolist(), t.tolist()))


def _null_tables(
    tables: list[np.ndarray], keys: np.ndarray, draws: int, machine: Any
) -> list[np.ndarray]:
    """Draw tables [row, column, draw] with the margins of each arranged table."""
    from ctgpu._engine.drawing import null_tables

    found, arranged = list(tables), Tables.from_list(tables)
    for recipe, ids in by_recipe(arranged, np.arange(len(keys)), "both"):
        margins = standard_margins(arranged, ids, "both")
        drawn = null_tables(recipe, keys[ids], margins, range(draws), machine)
        for place, (index, counts) in enumerate(zip(ids, drawn, strict=True)):
            rows = margins.rows[place, margins.row_places[place, : len(counts)]]
            is_upright = np.array_equal(rows, tables[index].sum(axis=1))
            found[index] = counts if is_upright else counts.swapaxes(0, 1)
    return found
