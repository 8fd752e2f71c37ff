"""The functions that get compiled: draw null tables, score them, and count exceedances."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._kernels.inputs import GRID_SIDE, MAX_REPLAYED_N, Layout, Questions, Recipe
from ctgpu._kernels.null_view import KernelView
from ctgpu._samplers import cellwise, urn
from ctgpu._samplers.indexing import Shape, at, fold, put
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import Array
from ctgpu._support.streams import substream, uniform
from ctgpu._tables.margins import Margins

# No sampler uses this child of a draw's stream.
_TIE_STREAM = 2**63


class Items(NamedTuple):
    """Ranges of draws, each for one table. Only the first `count` are real."""

    questions: Questions
    starts: Array  # [item]
    stops: Array  # [item]


class Grid(NamedTuple):
    """The boundaries that shared draws follow, and where each table's own lie among them."""

    row_ends: Array  # [boundary]
    column_ends: Array  # [boundary]
    row_marks: Array  # [item, row + 1]
    column_marks: Array  # [item, column + 1]


def count_own(recipe: Recipe, layout: Layout, items: Items, count: Array, by_urn: Array) -> Array:
    """Return exceedances [item, score], each item from draws of its own."""
    blocks = (items.stops - items.starts + layout.width - 1) // layout.width
    most_blocks = blocks.max()

    def count_item(item: Items, shape: Shape, own_blocks: Array, out: Array) -> tuple[Array, Array]:
        def add_block(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            numbers = item.starts + block * layout.width + jnp.arange(layout.width)
            streams = substream(item.questions.keys, numbers)
            out = _sample(recipe, by_urn, streams, item.questions.margins, shape, state[1])
            found = _exceedances(recipe, item, shape, partial(at, out), numbers, streams)
            return state[0] + found, out

        none = jnp.zeros(len(recipe.scores), jnp.int64)
        return fold(most_blocks if layout.wide else own_blocks, add_block, (none, out))

    return _each_item(layout, count_item, items, blocks, count, _scratch(recipe, layout))[0]


def count_replayed(recipe: Recipe, layout: Layout, items: Items, count: Array) -> Array:
    """Return exceedances [item, score], each item from its own walk over the same ranks."""
    n = items.questions.margins.rows[0].sum().astype(jnp.int64)

    def count_block(numbers: Array, streams: Array, scratch: Any) -> tuple[Array, Any]:
        ranks = urn.record_ranks(streams, n, scratch[0])

        def count_item(item: Items, shape: Shape, _: None, out: Array) -> tuple[Array, Array]:
            margins = item.questions.margins
            out = urn.replayed_urn(ranks, margins.rows, margins.columns, shape, out)
            count_at = partial(urn.replayed_cell, out, margins.rows, shape)
            return _exceedances(recipe, item, shape, count_at, numbers, streams), out

        found, out = _each_item(layout, count_item, items, None, count, scratch[1])
        return found, (ranks, out)

    ranks = jnp.zeros((MAX_REPLAYED_N + urn.REPLAY_STEP, layout.width), jnp.int16)
    return _each_shared_block(layout, count_block, items, (ranks, _scratch(recipe, layout)))


def count_on_grid(recipe: Recipe, layout: Layout, items: Items, count: Array, grid: Grid) -> Array:
    """Return exceedances [item, score], all items from one walk. It draws as `count_replayed`."""

    def count_block(numbers: Array, streams: Array, counts: Array) -> tuple[Array, Array]:
        counts = urn.grid_urn(streams, grid.row_ends, grid.column_ends, counts)

        def count_item(item: Items, shape: Shape, marks: Any, _: None) -> tuple[Array, None]:
            count_at = partial(urn.grid_cell, counts, *marks)
            return _exceedances(recipe, item, shape, count_at, numbers, streams), None

        marks = (grid.row_marks, grid.column_marks)
        return _each_item(layout, count_item, items, marks, count, None)[0], counts

    counts = jnp.zeros((GRID_SIDE, GRID_SIDE, layout.width), "int16" if recipe.small else "int32")
    return _each_shared_block(layout, count_block, items, counts)


def _each_item(
    layout: Layout,
    count_item: Callable[[Items, Shape, Any, Any], tuple[Array, Any]],
    items: Items,
    extras: Any,
    count: Array,
    scratch: Any,
) -> tuple[Array, Any]:
    """Run `count_item(item, shape, extra, scratch)`, side by side or one item after another."""
    shapes = items.questions.margins.shapes
    if layout.wide:
        # One shape for all keeps the loops' bounds unbatched.
        shape = _pair(shapes.max(axis=0))
        found, _ = jax.vmap(count_item, (0, None, 0, None))(items, shape, extras, scratch)
        return found, scratch

    def add_item(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        item, extra = jax.tree.map(lambda leaf: at(leaf, index), (items, extras))
        found, scratch = count_item(item, _pair(at(shapes, index)), extra, state[1])
        return put(state[0], found, index), scratch

    return fold(count, add_item, (jnp.zeros(items.questions.low.shape, jnp.int64), scratch))


def _each_shared_block(
    layout: Layout,
    count_block: Callable[[Array, Array, Any], tuple[Array, Any]],
    items: Items,
    scratch: Any,
) -> Array:
    """Add up `count_block(numbers, streams, scratch)` over the draws that any item wants."""
    start, stop = items.starts.min(), items.stops.max()

    def add_block(block: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        numbers = start + block * layout.width + jnp.arange(layout.width)
        found, scratch = count_block(numbers, substream(items.questions.keys[0], numbers), state[1])
        return state[0] + found, scratch

    none = jnp.zeros(items.questions.low.shape, jnp.int64)
    return fold((stop - start + layout.width - 1) // layout.width, add_block, (none, scratch))[0]


def draw_null(
    recipe: Recipe, layout: Layout, key: Array, start: Array, margins: Margins, by_urn: Array
) -> Array:
    """Return a block of one table's null tables [row, column, draw], as `count_own` draws them."""
    streams = substream(key, start + jnp.arange(layout.width))
    shape = _pair(margins.shapes)
    return _sample(recipe, by_urn, streams, margins, shape, _scratch(recipe, layout))


def draw_multinomial(
    recipe: Recipe, layout: Layout, key: Array, start: Array, n: Array, weights: Array, shape: Array
) -> Array:
    """Return a block of tables [row, column, draw] from cell weights [row, column]."""
    streams = substream(key, start + jnp.arange(layout.width))
    return cellwise.multinomial(streams, n, weights, _pair(shape), _scratch(recipe, layout))


def _sample(
    recipe: Recipe, by_urn: Array, streams: Array, margins: Margins, shape: Shape, out: Array
) -> Array:
    sampler = cellwise.BY_DESIGN[recipe.fixed]
    arguments = (streams, margins.rows, margins.columns, shape, out)
    if recipe.has_urn:
        return lax.cond(by_urn, urn.own_urn, sampler, *arguments)
    return sampler(*arguments)


def _exceedances(
    recipe: Recipe,
    item: Items,
    shape: Shape,
    count_at: Callable[[Array, Array], Array],
    numbers: Array,
    streams: Array,
) -> Array:
    """Count, for each score, the draws in the item's range that are as extreme as its table."""
    asked = item.questions
    view = KernelView(recipe.fixed, recipe.small, asked.margins, shape, count_at, numbers.size)
    scores = jnp.stack([lookup(name).score(view) for name in recipe.scores])
    extreme = scores >= asked.low[:, None]
    if recipe.random_ties:
        tie_counts = uniform(substream(streams, _TIE_STREAM)) < asked.tie_share
        extreme &= tie_counts | (scores > asked.high[:, None])
    wanted = (numbers >= item.starts) & (numbers < item.stops)
    return jnp.sum(extreme & wanted, axis=1, dtype=jnp.int32)


def _scratch(recipe: Recipe, layout: Layout) -> Array:
    return jnp.zeros((*recipe.sides, layout.width), "uint16" if recipe.small else "float64")


def _pair(shape: Array) -> Shape:
    return shape[0], shape[1]
