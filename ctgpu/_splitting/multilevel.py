"""Small p-values by multilevel splitting. `docs/methods.md` says why they are valid."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctgpu._kernels.inputs import PARTICLES, KernelSpec, Level
from ctgpu._splitting.block_moves import Mover, mixing_dof, move_counts
from ctgpu._splitting.exchanges import exchange, exchange_counts
from ctgpu._splitting.particles import Particles
from ctgpu._splitting.reshuffling import reshuffled
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import SPLITTING, substream, uniform
from ctgpu._tables.ragged import group_by
from ctgpu._tables.strata import Strata

# Far out, the tail of a small table with few cells or few counts falls into regions that moves no
# longer connect. More particles keep each region's share right.
_FEW_CELLS, _FEW_PER_CELL = 16, 3
_FORWARD_PARTICLES, _MOST_PARTICLES = 4 * PARTICLES, 24 * PARTICLES
# The pilot particles that pass a threshold: a third costs least for a given error.
_KEPT = PARTICLES // 3
# Scores tie within these shares of the particles' largest and of an extreme table's, where a chain
# may have been. That is far above rounding.
_TIED_AMONG_PARTICLES, _TIED_AFTER_EXTREME = 1e-9, 1e-13
# Levels within which particles forget their ancestors, if they mix well and if they do not.
_MEMORIES = (6, 24)
_SMALL_CELLS = 64
# With no more degrees of freedom and levels, the levels' own moves bring any table back.
_FEW_DOF, _FEW_LEVELS = 64, 30
_OVERSHOOT, _RUGGED_OVERSHOOT = 1.05, 1.3
_SECONDS_PER_MOVE = 50e-9
_CELLS_PER_TASK = 2**14
_NULL_TABLES, _MOVES, _PILOT, _BACKWARD, _FORWARD = range(5)
_PARENTS, _STEPS, _TIES, _OBSERVED_TIE, _EXCHANGES = range(5)


@dataclass(frozen=True)
class SplittingTask:
    """A task: the tails of some tables by one score, down to `floor`."""

    spec: KernelSpec
    tables: Strata
    keys: np.ndarray  # [table]
    low: np.ndarray  # [table]: the lowest score that ties with the table's
    floor: float
    stratified: bool


class Tails(NamedTuple):
    """Arrays are [table]."""

    pvalue: np.ndarray
    relative_error: np.ndarray  # infinite where the chains stalled
    scored: np.ndarray


def splitting_seconds(tables: Strata, ids: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Roughly what one CPU core takes for tables with these p-values."""
    levels = np.log(pvalues) / np.log(_KEPT / PARTICLES)
    particles = _FORWARD_PARTICLES + 2 * PARTICLES
    return _SECONDS_PER_MOVE * particles * move_counts(mixing_dof(tables.take(ids)), 1) * levels


def cut_splitting(
    whole: SplittingTask, ids: np.ndarray, seconds: np.ndarray, target: float
) -> Iterator[tuple[np.ndarray, SplittingTask]]:
    """Yield tasks of about `target` seconds for some tables of `whole`."""
    tables, costs = whole.tables, np.zeros(len(whole.tables))
    costs[ids], sizes = seconds, tables.reduce(tables.partials.sizes)
    # A task's tables are padded to its largest.
    magnitudes = np.ceil(np.log2(sizes.clip(min=1)) / 2)
    for alike in group_by((2 * magnitudes + _is_rugged(tables))[ids]):
        members = ids[alike][np.lexsort((costs[ids[alike]], sizes[ids[alike]]))]
        load = np.maximum(costs[members] / target, sizes[members] / (_CELLS_PER_TASK * target))
        for chunk in (members[places] for places in group_by((load.cumsum() - load) // 1)):
            own = (tables.take(chunk), whole.keys[chunk], whole.low[chunk])
            yield chunk, SplittingTask(whole.spec, *own, whole.floor, whole.stratified)


def _is_rugged(tables: Strata) -> np.ndarray:
    sizes = tables.reduce(tables.partials.sizes)
    sparse = (sizes <= _SMALL_CELLS) & (tables.totals < _FEW_PER_CELL * sizes)
    return sparse | (sizes <= _FEW_CELLS)


def _forward_particles(task: SplittingTask) -> int:
    wanted = PARTICLES * int(-np.log2(task.floor) / 4 - 5) * _is_rugged(task.tables)[0]
    return int(np.clip(wanted, _FORWARD_PARTICLES, _MOST_PARTICLES))


def split(task: SplittingTask, runner: Any) -> Tails:
    return _Splitter(task, runner).tails()


class _Population(NamedTuple):
    counts: np.ndarray  # [table, particle, cell]
    states: np.ndarray  # [table, particle, k]

    def at(self, index: Any) -> "_Population":
        return _Population(self.counts[index], self.states[index])

    def put(self, index: Any, other: "_Population") -> None:
        self.counts[index], self.states[index] = other


class _Splitter:
    def __init__(self, task: SplittingTask, runner: Any) -> None:
        self._task, self._keys = task, substream(task.keys, SPLITTING)
        self._particles = particles = Particles(task.spec.scores[0], task.tables, task.stratified)
        moves = substream(self._keys, _MOVES)
        self._mover = mover = Mover(task.spec, particles.strata, particles.weights, moves, runner)
        shape = (len(task.keys), PARTICLES + _forward_particles(task))
        counts = np.zeros((*shape, mover.capacity), task.spec.count_type)
        self._start = _Population(counts, np.zeros((*shape, mover.state_size)))
        nulls = particles.draw(substream(self._keys, _NULL_TABLES), shape[1], runner)
        for table, drawn in enumerate(nulls):
            # The observed table takes the place of the forward pass's first null table.
            drawn[PARTICLES] = particles.observed(table)
            states = particles.states(table, drawn)
            counts[table, :, : drawn.shape[1]] = drawn
            self._start.states[table, :, : states.shape[1]] = states
        self._everyone = np.arange(shape[0])
        cells, n = map(
            task.tables.reduce, (task.tables.partials.sizes, task.tables.partials.totals)
        )
        is_sum = lookup(task.spec.scores[0]).additive and particles.weights is None
        self._exchanges = exchange_counts(cells, n) * (is_sum & (mover.dof > _FEW_DOF))
        self._bounds: list[np.ndarray] = []  # [field of `Level`, table], from level 1 on
        # The last level that the observed table is in, and the last that it is in without a tie.
        self._depths, self._levels = np.zeros((2, shape[0]), np.int64)
        # Whether that last level is the pilot's deepest, and the pilot's ln P of the one without.
        self._bottoms_out, self._log_tail = np.zeros(shape[0], bool), np.zeros(shape[0])
        self._low, self._scored = task.low.copy(), np.full(shape[0], shape[1])

    def tails(self) -> Tails:
        self._pilot()
        pvalue, log_variance = self._forward(self._backward())
        # A path that stays extreme takes over the particles, and then nearly all of them pass.
        is_far_off = np.log(pvalue) > self._log_tail + 2 * _pilot_error(self._levels)
        stalled = (self._bottoms_out | is_far_off) & (pvalue > self._task.floor)
        return Tails(pvalue, np.where(stalled, np.inf, np.sqrt(log_variance)), self._scored)

    def _key(self, ids: np.ndarray | int, stage: int, level: int, use: int) -> np.ndarray:
        return substream(self._keys[ids], (stage << 32) + (level << 8) + use)

    def _move(
        self, ids: np.ndarray, population: _Population, stage: int, level: int
    ) -> _Population:
        particles = 1 if stage == _BACKWARD else population.counts.shape[1]
        self._scored[ids] += particles * move_counts(self._mover.dof[ids], level)
        bounds, keys = Level(*self._bounds[level - 1][:, ids]), self._key(ids, stage, level, _STEPS)
        if stage == _BACKWARD:
            self._exchange(ids, population, stage, level, particles)
        population = _Population(
            *self._mover.move(ids, population, level, bounds, keys, stage == _BACKWARD)
        )
        if stage != _BACKWARD:
            self._exchange(ids, population, stage, level, particles)
        return population

    def _exchange(
        self, ids: np.ndarray, population: _Population, stage: int, level: int, size: int
    ) -> None:
        """End a level's moves with those for sparse tables, on the first `size` particles."""
        for place in np.flatnonzero(self._exchanges[ids]):
            table, count = ids[place], self._exchanges[ids[place]]
            numbers = np.arange(count * size).reshape(count, size)
            exchange(
                lookup(self._task.spec.scores[0]),
                self._particles.partials_of(table),
                self._mover.facts[table],
                (population.counts[place, :size], population.states[place, :size, 0]),
                Level(*self._bounds[level - 1][:, table]),
                substream(self._key(table, stage, level, _EXCHANGES), numbers),
            )
            self._scored[table] += count * size

    def _passes(
        self, ids: np.ndarray, scores: np.ndarray, level: int, keys: np.ndarray
    ) -> np.ndarray:
        """Whether the particles [table, particle] of a level go on to the next."""
        following = Level(*self._bounds[level][:, ids, None])
        passed, chance = scores > following.high, following.tie_share
        if (tied := ~passed & (scores > following.low)).any():
            if level:
                own = Level(*self._bounds[level - 1][:, ids, None])
                chance = chance / np.where(scores > own.high, 1, own.tie_share)
            passed |= tied & (
                uniform(substream(keys[:, None], np.arange(scores.shape[1]))) < chance
            )
        return passed

    def _parents(self, ids: np.ndarray, passed: np.ndarray, stage: int, level: int) -> np.ndarray:
        """Pick, for every particle independently, one of those that passed."""
        streams = substream(
            self._key(ids, stage, level, _PARENTS)[:, None], np.arange(passed.shape[1])
        )
        ranks = (uniform(streams) * passed.sum(axis=1, keepdims=True)).astype(np.intp)
        return _picked(np.argsort(~passed, axis=1, kind="stable"), ranks)

    def _pilot(self) -> None:
        """Set the levels. The observed table only decides where to stop."""
        ids, log_tail = self._everyone, np.zeros(len(self._everyone))
        particles, population = self._particles, self._start.at(np.s_[:, :PARTICLES])
        extremes = [
            particles.states(table, particles.extreme(table)[None]) for table in ids.tolist()
        ]
        rounding = _TIED_AFTER_EXTREME * _largest(np.stack(list(map(particles.scores, extremes))))
        # A pilot that misses a region of the tail thinks itself deeper than it is.
        overshoot = _RUGGED_OVERSHOOT if _is_rugged(self._task.tables)[0] else _OVERSHOOT
        goal = overshoot * np.log(self._task.floor)
        bounds = np.tile([[-np.inf], [-np.inf], [1.0]], len(ids))
        while True:
            level, scores, bounds = (
                len(self._bounds),
                particles.scores(population.states),
                bounds.copy(),
            )
            bounds[:, ids] = following = _next_level(scores, Level(*bounds[:, ids]), rounding[ids])
            self._bounds.append(bounds)
            passed = self._passes(ids, scores, level, self._key(ids, _PILOT, level, _TIES))
            observed = self._task.low[ids]
            is_above = observed > following.high
            # An observed table that is tied counts all ties against it.
            is_tied = ~is_above & (observed > following.low)
            self._low[ids[is_tied]] = following.low[is_tied]
            coins = self._key(ids, _PILOT, level, _OBSERVED_TIE)
            going = self._passes(ids, observed[:, None], level, coins)[:, 0] & passed.any(axis=1)
            log_tail[ids[going]] += np.log(passed[going].mean(axis=1))
            self._depths[ids[going]] += 1
            self._levels[clear := ids[going & is_above]] += 1
            self._log_tail[clear] = log_tail[clear]
            is_deep = log_tail[ids] + _pilot_error(level + 1) <= goal
            self._bottoms_out[ids[going & is_deep]] = True
            going &= ~is_deep
            if not len(ids := ids[going]):
                return
            parents = self._parents(ids, passed[going], _PILOT, level + 1)
            heirs = _Population(*(_picked(field, parents) for field in population.at(going)))
            population = self._move(ids, heirs, _PILOT, level + 1)

    def _backward(self) -> list[_Population]:
        """Return a path, with one particle of each table at each level, to the observed tables."""
        path = [self._start.at(np.s_[:, PARTICLES])]
        is_hard = (self._mover.dof > _FEW_DOF) | (self._depths > _FEW_LEVELS)
        for table in np.flatnonzero(self._bottoms_out & is_hard):
            self._settle(int(table), path[0])
        moved_through = self._depths - self._bottoms_out
        for level in range(moved_through.max(), 0, -1):
            ids, earlier = np.flatnonzero(moved_through >= level), path[-1].at(self._everyone)
            copies = _Population(*(field[ids, None].repeat(PARTICLES, axis=1) for field in earlier))
            earlier.put(ids, self._move(ids, copies, _BACKWARD, level).at(np.s_[:, 0]))
            path.append(earlier)
        return path[::-1]

    def _settle(self, table: int, observed: _Population) -> None:
        """Move a table to the edge of the deepest level, whose moves no other particle makes."""
        particles, level = self._particles, Level(*self._bounds[-1][:, table])
        rng = np.random.default_rng(self._key(table, _BACKWARD, 0, _STEPS))

        def is_allowed(*before_and_after: np.ndarray) -> bool:
            scores = particles.scores(particles.states(table, np.stack(before_and_after)))
            before, after = np.where(scores > level.high, 1, level.tie_share * (scores > level.low))
            return bool(rng.random() * before < after)

        counts = reshuffled(particles.partials_of(table), is_allowed, rng)
        states = particles.states(table, counts[None])[0]
        observed.counts[table, : len(counts)], observed.states[table, : len(states)] = (
            counts,
            states,
        )

    def _forward(self, path: list[_Population]) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-values, and the variances of their logarithms."""
        ids, population = self._everyone, self._start.at(np.s_[:, PARTICLES:])
        pvalue, least_variance, size = (
            np.ones(len(ids)),
            np.zeros(len(ids)),
            population.counts.shape[1],
        )
        genealogies = [Genealogy(len(ids), size, memory) for memory in _MEMORIES]
        score = self._particles.scores
        lasts = np.minimum(self._levels, self._depths - self._bottoms_out)
        for level, reference in enumerate(path):
            population = (
                self._move(ids, population, _FORWARD, level) if level else population.at(ids)
            )
            population.put(np.s_[:, 0], reference.at(ids))
            ties = self._key(ids, _FORWARD, level, _TIES)
            passed = self._passes(ids, score(population.states), level, ties)
            for place in np.flatnonzero(self._levels[ids] == level):
                # Scored afresh, since a tie leaves no room for the rounding of many moves.
                states = self._particles.states(ids[place], population.counts[place])
                passed[place] = score(states) >= self._low[ids[place]]
            passed[:, 0] = True
            share = passed.mean(axis=1)
            pvalue[ids] *= share
            last = (lasts[ids] == level) | (pvalue[ids] <= self._task.floor)
            least_variance[ids] += (1 / share - 1) / size
            parents = self._parents(ids[~last], passed[~last], _FORWARD, level + 1)
            parents[:, 0] = 0
            for genealogy in genealogies:
                genealogy.add(ids, passed, level, last)
                genealogy.inherit(ids[~last], parents)
            if not len(ids := ids[~last]):
                break
            population = _Population(*(_picked(field, parents) for field in population.at(~last)))
        return pvalue, np.max([least_variance, *(one.variance for one in genealogies)], axis=0)


class Genealogy:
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


def _pilot_error(levels: np.ndarray | int) -> np.ndarray:
    """How far the pilot's ln P of a level may be from a sound estimate: about four errors."""
    return 2 + 4 * np.sqrt(levels / _KEPT)


def _picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[table, places[table, particle]]`."""
    flat = places + values.shape[1] * np.arange(len(places))[:, None]
    return values.reshape(-1, *values.shape[2:]).take(flat, axis=0)


def _largest(scores: np.ndarray) -> np.ndarray:
    return np.abs(scores, where=np.isfinite(scores), out=np.zeros_like(scores)).max(axis=1)


def _next_level(scores: np.ndarray, own: Level, rounding: np.ndarray) -> Level:
    """Keep about `_KEPT` particles, with some of those tied at the cut if few lie above it.

    With rare levels, nearly all tables tie and the next score up is too unlikely to be found.
    Thinning the tie, level after level, lets the chains cross that gap.
    """
    cut = np.sort(scores, axis=1)[:, -_KEPT - 1]
    width = _TIED_AMONG_PARTICLES * _largest(scores) + rounding
    is_same_tie = cut <= own.high
    low = np.where(is_same_tie, own.low, np.maximum(cut - width, own.high))
    high = np.where(is_same_tie, own.high, cut + width)
    above, from_low = (np.count_nonzero(scores > edge[:, None], axis=1) for edge in (high, low))
    is_thinned = (2 * above < _KEPT) & (from_low > _KEPT)
    share = (
        np.where(is_same_tie, own.tie_share, 1) * (_KEPT - above) / (from_low - above).clip(min=1)
    )
    return Level(np.where(is_thinned, low, high), high, np.where(is_thinned, share, 1))
