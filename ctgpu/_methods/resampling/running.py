"""Resample a `Batch` with the driver that suits it, and back off if memory runs out."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctgpu._engine.calls import by_spec, cell_limit, n_limit, within_memory
from ctgpu._engine.choice import in_numpy, runner_for
from ctgpu._kernels.inputs import Draws, KernelSpec, Targets, Thresholds
from ctgpu._methods.resampling.numpy_driver import exceedances_in_numpy, sums_in_numpy
from ctgpu._methods.resampling.planning import TABLES, Batch, Listing, SamplerPlan, listings
from ctgpu._support.keys import cut_by_load, ranges
from ctgpu._tables.margins import Margins, Sides, observed_cells, standard_margins
from ctgpu._tables.tables import Tables

# The rows of sums in a call. A call gets more rows if one block of draws needs more.
_LEAST_SUMS = 2**13
_CELLS_AT_ONCE = 2**12


def count_exceedances(batch: Batch, thresholds: Thresholds, stop: int, device: Any) -> np.ndarray:
    """Return the exceedances [table, score] among the draws up to number `stop`."""
    draws = Draws(np.int64(thresholds.starts.min()), np.int64(stop))
    if (runner := _runner_for(batch, stop - draws.start, device)) is None:
        with in_numpy(batch.program):
            return exceedances_in_numpy(batch, thresholds, draws)
    exceedances = np.empty(thresholds.low.shape, np.int64)
    for listing in listings(_for(runner, batch), thresholds):
        counted = _run(listing, draws, np.zeros((TABLES, exceedances.shape[1]), np.int64), runner)
        exceedances[listing.tables] = counted[: len(listing.batch.keys)]
    return exceedances


def add_up(batch: Batch, targets: Targets, draws: range, device: Any) -> np.ndarray:
    """Return the sums [target, draw] of the null tables' scores or counts."""
    if (runner := _runner_for(batch, len(draws), device)) is None:
        with in_numpy(batch.program):
            return sums_in_numpy(batch, targets, Draws(draws.start, draws.stop))
    batch = _for(runner, batch)
    rows, width = _LEAST_SUMS, batch.spec.width
    while rows < targets.count:
        rows *= 8
    parts, length = list(listings(batch, targets)), rows // targets.count * width
    sums = np.empty((targets.count, -(-len(draws) // width), width))
    for start in range(0, len(draws), length):
        span, span_sums = draws[start : start + length], np.zeros((rows, width))
        numbers = Draws(np.int64(span.start), np.int64(span.stop))
        for listing in parts:
            span_sums = _run(listing, numbers, span_sums, runner)
        destination = sums[:, start // width : (start + length) // width].swapaxes(0, 1)
        destination[:] = span_sums[: destination.size // width].reshape(destination.shape)
    return sums.reshape(targets.count, -1)[:, : len(draws)]


def _runner_for(batch: Batch, draws: int, device: Any) -> Any:
    seconds = max(batch.seconds_in_numpy(draws), batch.seconds_to_come)
    return runner_for(device, batch.program, seconds)


def _for(runner: Any, batch: Batch) -> Batch:
    """Keep blocks of twice the width only on a CPU, where they save passes through the loops."""
    wide = batch.spec.long_round and not runner.accelerated
    return replace(batch, spec=replace(batch.spec, long_round=wide))


def _run(listing: Listing, draws: Draws, sums: np.ndarray, runner: Any) -> np.ndarray:
    """Return `sums` with the results of one list added."""
    # These import JAX, which takes a second.
    from ctgpu._methods.resampling.cpu_driver import loop_through
    from ctgpu._methods.resampling.gpu_driver import PageSizes, page_sizes, page_through

    def attempt(sizes: PageSizes | None) -> np.ndarray:
        if sizes is None:
            return runner.fetch(loop_through(listing, draws, sums, runner))
        return page_through(listing, draws, sums, runner, sizes)

    # A CPU works on one table at a time, so it has no smaller call.
    choices = page_sizes(listing.batch.spec, runner) if runner.accelerated else [None]
    return within_memory("resampling", runner.device, attempt, choices)


def null_tables(
    tables: Tables, fixed: str, keys: np.ndarray, draws: range, device: Any, slack: float = 0
) -> np.ndarray:
    """Return the null tables [cell, draw] of each table, with the cells as in `tables.counts`.

    `slack` is as in `SamplerPlan.assign`.
    """
    counts, everyone = np.empty((len(tables.counts), len(draws))), np.ones(len(tables), bool)
    for spec, ids in by_spec(tables, KernelSpec(fixed, output="counts")):
        plan = SamplerPlan(spec, ids, standard_margins(tables, ids, fixed), keys[ids])
        for assigned in plan.assign(everyone, len(draws), slack):
            sizes = tables.sizes[assigned.ids]
            for run in cut_by_load(sizes / _CELLS_AT_ONCE):
                batch = assigned.batch.take(run)
                cells = ranges(tables.offsets[assigned.ids[run]], sizes[run])
                firsts = sizes[run].cumsum() - sizes[run]
                targets = Targets(firsts, observed_cells(batch.margins, firsts), len(cells))
                counts[cells] = add_up(batch, targets, draws, device)
    return counts


def multinomial_tables(
    weights: np.ndarray, n: int, key: np.ndarray, draws: range, device: Any
) -> np.ndarray:
    """Return tables [row, column, draw] of n observations from cell weights [row, column].

    They are drawn as tables with one fixed row, whose columns have these weights.
    """
    sides = Sides.joined([Sides.of(np.array([[n]])), Sides.of(weights.reshape(1, -1))])
    margins = Margins(
        sides, np.array([0]), np.array([1]), np.array([False]), np.zeros((1, 2), bool)
    )
    spec = KernelSpec("rows", int(n_limit(n)), int(cell_limit(weights.size)), output="counts")
    targets = Targets(np.array([0]), np.arange(weights.size), weights.size)
    sums = add_up(Batch(spec, "cellwise", margins, key), targets, draws, device)
    return sums.reshape(*weights.shape, -1)
