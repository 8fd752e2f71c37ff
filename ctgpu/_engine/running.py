"""Resample a batch on one device, in the way that suits it, and back off when memory runs out."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ctgpu._devices.compiling import Runner
from ctgpu._engine.cpu_driver import loop_through
from ctgpu._engine.gpu_driver import PageSizes, page_sizes, page_through
from ctgpu._engine.planning import Batch, Task
from ctgpu._engine.table_lists import TABLES, Listing, listings
from ctgpu._kernels.inputs import Draws, Targets

# Rows of sums in a call, unless one block of draws has more.
_LEAST_SUMS = 2**13

# Sizes that a device had no memory for, so that later tasks do not fail in the same way first.
_too_large: set[tuple[PageSizes, Any]] = set()


def run_task(task: Task, runner: Runner) -> np.ndarray:
    """Return the task's exceedances [table, score]."""
    draws = Draws(np.int64(task.thresholds.starts.min()), np.int64(task.stop))
    found = np.empty(task.thresholds.low.shape, np.int64)
    for listing in listings(_for(runner, task.batch), task.thresholds):
        counted = _run(listing, draws, np.zeros((TABLES, found.shape[1]), np.int64), runner)
        found[listing.tables] = counted[: len(listing.batch.keys)]
    return found


def add_up(batch: Batch, targets: Targets, draws: range, runner: Runner) -> np.ndarray:
    """Return the sums [target, draw] of the null tables' scores or counts."""
    batch = _for(runner, batch)
    rows, width = _LEAST_SUMS, batch.spec.width
    while rows < targets.count:
        rows *= 8
    parts, length = list(listings(batch, targets)), rows // targets.count * width
    sums = np.empty((targets.count, -(-len(draws) // width), width))
    for start in range(0, len(draws), length):
        some, found = draws[start : start + length], np.zeros((rows, width))
        for listing in parts:
            found = _run(listing, Draws(np.int64(some.start), np.int64(some.stop)), found, runner)
        own = sums[:, start // width : (start + length) // width].swapaxes(0, 1)
        own[:] = found[: own.size // width].reshape(own.shape)
    return sums.reshape(targets.count, -1)[:, : len(draws)]


def _for(runner: Runner, batch: Batch) -> Batch:
    """Wider blocks spare only a CPU's loops."""
    wide = batch.spec.long_round and not runner.accelerated
    return replace(batch, spec=replace(batch.spec, long_round=wide))


def _run(listing: Listing, draws: Draws, found: np.ndarray, runner: Runner) -> np.ndarray:
    """Return `found` with the results of one list added."""
    if not runner.accelerated:
        return runner.fetch(loop_through(listing, draws, found, runner))
    failure = None
    for sizes in page_sizes(listing.batch.spec, runner):
        if (sizes, runner.device) in _too_large:
            continue
        try:
            return page_through(listing, draws, found, runner, sizes)
        except jax.errors.JaxRuntimeError as error:
            if not ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()):
                raise
            # The traceback would keep the buffers alive.
            failure = error.with_traceback(None)
            _too_large.add((sizes, runner.device))
    # Memory may be free again by the next job.
    _too_large.clear()
    raise MemoryError(
        f"{runner.device} ran out of memory even with the smallest chunk. Free some of its "
        'memory, merge rare levels, or use device="cpu"'
    ) from failure
