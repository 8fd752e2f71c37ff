"""The kernel of exact tests for 2×2 tables, many side by side.

Given the margins, the first cell k decides a 2×2 table, and P(k + 1) / P(k) is a ratio of four
counts. The kernel starts at the likeliest k and steps outwards both ways, with a weight that is
proportional to P(k). It scores each table on the way. It adds the table's weight to the total, and
to each tail that holds the table.

With first row and column totals of 2 and 2, and n = 4, the weights of k = 0, 1, 2 are ¼, 1, ¼.

Weights only pass through products, quotients and plain sums, which every device rounds alike.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ctgpu._kernels.indexing import at, fold, once, put
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._kernels.laws import Apart
from ctgpu._kernels.scoring import Entry, KernelView
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import CellValue, Component, Level, LevelFacts, RunningTerm
from ctgpu._support.numerics import Array

STEPS_PER_CALL = 32
# High enough that a tail of 1e-308 is far from underflow.
_PEAK_WEIGHT = 2.0**400


class Fourfold(NamedTuple):
    """Arrays are [block, table]."""

    row: Array  # the first row's total
    column: Array
    n: Array
    peak: Array  # the k to start from
    reach: Array  # the steps that the table needs in each direction
    low: Array  # [block, score, table]: from here to `high` is a tie
    high: Array


class Sums(NamedTuple):
    """Arrays are [block, direction, table], upwards and then downwards."""

    weight: Array  # of the next table
    total: Array
    above: tuple[Array, ...]  # for each score
    tied: tuple[Array, ...]


def sum_tails(
    spec: KernelSpec, sums: Sums, tables: Fourfold, first_step: Array, steps: Array | None
) -> Sums:
    """Take `steps` [block] from `first_step` on. An accelerator takes `STEPS_PER_CALL` instead."""

    def walk(block: Array, sums: Sums) -> Sums:
        block_tables, before = at((tables, sums), block)
        before = before._replace(weight=jnp.where(first_step == 0, _PEAK_WEIGHT, before.weight))

        def apart(compute: Callable[[], Array]) -> Array:
            return compute() if steps is None else once(compute, first_step >= 0)

        def step(number: Array, so_far: Sums) -> Sums:
            return _step(spec, so_far, block_tables, first_step + number, apart)

        after = fold(STEPS_PER_CALL if steps is None else at(steps, block), step, before)
        return jax.tree.map(lambda whole, part: put(whole, part[None], block), sums, after)

    return fold(len(tables.n), walk, sums)


def _step(spec: KernelSpec, sums: Sums, tables: Fourfold, number: Array, apart: Apart) -> Sums:
    direction = jnp.array([[1.0], [-1.0]])
    view = _FourfoldView(spec, tables, tables.peak + direction * number)
    # Both directions start at the peak, and each counts half of it.
    weight = jnp.where(number > 0, sums.weight, sums.weight / 2)
    weight = jnp.where(number <= tables.reach, weight, 0.0)
    above, tied = [], []
    for index, name in enumerate(spec.scores):
        score = apart(partial(lookup(name).score, view))
        is_above = score > tables.high[index]
        above.append(sums.above[index] + jnp.where(is_above, weight, 0.0))
        tied.append(
            sums.tied[index] + jnp.where(~is_above & (score >= tables.low[index]), weight, 0.0)
        )
    a, b, c, d = view.counts
    shrinking = jnp.where(direction > 0, b * c, a * d)
    growing = jnp.where(direction > 0, (a + 1) * (d + 1), (b + 1) * (c + 1))
    # Past the last possible table the weight is 0, and the counts mean nothing.
    following = jnp.where(sums.weight > 0, sums.weight * (shrinking / growing), 0.0)
    return Sums(following, sums.total + weight, tuple(above), tuple(tied))


class _FourfoldView(KernelView):
    def __init__(self, spec: KernelSpec, tables: Fourfold, first: Array) -> None:
        row, column, n = tables.row, tables.column, tables.n
        self.counts = (first, row - first, column - first, n - row - column + first)
        self._rows, self._columns = (row, n - row), (column, n - column)
        super().__init__(spec, n)

    def _add(self, term: Callable[[Entry], Array]) -> Array:
        places = ((0, 0), (0, 1), (1, 0), (1, 1))
        return sum(
            term(Entry(count, self._rows[i], self._columns[j], i, j))
            for count, (i, j) in zip(self.counts, places, strict=True)
        )

    def sum_components(self, term: Callable[[Component], Array]) -> Array:
        return term(Component(*self.counts))

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> Array:
        def in_cell(entry: Entry) -> Array:
            # A side of two levels counts as unordered, so no sum runs on from another cell.
            row = facts(Level(entry.row_total, entry.row * self._rows[0], is_ordered=False))
            column = facts(
                Level(entry.column_total, entry.column * self._columns[0], is_ordered=False)
            )
            own = value(self._cell(entry), row, column)
            return term(Component(0.0, 0.0, 0.0, own), row, column)

        return self._add(in_cell)
