"""Bring drawn tables to the host, for the few jobs that need more than exceedance counts."""

from typing import Any

import numpy as np

from ctgpu._engine.compiling import Runner
from ctgpu._engine.planning import Batch, SamplerPlan
from ctgpu._engine.running import add_up
from ctgpu._engine.size_classes import by_spec, cell_limit, n_limit
from ctgpu._kernels.inputs import KernelSpec, Targets
from ctgpu._support.keys import group_by, ranges
from ctgpu._tables.margins import Margins, Sides, observed_cells, standard_margins
from ctgpu._tables.tables import Tables

_CELLS_AT_ONCE = 2**12


def null_tables(
    tables: Tables, fixed: str, keys: np.ndarray, draws: range, runner: Runner, slack: float = 0
) -> np.ndarray:
    """Return the null tables [cell, draw] of each table, with the cells as in `tables.counts`.

    `slack` is as in `SamplerPlan.assign`.
    """
    counts, everyone = np.empty((len(tables.counts), len(draws))), np.ones(len(tables), bool)
    for spec, ids in by_spec(tables, KernelSpec(fixed, output="counts")):
        plan = SamplerPlan(spec, ids, standard_margins(tables, ids, fixed), keys[ids])
        for assigned in plan.assign(everyone, len(draws), slack):
            sizes = tables.sizes[assigned.ids]
            for run in group_by((sizes.cumsum() - sizes) // _CELLS_AT_ONCE):
                batch = assigned.batch.take(run)
                cells = ranges(tables.offsets[assigned.ids[run]], sizes[run])
                firsts = sizes[run].cumsum() - sizes[run]
                targets = Targets(firsts, observed_cells(batch.margins, firsts), len(cells))
                counts[cells] = add_up(batch, targets, draws, runner)
    return counts


def multinomial_tables(
    weights: np.ndarray, n: int, key: np.ndarray, draws: range, device: Any
) -> np.ndarray:
    """Return tables [row, column, draw] of n observations from cell weights [row, column].

    They are drawn as tables with one fixed row, whose columns have these weights.
    """
    sides = Sides.joined([Sides.of(np.array([[n]])), Sides.of(weights.reshape(1, -1))])
    margins = Margins(sides, np.array([0]), np.array([1]), np.array([False]))
    spec = KernelSpec("rows", int(n_limit(n)), int(cell_limit(weights.size)), output="counts")
    targets = Targets(np.array([0]), np.arange(weights.size), weights.size)
    sums = add_up(Batch(spec, "cellwise", margins, key), targets, draws, Runner(device))
    return sums.reshape(*weights.shape, -1)
