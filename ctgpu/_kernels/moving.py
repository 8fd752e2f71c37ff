"""The kernel of splitting: move tables about while their scores stay above a threshold."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp

from ctgpu._kernels.inputs import Chains, Level, Recipe
from ctgpu._kernels.null_view import KernelView
from ctgpu._kernels.sampling import draw_streams
from ctgpu._samplers import swaps
from ctgpu._samplers.indexing import at, fold, once, put, take
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import Cell, CellByCell, make_cell
from ctgpu._support.numerics import Array

# Moves per turn of an accelerator's loop, which pays a launch for counting each turn.
_UNROLLED_MOVES = 4


def move_tables(
    recipe: Recipe, _buffers: None, chains: Chains, groups: Array | None
) -> tuple[None, tuple[Array, ...]]:
    """Return the moved counts and states, under the recipe's one score.

    Without a number of `groups` there is one, and loops have fixed lengths.
    """

    if groups is None:
        return None, tuple(part[None] for part in _move(recipe, at(chains, 0), True))

    def move_group(group: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        moved = zip(found, _move(recipe, at(chains, group), False), strict=True)
        return tuple(put(whole, part[None], group) for whole, part in moved)

    start = [jnp.zeros_like(chains.counts), jnp.zeros_like(chains.states)]
    return None, fold(groups, move_group, tuple(start))


def _move(recipe: Recipe, chains: Chains, fixed_length: bool) -> tuple[Array, Array]:
    """Within the loop, counts are [cell × lane, particle] and states [k, lane, particle]."""
    statistic = lookup(recipe.scores[0])
    lanes, particles, capacity = chains.counts.shape
    moves = chains.strides.shape[1] if fixed_length else chains.moves.max()
    places = chains.blocks.transpose(1, 2, 0) * lanes + jnp.arange(lanes, dtype=jnp.int32)
    signs = jnp.array([1.0, 1, -1, -1])[:, None, None]

    pooled = chains.weights is not None
    known = (
        (chains.weights if pooled else chains.facts).swapaxes(0, 1).reshape(capacity * lanes, -1)
    )
    whole = None if pooled or statistic.additive else _view(recipe, chains, fixed_length)

    def moved_state(state: Array, move: Array, counts: Array, cells: Array, moved: Array) -> Array:
        about = take(known, at(places, move)).transpose(2, 0, 1)[..., None]
        if pooled:
            return state + (moved[0] - cells[0]) * (about * signs).sum(axis=1)
        if whole is None:
            new, old = (_BlockView(side, about, recipe.small) for side in (moved, cells))
            return state + (statistic.score(new) - statistic.score(old))
        counts = _written(counts, at(places, move), moved).reshape(whole.counts.shape)
        return statistic.score(replace(whole, counts=counts))[None]

    level = Level(*chains.level.T[..., None])

    def score(state: Array) -> Array:
        return (state * state).sum(axis=0) if pooled else state[0]

    def share(state: Array) -> Array:
        return jnp.where(score(state) > level.high, 1.0, level.tie_share)

    def apart(compute: Callable[[], Array]) -> Array:
        return compute() if fixed_length else once(compute, moves)

    def step(move: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, state = carried
        block, strides = at(places, move), at(chains.strides.T, move)[:, None]
        cells = apart(lambda: take(counts, block).astype(jnp.float64))
        bits = draw_streams(chains.keys, jnp.full(lanes, move * particles), particles)
        proposal = apart(lambda: swaps.propose(cells, strides, bits))
        moved = cells + signs * swaps.shift_to(cells, proposal)

        def judged() -> Array:
            after = moved_state(state, move, counts, cells, moved)
            favour = share(after) / share(state)
            kept = swaps.accepts(cells, strides, bits, proposal, favour, recipe.small, apart)
            kept &= (score(after) > level.low) & (move < chains.moves[:, None])
            return jnp.where(kept, after, jnp.nan)

        after = once(judged, moves)
        undone = jnp.isnan(after[0])
        state = jnp.where(undone, state, after)
        return _written(counts, block, jnp.where(undone, cells, moved)), state

    counts, state = (values.transpose(2, 0, 1) for values in (chains.counts, chains.states))
    counts, state = fold(moves, step, (counts.reshape(-1, particles), state), _UNROLLED_MOVES)
    return counts.reshape(capacity, lanes, particles).transpose(1, 2, 0), state.transpose(1, 2, 0)


def _written(counts: Array, block: Array, cells: Array) -> Array:
    return counts.at[block].set(cells.astype(counts.dtype), mode="clip", unique_indices=True)


def _view(recipe: Recipe, chains: Chains, fixed_length: bool) -> KernelView:
    """Whole tables, for a score that is not additive."""
    capacity, (n, height, width) = chains.facts.shape[1], chains.facts[:, 0, 2:].T.astype(int)
    places = jnp.divmod(jnp.arange(capacity)[:, None], width)
    # A view tells the first row and column by a negative mark.
    rows, columns = (
        jnp.stack([index - 1, index, chains.facts[..., side].T], axis=-1)
        for side, index in enumerate(places)
    )
    cells = capacity if fixed_length else (height * width).max()
    counts = chains.counts.transpose(2, 0, 1)[:, None]
    return KernelView(recipe, n, width, counts, rows, columns, 0, cells)


class _BlockView(CellByCell):
    """Four cells, which is all that a move changes in an additive score.

    Such a score sums over the margins only to count the levels, or for a constant that cancels.
    """

    def __init__(self, cells: Array, facts: Array, small: bool) -> None:
        self.n, self._height, self._width = facts[2:, 0]
        corners = zip(cells, facts[0], facts[1], strict=True)
        self._cells = [
            make_cell(count, row, column, self.n, small) for count, row, column in corners
        ]

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        return sum(map(term, self._cells))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._height * term(jnp.ones(()))

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._width * term(jnp.ones(()))
