"""The kernels of importance sampling: draw tables from wide laws, and weigh them by the null law.

A table is filled in reading order. Each cell is its mean given the cells before it, plus logistic
noise, rounded and clipped to the counts that the margins still allow. In the last row and column,
the margins allow only one count. A draw takes the scales of its noise from one of several
proposals. The draw's weight is its null probability divided by its mean probability under all the
proposals. Draw 0 is the observed table.

All tables of a call have the same shape. It is data, so that a program serves many shapes:
`sizes` holds the number of tables, their height, their width, and each table's blocks of draws.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ctgpu._kernels.indexing import at, fold, once, put, sum_by_halves
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.importance.proposals import (
    DRAWS_PER_BLOCK,
    PROPOSALS,
    ImportanceTables,
    ProposedCell,
)
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import BlockView
from ctgpu._support.numerics import Array, deviance, log_factorials, log_ratio, stirling_remainder
from ctgpu._support.streams import substream, uniform

# Keeps a weight from being 0 / 0. Only an observed table whose p-value is far below any floor has a
# smaller chance than this.
_LEAST_CHANCE = 1e-300


class ProposedTables(NamedTuple):
    """Tables that are partly filled. Arrays end with [draw], or [block, draw] on an accelerator."""

    in_columns: Array  # [column, ...]: the observations that each column has yet to place
    in_row: Array  # the observations that the present row has yet to place
    pool: Array  # the observations in the columns that the present row has yet to visit
    chances: tuple[Array, ...]  # of the cells so far, under each proposal
    log_null: Array
    gains: tuple[Array, ...]  # each score so far, minus the observed table's


def _blank_draws(spec: KernelSpec, cells: int, shape: tuple[int, ...]) -> ProposedTables:
    """Allocate arrays for draws. Filling a table's first cell discards their old contents."""
    # An upright table has no more columns than this.
    in_columns, zero = jnp.zeros((int(cells**0.5), *shape)), jnp.zeros(shape)
    chances, gains = (zero,) * PROPOSALS, (zero,) * len(spec.scores)
    return ProposedTables(in_columns, zero, zero, chances, zero, gains)


def weigh_in_turn(
    spec: KernelSpec, sums: Array, tables: ImportanceTables, cells: ProposedCell, sizes: Array
) -> Array:
    """For a CPU: add up the extreme draws' weights and their squares in `sums` [table, score, 2].

    `cells` are [table × cell].
    """
    table_count, height, width, blocks = sizes

    def apart(compute: Callable[[], Any]) -> Any:
        return once(compute, table_count > 0)

    def weigh_table(index: Array, sums: Array) -> Array:
        table = at(tables, index)

        def add_block(block: Array, so_far: Array) -> Array:
            numbers = _draw_numbers(block)
            streams = apart(lambda: substream(table.key, numbers))

            def fill(place: Array, draws: ProposedTables) -> ProposedTables:
                cell = at(cells, index * height * width + place)
                step = _Step(spec, table, cell, (place, height, width), numbers, streams, apart)
                return step.fill(draws, skips_forced=True)

            draws = fold(height * width, fill, _blank_draws(spec, spec.cells, (DRAWS_PER_BLOCK,)))
            return so_far + _extreme_weights(table, draws, apart)

        by_lane = fold(blocks, add_block, jnp.zeros((*sums.shape[1:], DRAWS_PER_BLOCK)))
        return put(sums, sum_by_halves(by_lane, -1)[None], index)

    return fold(table_count, weigh_table, sums)


def weigh_together(
    spec: KernelSpec, _nothing: None, tables: ImportanceTables, cells: ProposedCell, sizes: Array
) -> Array:
    """For an accelerator: return the sums [table × block, score, 2] of all blocks, side by side.

    `cells` are [cell, table]. The steps past a table's last cell change nothing.
    """
    _, height, width, blocks = sizes
    steps, lanes = cells.observed.shape
    index, block = jnp.divmod(jnp.arange(lanes, dtype=jnp.int32), blocks)

    def apart(compute: Callable[[], Any]) -> Any:
        return lax.optimization_barrier(compute())

    def by_lane(by_table: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None], at(by_table, index))

    table, numbers = by_lane(tables), _draw_numbers(block[:, None])
    streams = substream(table.key, numbers)

    def fill(place: Array, draws: ProposedTables) -> ProposedTables:
        cell, where = apart(lambda: by_lane(at(cells, place))), (jnp.int32(place), height, width)
        step = _Step(spec, table, cell, where, numbers, streams, apart)
        filled, is_real = step.fill(draws, skips_forced=False), place < height * width
        # What the columns have left is not read again, and need not be copied.
        return ProposedTables(
            filled.in_columns, *jax.tree.map(partial(jnp.where, is_real), filled[1:], draws[1:])
        )

    draws = fold(steps, fill, _blank_draws(spec, steps, (lanes, DRAWS_PER_BLOCK)))
    return jnp.moveaxis(_extreme_weights(table, draws, apart).sum(axis=-1), -1, 0)


def _draw_numbers(block: Array) -> Array:
    return block * DRAWS_PER_BLOCK + jnp.arange(DRAWS_PER_BLOCK, dtype=jnp.int32)


def _extreme_weights(
    table: ImportanceTables, draws: ProposedTables, apart: Callable[..., Any]
) -> Array:
    """Return [score, 2, ...]: each draw's weight and the weight's square.

    Both are 0 for a draw that is less extreme than the observed table.
    """
    proposed = jnp.maximum(sum(draws.chances) / PROPOSALS, _LEAST_CHANCE)
    weight = apart(lambda: jnp.exp(draws.log_null) / proposed)
    by_score = [
        jnp.where(gain >= -table.slack[score], weight, 0.0)
        for score, gain in enumerate(draws.gains)
    ]
    return jnp.stack([jnp.stack([extreme, extreme * extreme]) for extreme in by_score])


class _Step(NamedTuple):
    """The step that fills one cell in a block of draws."""

    spec: KernelSpec
    table: ImportanceTables
    cell: ProposedCell
    where: tuple[Array, ...]  # the cell's place, the height and the width
    numbers: Array  # of the draws
    streams: Array
    apart: Callable[..., Any]  # computes a value in a separate pass

    def fill(self, draws: ProposedTables, *, skips_forced: bool) -> ProposedTables:
        (place, height, width), cell = self.where, self.cell
        row, column = lax.div(place, width), lax.rem(place, width)
        in_column = jnp.where(row == 0, cell.column_total, at(draws.in_columns, column))
        in_row = jnp.where(column == 0, cell.row_total, draws.in_row)
        pool = jnp.where(column == 0, cell.unplaced, draws.pool)
        chances = tuple(jnp.where(place == 0, 1.0, chance) for chance in draws.chances)
        low, high = jnp.maximum(in_row - (pool - in_column), 0), jnp.minimum(in_row, in_column)

        def drawn() -> tuple[Array, tuple[Array, ...]]:
            mean = self.apart(lambda: in_row * in_column / jnp.maximum(pool, 1))
            count = self.apart(lambda: self._draw(mean, low, high))
            laws = self.apart(lambda: _logistic_laws(cell.scales))
            masses = (_mass(law, count - mean, count == low, count == high) for law in laws)
            return count, tuple(chance * mass for chance, mass in zip(chances, masses, strict=True))

        if skips_forced:
            is_free = (row < height - 1) & (column < width - 1)
            count, after = lax.cond(is_free, drawn, lambda: (high, chances))
        else:
            count, after = drawn()
        log_null = jnp.where(place == 0, self.table.log_margins, draws.log_null)
        gains = (jnp.where(place == 0, 0.0, gain) for gain in draws.gains)
        return ProposedTables(
            put(draws.in_columns, (in_column - count)[None], column),
            in_row - count,
            pool - in_column,
            after,
            log_null - self._log_term(count),
            tuple(
                gain + (self._score(name, count) - self._score(name, cell.observed))
                for gain, name in zip(gains, self.spec.scores, strict=True)
            ),
        )

    def _draw(self, mean: Array, low: Array, high: Array) -> Array:
        choice, scales = self.streams & (PROPOSALS - 1), self.cell.scales
        scale = scales[0]
        for proposal in range(1, PROPOSALS):
            scale = jnp.where(choice == proposal, scales[proposal], scale)
        share = uniform(substream(self.streams, self.where[0]))
        count = jnp.floor(mean + 0.5 + scale * log_ratio(share, 1 - share, 2 * share - 1))
        return jnp.where(self.numbers == 0, self.cell.observed, count.clip(low, high))

    def _view(self, count: Array) -> BlockView:
        shape = (side.astype(float) for side in self.where[1:])
        facts = (self.cell.row_total, self.cell.column_total, self.table.n, *shape)
        return BlockView([count], [[fact] for fact in facts], self.spec.exact_products)

    def _score(self, name: str, count: Array) -> Array:
        return lookup(name).score(self._view(count))

    def _log_term(self, count: Array) -> Array:
        """The term that a cell subtracts from the logarithm of the null probability."""
        if self.spec.small:
            # A look-up would keep the arithmetic around it from being vectorised.
            index = self.apart(lambda: count.astype(jnp.uint16))
            return at(jnp.asarray(log_factorials()), index.astype(jnp.int32))
        return self._view(count).sum(lambda cell: deviance(*cell)) + stirling_remainder(count)


def _logistic_laws(scales: Array) -> Array:
    """For each scale s [proposal, ...]: 1/s, exp(−½/s), exp(½/s), and the last two's difference."""
    rate = 1 / scales
    outwards = jnp.exp(-rate / 2)
    return jnp.stack([rate, outwards, 1 / outwards, outwards * jnp.expm1(rate)], axis=1)


def _mass(law: Array, gap: Array, is_lowest: Array, is_highest: Array) -> Array:
    """The chance of the count at `gap` from the mean.

    The lowest and highest possible counts also get the chance of all values clipped to them.
    """
    rate, outwards, inwards, width = law
    odds = jnp.exp(-abs(gap) * rate)
    # The odds that the noise passes the count's nearer edge, and its further edge.
    near, far = odds * inwards, odds * outwards
    is_above = gap > 0
    takes_near = jnp.where(is_above, is_lowest, is_highest)
    takes_far = jnp.where(is_above, is_highest, is_lowest)
    top = jnp.where(takes_near, 1.0, jnp.where(takes_far, near, odds * width))
    return top / (jnp.where(takes_near, 1.0, 1 + near) * jnp.where(takes_far, 1.0, 1 + far))
