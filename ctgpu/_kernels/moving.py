"""The kernel of splitting: move tables about while their scores stay above a threshold."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import jax.numpy as jnp

from ctgpu._kernels.inputs import Chains, Recipe
from ctgpu._kernels.null_view import KernelView
from ctgpu._kernels.sampling import draw_streams
from ctgpu._samplers import swaps
from ctgpu._samplers.indexing import at, fold, once, put, take
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import Cell, Component, make_cell
from ctgpu._support.numerics import Array

# Moves per turn of an accelerator's loop, which pays a launch for counting each turn.
_UNROLLED_MOVES = 4


def move_tables(
    recipe: Recipe, _buffers: None, chains: Chains, groups: Array | None
) -> tuple[None, tuple[Array, ...]]:
    """Return the moved counts and their scores [group, lane, particle], by the recipe's one score.

    Without a number of `groups` there is one, and loops have fixed lengths.
    """

    if groups is None:
        return None, tuple(part[None] for part in _move(recipe, at(chains, 0), True))

    def move_group(group: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        moved = zip(found, _move(recipe, at(chains, group), False), strict=True)
        return tuple(put(whole, part[None], group) for whole, part in moved)

    start = [jnp.zeros_like(chains.counts), jnp.zeros(chains.counts.shape[:3])]
    return None, fold(groups, move_group, tuple(start))


def _move(recipe: Recipe, chains: Chains, fixed_length: bool) -> tuple[Array, Array]:
    statistic = lookup(recipe.scores[0])
    lanes, particles, capacity = chains.counts.shape
    whole = _view(recipe, chains, fixed_length)
    moves = chains.strides.shape[1] if fixed_length else chains.moves.max()
    # Counts are kept as [cell × lane, particle], and lists of moves as [move, ..., lane].
    places = chains.blocks.transpose(1, 2, 0) * lanes + jnp.arange(lanes, dtype=jnp.int32)
    totals = [side.T.ravel() for side in (chains.rows, chains.columns)]
    signs, margin_sums = jnp.array([1.0, 1, -1, -1])[:, None, None], list[Array]()

    def score(counts: Array) -> Array:
        return statistic.score(replace(whole, counts=counts.reshape(whole.counts.shape)))

    def part(cells: Array, block: Array) -> Array:
        rows, columns = (take(side, block)[..., None] for side in totals)
        return statistic.score(_BlockView(whole, cells, rows, columns, margin_sums))

    def apart(compute: Callable[[], Array]) -> Array:
        return compute() if fixed_length else once(compute, moves)

    def step(move: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, scores = state
        block, strides = at(places, move), at(chains.strides.T, move)[:, None]
        cells = apart(lambda: take(counts, block).astype(jnp.float64))
        bits = draw_streams(chains.keys, jnp.full(lanes, move * particles), particles)
        proposal = apart(lambda: swaps.propose(cells, strides, bits))
        moved = cells + signs * swaps.shift_to(cells, proposal)

        def judged() -> Array:
            if statistic.additive:
                after = scores + (part(moved, block) - part(cells, block))
            else:
                after = score(_written(counts, block, moved))
            kept = swaps.accepts(cells, strides, bits, proposal, recipe.small, apart)
            kept &= (after > chains.thresholds[:, None]) & (move < chains.moves[:, None])
            return jnp.where(kept, after, jnp.nan)

        after = once(judged, moves)
        undone = jnp.isnan(after)
        scores = jnp.where(undone, scores, after)
        return _written(counts, block, jnp.where(undone, cells, moved)), scores

    counts = whole.counts.reshape(capacity * lanes, particles)
    if statistic.additive:
        # Fills `margin_sums`, outside the loop.
        part(jnp.zeros((4, lanes, particles)), places[0])
    counts, _ = fold(moves, step, (counts, score(counts)), _UNROLLED_MOVES)
    return counts.reshape(capacity, lanes, particles).transpose(1, 2, 0), score(counts)


def _written(counts: Array, block: Array, cells: Array) -> Array:
    return counts.at[block].set(cells.astype(counts.dtype), mode="clip", unique_indices=True)


def _view(recipe: Recipe, chains: Chains, fixed_length: bool) -> KernelView:
    capacity, across = chains.rows.shape[1], chains.shapes[:, 1]
    line, place = jnp.divmod(jnp.arange(capacity)[:, None], across)
    # A view tells the first row and column by a negative mark.
    rows, columns = (
        jnp.stack([index - 1, index, totals.T], axis=-1)
        for index, totals in ((line, chains.rows), (place, chains.columns))
    )
    n = jnp.where(place == 0, chains.rows.T, 0).sum(axis=0)
    cells = capacity if fixed_length else chains.shapes.prod(axis=1).max()
    counts = chains.counts.transpose(2, 0, 1)[:, None]
    return KernelView(recipe, n, across, counts, rows, columns, 0, cells)


class _BlockView:
    """Four cells of whole tables, which is all that a move changes in an additive score.

    Sums over the margins never change, so the first view's are kept in `margin_sums`.
    """

    def __init__(
        self, whole: KernelView, cells: Array, rows: Array, columns: Array, margin_sums: list[Array]
    ) -> None:
        self.fixed, self.n = whole.fixed, whole.n
        self._whole, self._margin_sums, self._asked = whole, margin_sums, count()
        self._cells = [
            make_cell(*cell, self.n, whole.recipe.small)
            for cell in zip(cells, rows, columns, strict=True)
        ]

    def sum(self, term: Callable[[Cell], Array]) -> Array:
        return sum(map(term, self._cells))

    def sum_rows(self, term: Callable[[Array], Array]) -> Array:
        return self._kept(lambda: self._whole.sum_rows(term))

    def sum_columns(self, term: Callable[[Array], Array]) -> Array:
        return self._kept(lambda: self._whole.sum_columns(term))

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        raise TypeError("a sum over the partition is not additive")

    def _kept(self, compute: Callable[[], Array]) -> Array:
        if (place := next(self._asked)) == len(self._margin_sums):
            self._margin_sums.append(compute())
        return self._margin_sums[place]
