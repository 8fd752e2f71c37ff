"""Bring drawn tables to the host, for the few jobs that need more than exceedance counts."""

from collections.abc import Callable, Iterator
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
    recipe: Recipe, key: np.ndarray, margins: Margins, draws: range, device: Any
) -> np.ndarray:
    """Return one table's own draws [row, column, draw], with its levels in the observed order."""
    sampler = "urn" if own_costs(recipe, margins)[1][0] else "cellwise"
    sums = _sums(
        recipe,
        draws,
        Machine(device),
        lambda layout, blocks: plan_draws(recipe, layout, sampler, margins, key, blocks),
    )
    if recipe.fixed == "both":
        sums[1:, -1], sums[-1, 1:] = (side.cumsum()[:, None] for side in margins[:2])
    return _counts(sums)[np.ix_(margins.row_places[0], margins.column_places[0])]


def multinomial_tables(
    weights: np.ndarray, n: int, key: np.ndarray, draws: range, device: Any
) -> np.ndarray:
    """Return tables [row, column, draw] of n observations from cell weights [row, column]."""
    recipe = Recipe("total", n <= SMALL_N, int(cell_limits(np.array(weights.size))))
    design, (height, width) = multinomial_design(weights, n), weights.shape

    def plan(layout: Layout, blocks: Blocks) -> Iterator[Batch]:
        return plan_fills(design, layout, key, blocks, (height, width))

    return _counts(_sums(recipe, draws, Machine(device), plan))


def _sums(
    recipe: Recipe,
    draws: range,
    machine: Machine,
    plan: Callable[[Layout, Blocks], Iterator[Batch]],
) -> np.ndarray:
    """Return one table's slots [row + 1, column + 1, draw]."""

    def fetch(layout: Layout) -> np.ndarray:
        found: dict[int, np.ndarray] = {}
        blocks, offsets = repeat_tables(1, draws, layout.width, layout.items)
        for batch in plan(layout, blocks):
            slots = (batch.row_marks[:, :, None] + batch.column_marks[:, None]).clip(min=0)
            for offset, sums in drawn(batch, offsets, recipe, layout, machine):
                found |= dict(
                    zip(batch.blocks.firsts + offset, np.asarray(sums)[slots], strict=True)
                )
        whole = np.concatenate([found[first] for first in sorted(found)], axis=-1)
        return whole[..., : len(draws)].astype(np.float64)

    return within_memory(recipe, len(draws), machine, fetch)


def _counts(sums: np.ndarray) -> np.ndarray:
    return np.diff(np.diff(sums, axis=0), axis=1)
