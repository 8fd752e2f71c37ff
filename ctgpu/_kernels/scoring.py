"""The kernel that scores the null tables in `sums` and counts exceedances."""

import jax.numpy as jnp

from ctgpu._kernels.inputs import EDGE, Items, Recipe, Scoring
from ctgpu._kernels.null_view import KernelView
from ctgpu._kernels.sampling import draw_streams
from ctgpu._samplers.indexing import at, fold, put, take
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream, uniform

# No sampler uses this child of a draw's stream.
_TIE_STREAM = 2**63


def count_exceedances(
    recipe: Recipe, counts: Array | None, sums: Array, scoring: Scoring, offset: Array
) -> tuple[Array | None, Array]:
    """Return exceedances [group, lane, score] or, for strata, scores [group, lane, score, draw].

    A CPU brings the buffer `counts` [cell, part, lane, draw], for one group's cells and, where
    margins vary, their rows' and columns' totals. Without it there is one group, and no loop.
    """
    rows, columns = scoring.rows, scoring.columns
    if counts is None:
        items = at(scoring.items, 0)
        whole = _parts(recipe, sums, items, rows, columns)
        view = KernelView(recipe, items.n, items.shorter_side, whole, rows, columns, 0, len(rows))
        return None, _exceedances(view, items, offset)[None]

    def count_group(group: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        items, first = at((scoring.items, scoring.group_starts), group)
        cells = at(scoring.group_starts, group + 1) - first

        def gather(cell: Array, counts: Array) -> Array:
            levels = (at(side, first + cell)[None] for side in (rows, columns))
            return put(counts, _parts(recipe, sums, items, *levels), cell)

        counts = fold(cells, gather, state[0])
        view = KernelView(recipe, items.n, items.shorter_side, counts, rows, columns, first, cells)
        return counts, put(state[1], _exceedances(view, items, offset)[None], group)

    shape = scoring.items.low.shape
    found = jnp.zeros((*shape, sums.shape[1])) if recipe.stratified else jnp.zeros(shape, "int32")
    return fold(scoring.groups, count_group, (counts, found))


def _parts(recipe: Recipe, sums: Array, items: Items, rows: Array, columns: Array) -> Array:
    """Return counts [cell, part, lane, draw] from levels [cell, lane, 3]."""
    (top, bottom, row), (left, right, column) = (
        jnp.unstack(side[:, None], axis=-1) for side in (rows, columns)
    )
    rest = jnp.zeros((), sums.dtype)
    if recipe.fixed == "both":
        # The last row and column are what the others leave of the totals.
        last_row, last_column = (bottom < 0) & (row > 0), (right < 0) & (column > 0)
        rest = last_row * column + last_column * (row - last_row * items.n)
    else:
        part = jnp.arange(3)[:, None]
        left, top = jnp.where(part == 1, EDGE, left), jnp.where(part == 2, EDGE, top)
        right = jnp.where(part == 1, items.last_marks[:, 1], right)
        bottom = jnp.where(part == 2, items.last_marks[:, 0], bottom)

    def strip(mark: Array) -> Array:
        before, after = (take(sums, (mark + side).astype(jnp.int32)) for side in (left, right))
        return after - before

    return strip(bottom) - strip(top) + rest.astype(sums.dtype)[..., None]


def _exceedances(view: KernelView, items: Items, offset: Array) -> Array:
    """Count the wanted draws [lane, score] that are as extreme as their tables."""
    width = view.counts.shape[-1]
    if view.recipe.stratified:
        return jnp.stack([lookup(name).score(view) for name in view.recipe.scores], axis=1)
    firsts = items.firsts + offset
    start, stop = (
        (end - firsts).clip(0, width).astype("int32") for end in (items.starts, items.stops)
    )
    places = jnp.arange(width, dtype="int32")
    wanted = (places >= start[:, None]) & (places < stop[:, None])
    tie_counts: Array = True
    if view.recipe.random_ties:
        chances = uniform(substream(draw_streams(items.keys, firsts, width), _TIE_STREAM))
        tie_counts = chances < items.tie_share[:, None]
    found = []
    for index, name in enumerate(view.recipe.scores):
        score = lookup(name).score(view)
        extreme = (score >= items.low[:, index, None]) & wanted
        extreme &= tie_counts | (score > items.high[:, index, None])
        found.append(extreme.sum(axis=1, dtype=jnp.int32))
    return jnp.stack(found, axis=1)
