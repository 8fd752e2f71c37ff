"""The kernels of splitting, which move tables at random while their scores stay within a level.

Both kernels take particles as counts [cell, particle] and states [lane, k, particle], and return
the moved particles. A state is the score or, where strata are pooled, k numbers whose squares add
up to the score.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp

from ctgpu._kernels import swaps
from ctgpu._kernels.indexing import at, fold, once, put, sum_by_halves
from ctgpu._kernels.inputs import PARTICLES, Chains, KernelSpec, Level, Moves
from ctgpu._kernels.masses import Apart
from ctgpu._kernels.paged import GROUP
from ctgpu._kernels.views import Entry, PageView, SerialView
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import BlockView
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream

Particles: TypeAlias = tuple[Array, Array]


def move_in_turn(spec: KernelSpec, particles: Particles, chains: Chains, moves: Moves) -> Particles:
    """For a CPU: move one lane after another. Each lane makes only the moves that it needs."""

    def write(counts: Array, rows: Array, cells: Array) -> Array:
        for row, values in zip(rows, cells, strict=True):
            counts = put(counts, values[None], row)
        return counts

    def move_lane(lane: Array, particles: Particles) -> Particles:
        def rescore(counts: Array) -> Array:
            first = lane * chains.pitch
            n, height, width = at(chains.facts, first)[2:]
            shape = (height.astype(jnp.int32), width.astype(jnp.int32))
            view = SerialView(spec, n[None], shape, (counts, chains.facts[:, :2, None]), first)
            return view.scores()[0]

        mover = _Mover(spec, chains, moves, lane, write, rescore, apart)
        count = jnp.minimum(at(chains.move_counts, lane) - moves.first, moves.count)
        counts, state = fold(count, mover.move, (particles[0], at(particles[1], lane)))
        return counts, put(particles[1], state[None], lane)

    def apart(compute: Callable[[], Array]) -> Array:
        return once(compute, chains.lanes > 0)

    return fold(chains.lanes, move_lane, particles)


def move_together(
    spec: KernelSpec, particles: Particles, chains: Chains, moves: Moves
) -> Particles:
    """For an accelerator: move all lanes side by side, each through all its listed moves."""
    lanes, row_count = jnp.arange(len(chains.keys), dtype=jnp.int32), len(chains.facts)

    def write(counts: Array, rows: Array, cells: Array) -> Array:
        rows = jnp.where(lanes < chains.lanes, rows, row_count + 4 * lanes + jnp.arange(4)[:, None])
        return counts.at[rows].set(cells.astype(counts.dtype), mode="drop", unique_indices=True)

    def rescore(counts: Array) -> Array:
        groups, per_lane = jnp.arange(row_count // GROUP + len(lanes)), -(-chains.pitch // GROUP)
        lane, place = jnp.divmod(groups, per_lane)
        n, height, width = at(chains.facts, lane * chains.pitch)[:, 2:].T.astype(int)
        number = place * GROUP + jnp.arange(GROUP)[:, None]
        count, facts = at((counts, chains.facts), lane * chains.pitch + number)
        row, column = jnp.divmod(number[..., None], width[:, None])
        cells = Entry(count.astype(float), facts[..., :1], facts[..., 1:2], row, column)
        view = PageView(spec, n[:, None].astype(float), (height, width), cells, groups - place)
        return at(view.scores()[0], lanes * per_lane)

    # Let XLA fuse all that it can, since a move is too short to repay the cost of extra launches.
    mover = _Mover(spec, chains, moves, lanes, write, rescore, lambda compute: compute())
    return fold(len(moves.strides) // len(lanes), mover.move, particles)


class _Mover:
    """Moves the particles of one lane, or of an array of lanes."""

    def __init__(
        self,
        spec: KernelSpec,
        chains: Chains,
        moves: Moves,
        lane: Array,
        write: Callable[[Array, Array, Array], Array],
        rescore: Callable[[Array], Array],
        apart: Apart,
    ) -> None:
        self._spec, self._chains, self._moves, self._lane = spec, chains, moves, lane
        self._write, self._rescore, self._apart = write, rescore, apart
        self._level = Level(*(field[..., None] for field in at(chains.level, lane)))

    def move(self, number: Array, particles: Particles) -> Particles:
        """Propose a shift around a 2×2 block, and keep it by Hastings' rule if the level allows."""
        (counts, state), chains, apart = particles, self._chains, self._apart
        listed, number = self._lane * self._moves.count + number, self._moves.first + number
        rows = self._lane * chains.pitch + jnp.moveaxis(at(self._moves.blocks, listed), -1, 0)
        stride = at(self._moves.strides, listed)[..., None]
        cells = apart(lambda: at(counts, rows).astype(float))
        numbers = number * PARTICLES + jnp.arange(PARTICLES)
        bits = apart(lambda: substream(at(chains.keys, self._lane)[..., None], numbers))
        proposal = apart(lambda: swaps.propose(cells, stride, bits))
        shift = swaps.shift_to(cells, proposal)
        moved = cells + swaps.signs(cells) * shift
        if chains.weights is not None:
            weights = at(chains.weights, rows)[..., None]
            after = state + shift[..., None, :] * sum_by_halves(swaps.signs(weights) * weights, 0)
        elif (statistic := lookup(self._spec.scores[0])).additive:
            facts = jnp.moveaxis(at(chains.facts, rows), -1, 0)[..., None]
            exact = self._spec.exact_products
            new, old = (statistic.score(BlockView(block, facts, exact)) for block in (moved, cells))
            after = state + (new - old)[..., None, :]
        else:
            counts = self._write(counts, rows, moved)
            after = self._rescore(counts)[..., None, :]

        def judged() -> Array:
            favour = self._share(after) / self._share(state)
            kept = swaps.accepts(cells, stride, bits, proposal, favour, self._spec.small, apart)
            kept &= self._score(after) > self._level.low
            kept &= (number < at(chains.move_counts, self._lane))[..., None]
            # One array holds both the verdict and the state, with NaN for a rejected move. XLA
            # would compute two arrays separately.
            return jnp.where(kept[..., None, :], after, jnp.nan)

        verdict = apart(judged)
        undone = jnp.isnan(verdict[..., 0, :])
        counts = self._write(counts, rows, jnp.where(undone, cells, moved))
        return counts, jnp.where(undone[..., None, :], state, verdict)

    def _score(self, state: Array) -> Array:
        return (
            state[..., 0, :] if self._chains.weights is None else sum_by_halves(state * state, -2)
        )

    def _share(self, state: Array) -> Array:
        return jnp.where(self._score(state) > self._level.high, 1.0, self._level.tie_share)
