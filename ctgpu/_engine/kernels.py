"""The functions that get compiled: draw null tables, score them, and count exceedances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._engine.layout import Layout
from ctgpu._engine.tasks import GRID_SIDE, Questions, Recipe
from ctgpu._engine.view import KernelView
from ctgpu._numerics import Array
from ctgpu._samplers import cellwise, urn
from ctgpu._samplers.indexing import Shape, at, fold, put
from ctgpu._statistics.names import lookup
from ctgpu._streams import substream, uniform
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

    def count_item(item: Items, shape: Shape, blocks: Array, out: Array) -> tuple[Array, Array]:
        def add_block(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            numbers = item.starts + block * layout.width + jnp.arange(layout.width)
            streams = substream(item.questions.keys, numbers)
            out = _sample(recipe, by_urn, streams, item.questions.margins, shape, state[1])
            found = _exceedances(recipe, item, shape, lambda i, j: at(out, i, j), numbers, streams)
            return state[0] + found, out

        return fold(blocks, add_block, (jnp.zeros(len(recipe.scores), jnp.int64), out))

    shapes, out = items.questions.margins.shapes, _scratch(recipe, layout)
    if layout.wide:
        shape, most = _pair(shapes.max(axis=0)), blocks.max()
        return jax.vmap(lambda item: count_item(item, shape, most, out)[0])(items)

    def add_item(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shape = _pair(at(shapes, index))
        found, out = count_item(_pick(items, index), shape, at(blocks, index), state[1])
        return put(state[0], found, index), out

    return fold(count, add_item, (jnp.zeros(items.questions.low.shape, jnp.int64), out))[0]


def count_shared(recipe: Recipe, layout: Layout, items: Items, count: Array, grid: Grid) -> Array:
    """Return exceedances [item, score], all items from the same permutations."""
    shapes = items.questions.margins.shapes
    start, stop = items.starts.min(), items.stops.max()
    marked = (items, grid.row_marks, grid.column_marks)

    def add_block(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = start + block * layout.width + jnp.arange(layout.width)
        streams = substream(items.questions.keys[0], numbers)
        counts = urn.shared_urn(streams, grid.row_ends, grid.column_ends, state[1])

        def count_item(marked: tuple[Items, Array, Array], shape: Shape) -> Array:
            def count_at(i: Array, j: Array) -> Array:
                return urn.grid_cell(counts, marked[1], marked[2], i, j)

            return _exceedances(recipe, marked[0], shape, count_at, numbers, streams)

        def add_item(index: Array, found: Array) -> Array:
            more = count_item(_pick(marked, index), _pair(at(shapes, index)))
            return put(found, at(found, index) + more, index)

        if layout.wide:
            shape = _pair(shapes.max(axis=0))
            return state[0] + jax.vmap(lambda item: count_item(item, shape))(marked), counts
        return fold(count, add_item, state[0]), counts

    found = jnp.zeros(items.questions.low.shape, jnp.int64)
    counts = jnp.zeros((GRID_SIDE, GRID_SIDE, layout.width), "int16" if recipe.small else "int32")
    return fold((stop - start + layout.width - 1) // layout.width, add_block, (found, counts))[0]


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


def _pick(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: at(leaf, index), tree)


def _pair(shape: Array) -> Shape:
    return shape[0], shape[1]
