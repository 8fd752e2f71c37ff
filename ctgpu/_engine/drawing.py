"""Bring drawn tables to the host, for the few jobs that need more than exceedance counts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ctgpu._engine.batches import Batch, Blocks, repeat_tables
from ctgpu._engine.compiling import Machine
from ctgpu._engine.fills import multinomial_design, plan_fills
from ctgpu._engine.grouping import cell_limits
from ctgpu._engine.layout import Layout
from ctgpu._engine.planning import own_costs
from ctgpu._engine.running import drawn, plan_draws, within_memory
from ctgpu._kernels.inputs import Recipe
from ctgpu._support.limits import SMALL_N
from ctgpu._tables.margins import Margins


def null_tables(
    recipe: Recipe, keys: np.ndarray, margins: Margins, draws: range, machine: Machine
) -> list[np.ndarray]:
    """Return each table's own draws [row, column, draw], laid out as the observed table is."""
    found, by_urn = [np.empty(0)] * len(keys), own_costs(recipe, margins)[1]
    for sampler, ids in (("urn", np.flatnonzero(by_urn)), ("cellwise", np.flatnonzero(~by_urn))):
        plan = partial(plan_draws, recipe, sampler, margins.take(ids), keys[ids])
        for table, sums in zip(
            ids.tolist(), _sums(recipe, len(ids), draws, machine, plan), strict=True
        ):
            height, width = margins.shapes[table]
            rows, columns, *places = margins.take(table)
            sums = sums[: height + 1, : width + 1]
            if recipe.fixed == "both":
                sums[1:, -1] = rows[:height].cumsum()[:, None]
                sums[-1, 1:] = columns[:width].cumsum()[:, None]
            counts = _counts(sums)[np.ix_(places[0][:height], places[1][:width])]
            found[table] = counts.swapaxes(0, 1) if margins.turned[table] else counts
    return found


def multinomial_tables(
    weights: np.ndarray, n: int, key: np.ndarray, draws: range, device: Any
) -> np.ndarray:
    """Return tables [row, column, draw] of n observations from cell weights [row, column]."""
    recipe = Recipe("total", n <= SMALL_N, int(cell_limits(np.array(weights.size))))
    design, (height, width) = multinomial_design(weights, n), weights.shape

    def plan(layout: Layout, blocks: Blocks) -> Iterator[Batch]:
        return plan_fills(design, layout, key, blocks, (height, width))

    return _counts(_sums(recipe, 1, draws, Machine(device), plan)[0])


def _sums(
    recipe: Recipe,
    count: int,
    draws: range,
    machine: Machine,
    plan: Callable[[Layout, Blocks], Iterator[Batch]],
) -> list[np.ndarray]:
    """Return the slots [row + 1, column + 1, draw] of `count` tables."""

    def fetch(layout: Layout) -> list[np.ndarray]:
        found: list[dict[int, np.ndarray]] = [{} for _ in range(count)]
        blocks, offsets = repeat_tables(count, draws, layout.width, layout.items)
        for batch in plan(layout, blocks):
            slots = (batch.row_marks[:, :, None] + batch.column_marks[:, None]).clip(min=0)
            for offset, sums in drawn(batch, offsets, recipe, layout, machine):
                for table, first, block in zip(
                    *batch.blocks, machine.fetch(sums, slots), strict=True
                ):
                    found[table][first + offset] = block
        return [
            np.concatenate([own[first] for first in sorted(own)], -1, dtype=float)[
                ..., : len(draws)
            ]
            for own in found
        ]

    return within_memory(recipe, len(draws), machine, fetch) if count else []


def _counts(sums: np.ndarray) -> np.ndarray:
    return np.diff(np.diff(sums, axis=0), axis=1)
