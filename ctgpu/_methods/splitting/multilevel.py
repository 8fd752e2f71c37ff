"""Small p-values by multilevel splitting. `docs/algorithms.md` says why they are valid.

A *particle* is a null table, and a *level* holds the tables that score above some threshold.

1. A pilot sets the thresholds, so that about a third of each level passes the next threshold.
2. Moves lead backwards from the observed table, through every level, to a plain null table.
3. Particles go forwards, with that path among them. At each level, moved copies of the particles
   that pass replace the others. The p-value is the product of the shares that passed.
"""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.splitting.block_moves import Mover, move_counts
from ctgpu._methods.splitting.particles import (
    PARTICLES,
    Level,
    Particles,
    largest_score,
    next_level,
    pilot_error,
)
from ctgpu._methods.splitting.permutation_moves import exchange, exchange_counts, reshuffled
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import SPLITTING, substream, uniform
from ctgpu._tables.tables import Tables

# Scores tie if they differ by less than this share of an extreme table's score, since a chain may
# have passed through that table. The share is far more than any rounding error.
_TIED_AFTER_EXTREME = 1e-13
# The numbers of levels after which particles no longer resemble their ancestors: first for chains
# that mix well, then for chains that mix badly.
_MEMORIES = (6, 24)
# Up to these degrees of freedom and levels, the levels' ordinary moves bring any observed table
# back to a null table.
_FEW_DOF, _FEW_LEVELS = 64, 30
_OVERSHOOT, _RUGGED_OVERSHOOT = 1.05, 1.3
_NULL_TABLES, _MOVES, _PILOT, _BACKWARD, _FORWARD = range(5)
_PARENTS, _STEPS, _TIES, _OBSERVED_TIE, _EXCHANGES = range(5)
# If a small table has few cells or few counts, its far tail falls into regions that moves do not
# connect. More particles keep each region's share right.
_FEW_CELLS, _FEW_PER_CELL = 16, 3
_FORWARD_PARTICLES, _MOST_PARTICLES = 4 * PARTICLES, 24 * PARTICLES
_SMALL_CELLS = 64


class Tails(NamedTuple):
    """Arrays are [table]."""

    pvalue: np.ndarray
    relative_error: np.ndarray  # infinite where the chains stalled
    scored: np.ndarray


def split(
    spec: KernelSpec, tables: Tables, keys: np.ndarray, low: np.ndarray, floor: float, device: Any
) -> Tails:
    """Estimate p-values by one score, down to `floor`. `low` [table] starts each tie band."""
    from ctgpu._engine.compiling import Runner

    return _Splitter(spec, tables, keys, low, floor, Runner(device)).tails()


def _stream_number(stage: int, level: int, use: int) -> int:
    """One number for each combination: 8 bits for the use, and 24 for the level."""
    return (stage << 32) + (level << 8) + use


class _Population(NamedTuple):
    counts: np.ndarray  # [table, particle, cell]
    states: np.ndarray  # [table, particle, k]

    @property
    def scores(self) -> np.ndarray:
        return self.states[..., 0]

    def at(self, index: Any) -> "_Population":
        return _Population(self.counts[index], self.states[index])

    def put(self, index: Any, other: "_Population") -> None:
        self.counts[index], self.states[index] = other


class _Splitter:
    def __init__(
        self,
        spec: KernelSpec,
        tables: Tables,
        keys: np.ndarray,
        low: np.ndarray,
        floor: float,
        runner: Any,
    ) -> None:
        self._statistic, self._keys = lookup(spec.scores[0]), substream(keys, SPLITTING)
        self._observed, self._floor, self._is_rugged = low, floor, is_rugged(tables)[0]
        self._particles = particles = Particles(spec.scores[0], tables)
        moves = substream(self._keys, _MOVES)
        self._mover = mover = Mover(spec, particles.strata, particles.factors, moves, runner)
        shape = (len(keys), PARTICLES + forward_particles(tables, floor))
        counts = np.zeros((*shape, mover.capacity), spec.count_type)
        self._start = _Population(counts, np.zeros((*shape, mover.state_size)))
        nulls = particles.draw(substream(self._keys, _NULL_TABLES), shape[1])
        for table, drawn in enumerate(nulls):
            # The observed table takes the place of the forward pass's first null table.
            drawn[PARTICLES] = particles.observed(table)
            counts[table, :, : drawn.shape[1]] = drawn
            self._start.states[table] = particles.states(table, drawn, mover.contrast_shape)
        self._everyone = np.arange(shape[0])
        cells, n = map(tables.reduce, (tables.partials.sizes, tables.partials.totals))
        is_sum = self._statistic.additive and not particles.factors
        self._exchanges = exchange_counts(cells, n) * (is_sum & (mover.dof > _FEW_DOF))
        self._bounds: list[np.ndarray] = []  # [field of `Level`, table], from level 1 on
        # `_depths` is the last level that holds the observed table. `_levels` is the last level
        # that holds it without a tie.
        self._depths, self._levels = np.zeros((2, shape[0]), np.int64)
        # `_bottoms_out` says whether the observed table reaches the pilot's deepest level.
        # `_log_tail` is the pilot's ln P of the level in `_levels`.
        self._bottoms_out, self._log_tail = np.zeros(shape[0], bool), np.zeros(shape[0])
        self._low, self._scored = low.copy(), np.full(shape[0], shape[1])

    def tails(self) -> Tails:
        self._pilot()
        pvalue, log_variance = self._forward(self._backward())
        # If the backward path stays extreme, its copies replace the other particles. Nearly all
        # particles then pass each level, and the p-value comes out far above the pilot's.
        is_far_off = np.log(pvalue) > self._log_tail + 2 * pilot_error(self._levels)
        stalled = (self._bottoms_out | is_far_off) & (pvalue > self._floor)
        return Tails(pvalue, np.where(stalled, np.inf, np.sqrt(log_variance)), self._scored)

    def _key(self, ids: np.ndarray | int, stage: int, level: int, use: int) -> np.ndarray:
        return substream(self._keys[ids], _stream_number(stage, level, use))

    def _move(
        self, ids: np.ndarray, population: _Population, stage: int, level: int
    ) -> _Population:
        particles = 1 if stage == _BACKWARD else population.counts.shape[1]
        self._scored[ids] += particles * move_counts(self._mover.dof[ids], level)
        bounds, keys = Level(*self._bounds[level - 1][:, ids]), self._key(ids, stage, level, _STEPS)
        if stage == _BACKWARD:
            self._exchange(ids, population, stage, level, particles)
        moved = self._mover.move(ids, population, level, bounds, keys, backward=stage == _BACKWARD)
        population = _Population(*moved)
        if stage != _BACKWARD:
            self._exchange(ids, population, stage, level, particles)
        return population

    def _exchange(
        self, ids: np.ndarray, population: _Population, stage: int, level: int, size: int
    ) -> None:
        """Make a level's exchanges, which only sparse tables get, on the first `size` particles."""
        for place in np.flatnonzero(self._exchanges[ids]):
            table, count = ids[place], self._exchanges[ids[place]]
            numbers = np.arange(count * size).reshape(count, size)
            exchange(
                self._statistic,
                self._particles.partials_of(table),
                self._mover.facts[table],
                (population.counts[place, :size], population.scores[place, :size]),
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
                current = Level(*self._bounds[level - 1][:, ids, None])
                chance = chance / np.where(scores > current.high, 1, current.tie_share)
            coins = uniform(substream(keys[:, None], np.arange(scores.shape[1])))
            passed |= tied & (coins < chance)
        return passed

    def _parents(self, ids: np.ndarray, passed: np.ndarray, stage: int, level: int) -> np.ndarray:
        """Pick each particle's parent, independently, from among the particles that passed."""
        keys = self._key(ids, stage, level, _PARENTS)
        streams = substream(keys[:, None], np.arange(passed.shape[1]))
        ranks = (uniform(streams) * passed.sum(axis=1, keepdims=True)).astype(np.intp)
        return picked(np.argsort(~passed, axis=1, kind="stable"), ranks)

    def _pilot(self) -> None:
        """Set the levels. The observed table only decides where to stop."""
        ids, log_tail = self._everyone, np.zeros(len(self._everyone))
        particles, population = self._particles, self._start.at(np.s_[:, :PARTICLES])
        extremes = [
            particles.scores(table, particles.extreme(table)[None]) for table in ids.tolist()
        ]
        rounding = _TIED_AFTER_EXTREME * largest_score(np.stack(extremes))
        # A pilot that misses a region of the tail underestimates P, so it aims beyond the floor.
        overshoot = _RUGGED_OVERSHOOT if self._is_rugged else _OVERSHOOT
        goal = overshoot * np.log(self._floor)
        bounds = np.tile([[-np.inf], [-np.inf], [1.0]], len(ids))
        while True:
            level, scores, bounds = len(self._bounds), population.scores, bounds.copy()
            bounds[:, ids] = following = next_level(scores, Level(*bounds[:, ids]), rounding[ids])
            self._bounds.append(bounds)
            passed = self._passes(ids, scores, level, self._key(ids, _PILOT, level, _TIES))
            observed = self._observed[ids]
            is_above = observed > following.high
            # If the observed table lies in a tie, all the tied tables count as at least as extreme.
            is_tied = ~is_above & (observed > following.low)
            self._low[ids[is_tied]] = following.low[is_tied]
            coins = self._key(ids, _PILOT, level, _OBSERVED_TIE)
            going = self._passes(ids, observed[:, None], level, coins)[:, 0] & passed.any(axis=1)
            log_tail[ids[going]] += np.log(passed[going].mean(axis=1))
            self._depths[ids[going]] += 1
            self._levels[clear := ids[going & is_above]] += 1
            self._log_tail[clear] = log_tail[clear]
            is_deep = log_tail[ids] + pilot_error(level + 1) <= goal
            self._bottoms_out[ids[going & is_deep]] = True
            going &= ~is_deep
            if not len(ids := ids[going]):
                return
            parents = self._parents(ids, passed[going], _PILOT, level + 1)
            heirs = _Population(*(picked(field, parents) for field in population.at(going)))
            population = self._move(ids, heirs, _PILOT, level + 1)

    def _backward(self) -> list[_Population]:
        """Return a path from null tables to the observed tables: a particle per table and level."""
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
        """Reshuffle an observed table until it lies near the edge of the deepest level.

        No other particle moves in that level, so these steps need not match the usual moves.
        """
        particles, level = self._particles, Level(*self._bounds[-1][:, table])
        rng = np.random.default_rng(self._key(table, _BACKWARD, 0, _STEPS))

        def is_allowed(*before_and_after: np.ndarray) -> bool:
            before, after = level.share_of(particles.scores(table, np.stack(before_and_after)))
            return bool(rng.random() * before < after)

        counts = reshuffled(particles.partials_of(table), is_allowed, rng)
        observed.counts[table, : len(counts)] = counts
        observed.states[table] = particles.states(table, counts[None], self._mover.contrast_shape)

    def _forward(self, path: list[_Population]) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-values, and the variances of their logarithms. Particle 0 is the path's."""
        ids, population = self._everyone, self._start.at(np.s_[:, PARTICLES:])
        pvalue, least_variance = np.ones(len(ids)), np.zeros(len(ids))
        size = population.counts.shape[1]
        genealogies = [Genealogy(len(ids), size, memory) for memory in _MEMORIES]
        lasts = np.minimum(self._levels, self._depths - self._bottoms_out)
        for level, reference in enumerate(path):
            population = (
                self._move(ids, population, _FORWARD, level) if level else population.at(ids)
            )
            population.put(np.s_[:, 0], reference.at(ids))
            ties = self._key(ids, _FORWARD, level, _TIES)
            passed = self._passes(ids, population.scores, level, ties)
            for place in np.flatnonzero(self._levels[ids] == level):
                # Scored afresh, since a tie leaves no room for the rounding of many moves.
                scores = self._particles.scores(ids[place], population.counts[place])
                passed[place] = scores >= self._low[ids[place]]
            passed[:, 0] = True
            share = passed.mean(axis=1)
            pvalue[ids] *= share
            last = (lasts[ids] == level) | (pvalue[ids] <= self._floor)
            least_variance[ids] += (1 / share - 1) / size
            parents = self._parents(ids[~last], passed[~last], _FORWARD, level + 1)
            parents[:, 0] = 0
            for genealogy in genealogies:
                genealogy.add(ids, passed, level, last)
                genealogy.inherit(ids[~last], parents)
            if not len(ids := ids[~last]):
                break
            population = _Population(*(picked(field, parents) for field in population.at(~last)))
        return pvalue, np.max([least_variance, *(one.variance for one in genealogies)], axis=0)


def is_rugged(tables: Tables) -> np.ndarray:
    """Whether each table is so small or sparse that its tail falls into separate regions."""
    sizes = tables.reduce(tables.partials.sizes)
    sparse = (sizes <= _SMALL_CELLS) & (tables.totals < _FEW_PER_CELL * sizes)
    return sparse | (sizes <= _FEW_CELLS)


def forward_particles(tables: Tables, floor: float) -> int:
    wanted = PARTICLES * int(-np.log2(floor) / 4 - 5) * is_rugged(tables)[0]
    return int(np.clip(wanted, _FORWARD_PARTICLES, _MOST_PARTICLES))


class Genealogy:
    """The variance of ln p, from how particles are related (Lee and Whiteley 2018).

    The variance is added up over `memory` levels at a time, since over many levels all particles
    come to descend from a few ancestors.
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
        self._ancestors[ids] = picked(self._ancestors[ids], parents)


def picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[table, places[table, particle]]`."""
    flat = places + values.shape[1] * np.arange(len(places))[:, None]
    return values.reshape(-1, *values.shape[2:]).take(flat, axis=0)
