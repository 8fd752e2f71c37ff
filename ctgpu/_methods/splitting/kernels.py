"""The kernels of splitting, which move tables at random while their scores stay within a level.

Both kernels take particles as counts [cell, particle] and states [lane, k, particle], and return
the moved particles. A state is the score, followed by any contrasts whose squares add up to it.

A move is one Metropolis–Hastings step on a 2×2 block, which keeps the margins and the null law. A
block's cells are [4, ..., particle]: one diagonal, then the other. A move adds a *shift* to the
first two cells and subtracts it from the other two. No move has a loop, so all moves cost the same.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from ctgpu._kernels.indexing import at, fold, once, put
from ctgpu._kernels.inputs import GROUP, KernelSpec
from ctgpu._kernels.laws import Apart, Law, hypergeometric, squared_ratio
from ctgpu._kernels.scoring import Entry
from ctgpu._kernels.views import PageView, SerialView
from ctgpu._methods.splitting.block_moves import Chains, Moves
from ctgpu._methods.splitting.particles import PARTICLES, Level
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import BlockView
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream, uniform

Particles: TypeAlias = tuple[Array, Array]
# Counts, scores [..., particle] and contrasts [..., i, j, particle].
Unpacked: TypeAlias = tuple[Array, Array, Array]


class _Steps(NamedTuple):
    """The parts of a move that a CPU and an accelerator do in different ways."""

    write: Callable[[Array, Array, Array], Array]  # a block's cells into the counts
    rescore: Callable[[Array], Array]  # whole tables
    # With a `change` [..., i, j]: Σ change × contrasts, and contrasts + shift × change.
    project: Callable[[Array, Array], Array]
    add: Callable[[Array, Array, Array], Array]
    apart: Apart


def _unpacked(counts: Array, states: Array, chains: Chains) -> Unpacked:
    shape = [factor.shape[1] for factor in chains.factors] or [0, 0]
    contrasts = states[..., 1:, :].reshape(*states.shape[:-2], *shape, PARTICLES)
    return counts, states[..., 0, :], contrasts


def _packed(counts: Array, scores: Array, contrasts: Array) -> Particles:
    *lanes, height, width, _ = contrasts.shape
    flat = contrasts.reshape(*lanes, height * width, PARTICLES)
    return counts, jnp.concatenate([scores[..., None, :], flat], axis=-2)


def _on_changed_rows(change: Array, step: Callable[[Array, Array], Array], start: Array) -> Array:
    """A move changes only the contrasts between its two rows, so a CPU skips the others."""
    sizes = fold(change.shape[1], lambda j, total: total + abs(at(change.T, j)), 0 * change[:, 0])

    def visit(i: Array, state: Array) -> Array:
        return fold(at(sizes, i) > 0, lambda _, state: step(i, state), state)

    return fold(len(change), visit, start)


def _project_in_turn(change: Array, contrasts: Array) -> Array:
    def add_row(i: Array, by_column: Array) -> Array:
        return by_column + at(change, i)[:, None] * at(contrasts, i)

    by_column = _on_changed_rows(change, add_row, jnp.zeros(contrasts.shape[1:]))
    return fold(len(by_column), lambda j, total: total + at(by_column, j), 0 * by_column[0])


def _add_in_turn(change: Array, contrasts: Array, shift: Array) -> Array:
    def add_row(i: Array, contrasts: Array) -> Array:
        return put(contrasts, (at(contrasts, i) + at(change, i)[:, None] * shift)[None], i)

    return _on_changed_rows(change, add_row, contrasts)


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

        steps = _Steps(write, rescore, _project_in_turn, _add_in_turn, apart)
        mover = _Mover(spec, chains, moves, lane, steps)
        count = jnp.minimum(at(chains.move_counts, lane) - moves.first, moves.count)
        before = _unpacked(particles[0], at(particles[1], lane), chains)
        counts, state = _packed(*fold(count, mover.move, before))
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

    def project(change: Array, contrasts: Array) -> Array:
        return (change[..., None] * contrasts).sum(axis=(1, 2))

    def add(change: Array, contrasts: Array, shift: Array) -> Array:
        return contrasts + change[..., None] * shift[:, None, None]

    # Let XLA fuse all that it can, since a move is too short to repay the cost of extra launches.
    steps = _Steps(write, rescore, project, add, operator.call)
    mover, count = _Mover(spec, chains, moves, lanes, steps), len(moves.strides) // len(lanes)
    return _packed(*fold(count, mover.move, _unpacked(*particles, chains)))


class _Mover:
    """Moves the particles of one lane, or of an array of lanes."""

    def __init__(
        self, spec: KernelSpec, chains: Chains, moves: Moves, lane: Array, steps: _Steps
    ) -> None:
        self._spec, self._chains, self._moves, self._lane = spec, chains, moves, lane
        self._steps = steps
        self._level = Level(*(field[..., None] for field in at(chains.level, lane)))

    def move(self, number: Array, particles: Unpacked) -> Unpacked:
        """Propose a shift around a 2×2 block, and keep it by Hastings' rule if the level allows."""
        (counts, score, contrasts), chains, steps = particles, self._chains, self._steps
        apart = steps.apart
        listed, number = self._lane * self._moves.count + number, self._moves.first + number
        rows = self._lane * chains.pitch + jnp.moveaxis(at(self._moves.blocks, listed), -1, 0)
        stride = at(self._moves.strides, listed)[..., None]
        cells = apart(lambda: at(counts, rows).astype(float))
        numbers = number * PARTICLES + jnp.arange(PARTICLES)
        bits = apart(lambda: substream(at(chains.keys, self._lane)[..., None], numbers))
        proposal = apart(lambda: propose(cells, stride, bits))
        shift = shift_to(cells, proposal)
        moved = cells + signs(cells) * shift
        if chains.factors:
            change = apart(lambda: _change_of_contrasts(*at(chains.factors, rows)))
            # The square of contrasts + shift × change, multiplied out.
            squared = steps.project(change, change[..., None])
            after = score + shift * (2 * steps.project(change, contrasts) + shift * squared)
        elif (statistic := lookup(self._spec.scores[0])).additive:
            facts = jnp.moveaxis(at(chains.facts, rows), -1, 0)[..., None]
            exact = self._spec.exact_products
            new, old = (statistic.score(BlockView(block, facts, exact)) for block in (moved, cells))
            after = score + (new - old)
        else:
            counts = steps.write(counts, rows, moved)
            after = steps.rescore(counts)

        def judged() -> Array:
            favour = self._share(after) / self._share(score)
            kept = accepts(cells, stride, bits, proposal, favour, self._spec.small, apart)
            kept &= after > self._level.low
            kept &= (number < at(chains.move_counts, self._lane))[..., None]
            # One array holds both the verdict and the score, with NaN for a rejected move. XLA
            # would compute two arrays separately.
            return jnp.where(kept, after, jnp.nan)

        verdict = apart(judged)
        undone = jnp.isnan(verdict)
        counts = steps.write(counts, rows, jnp.where(undone, cells, moved))
        if chains.factors:
            contrasts = steps.add(change, contrasts, apart(lambda: jnp.where(undone, 0.0, shift)))
        return counts, jnp.where(undone, score, verdict), contrasts

    def _share(self, score: Array) -> Array:
        return jnp.where(score > self._level.high, 1.0, self._level.tie_share)


def _change_of_contrasts(of_rows: Array, of_columns: Array) -> Array:
    """What a shift of 1 adds to the contrasts [..., i, j], from a block's factors [4, ..., k].

    The terms are paired so that they cancel exactly where the block's two rows have equal factors.
    """
    top_left, bottom_right, top_right, bottom_left = of_rows[..., None] * of_columns[..., None, :]
    return (top_left - bottom_left) + (bottom_right - top_right)


def signs(cells: Array) -> Array:
    """What a shift of 1 adds to each cell, in a shape that broadcasts against `cells`."""
    return jnp.array([1.0, 1, -1, -1]).reshape(4, *[1] * (cells.ndim - 1))


def _law(cells: Array) -> Law:
    first, second, across, down = cells
    return hypergeometric(first + across, first + down, first + second + across + down)


def _scale(law: Law) -> Array:
    return jnp.sqrt(0.75 * law.variance + 0.02)


def _fraction(bits: Array) -> Array:
    """The lower 31 bits as a number between −1 and 1, symmetric about 0."""
    return ((bits & 0x7FFFFFFF).astype(jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-30 - 1


def propose(cells: Array, strides: Array, bits: Array) -> Array:
    """Return a real number that rounds to the proposed first cell.

    A stride of 0 draws afresh from Student's t on 2 degrees of freedom, whose heavy tails bring a
    table back from anywhere. A positive stride steps from the current count by up to about that
    many standard deviations. A negative stride takes such a step from the count's mirror image
    about its mean.
    """
    law, u = _law(cells), _fraction(bits)
    scale = _scale(law)
    fresh = law.mean + scale * u * jnp.sqrt(2 / (1 - u * u))
    # Half-integers keep the mirror from depending on how the mean was rounded.
    mirrored = jnp.floor(2 * law.mean + 0.499999) - cells[0]
    reach = abs(strides) * scale + 1.5
    return jnp.where(strides == 0, fresh, jnp.where(strides > 0, cells[0], mirrored) + u * reach)


def shift_to(cells: Array, proposal: Array) -> Array:
    """Return the shift that a proposal asks for, or 0 if it would make a count negative."""
    shift = jnp.floor(proposal + 0.5) - cells[0]
    possible = (shift >= -jnp.minimum(*cells[:2])) & (shift <= jnp.minimum(*cells[2:]))
    return jnp.where(possible, shift, 0.0)


def accepts(
    cells: Array,
    strides: Array,
    bits: Array,
    proposal: Array,
    favour: Array,
    small: bool,
    apart: Apart,
) -> Array:
    """Apply Hastings' rule, squared to avoid square roots. `favour` multiplies the odds."""
    law = _law(cells)
    # Spreading each count over the numbers that round to it makes the proposal's density exact.
    current = cells[0] + _fraction(bits >> 32) / 2

    def rarity(value: Array) -> Array:
        return jnp.where(strides == 0, 2 * _scale(law) ** 2 + (value - law.mean) ** 2, 1.0) ** 3

    ratio = squared_ratio(law, cells[0] + shift_to(cells, proposal), cells[0], small, apart)
    chance = uniform(substream(bits, 0))
    return chance * chance * rarity(current) <= ratio * rarity(proposal) * favour * favour
