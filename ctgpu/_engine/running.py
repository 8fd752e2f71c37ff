"""Run a task on one device: draw batches, score them, and back off when memory runs out."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ctgpu._engine.batches import Batch, Blocks, repeat_tables
from ctgpu._engine.cells import plan_scoring
from ctgpu._engine.compiling import Machine
from ctgpu._engine.fills import null_design, plan_fills
from ctgpu._engine.layout import Layout, choose_layout, size_class
from ctgpu._engine.planning import Task
from ctgpu._engine.walks import plan_walks
from ctgpu._kernels.inputs import Recipe
from ctgpu._kernels.scoring import count_exceedances
from ctgpu._tables.margins import Margins

Result = TypeVar("Result")

# How often memory had to be halved, so that later tasks do not fail in the same way first.
_halvings: dict[tuple[Recipe, Any], int] = {}


def run_task(task: Task, machine: Machine) -> np.ndarray:
    """Return the task's exceedances [table, score]."""
    draws = range(int(task.starts.min()), task.stop)
    return within_memory(
        task.recipe, len(draws), machine, lambda layout: _count(task, draws, layout, machine)
    )


def within_memory(
    recipe: Recipe, draws: int, machine: Machine, work: Callable[[Layout], Result]
) -> Result:
    key, failure = (recipe, machine.device), None
    halvings = _halvings.get(key, 0)
    while layout := choose_layout(recipe, draws, machine, halvings):
        try:
            result = work(layout)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not (isinstance(error, MemoryError) or _is_out_of_memory(str(error))):
                raise
            # The traceback would keep the buffers alive.
            failure, halvings = error.with_traceback(None), halvings + 1
        else:
            _halvings[key] = halvings
            return result
    raise MemoryError(
        f"{machine.device} ran out of memory even with the smallest chunk. Free some of its "
        'memory, merge rare levels, or use device="cpu"'
    ) from failure


def _is_out_of_memory(message: str) -> bool:
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()


def plan_draws(
    recipe: Recipe, sampler: str, margins: Margins, keys: np.ndarray, layout: Layout, blocks: Blocks
) -> Iterator[Batch]:
    if sampler == "cellwise":
        sides = (margins.rows.shape[1], margins.columns.shape[1])
        return plan_fills(null_design(recipe.fixed, margins), layout, keys, blocks, sides)
    return plan_walks(recipe, layout, margins, keys, blocks, sampler == "shared")


def drawn(
    batch: Batch, offsets: range, recipe: Recipe, layout: Layout, machine: Machine
) -> Iterator[tuple[np.int64, Any]]:
    """Yield `sums` for each offset. The next one overwrites it."""
    fits = batch.slots <= layout.slots and not layout.accelerated
    slots = layout.slots if fits else size_class(batch.slots)
    sums = machine.buffer((slots, layout.width), recipe.count_type, "sums")
    for offset in map(np.int64, offsets):
        sums = batch.draw(machine, sums, offset)
        yield offset, sums
    machine.release(sums, "sums")


class Scored(NamedTuple):
    """What the scoring kernel returned, lane by lane."""

    tables: np.ndarray
    firsts: np.ndarray  # the number of the lane's first draw, before the offset
    results: np.ndarray


def scored_batches(
    task: Task, blocks: Blocks, offsets: range, layout: Layout, machine: Machine
) -> Iterator[tuple[Batch, np.int64, Any, list[Scored]]]:
    """Draw and score each batch at each offset. Yield these two, `sums` and the results."""
    recipe, asked = task.recipe, task.questions
    parts = 1 if recipe.fixed == "both" else 3
    shape = (recipe.cells, parts, layout.lanes, layout.width)
    counts = None if layout.accelerated else machine.buffer(shape, recipe.count_type, "counts")
    for batch in plan_draws(recipe, task.sampler, asked.margins, asked.keys, layout, blocks):
        plans = plan_scoring(recipe, layout, batch, asked, task.starts, task.stop)
        calls = list(plans) if recipe.scores else []
        for offset, sums in drawn(batch, offsets, recipe, layout, machine):
            found = []
            for tables, cells in calls:
                counts, more = machine.call(
                    count_exceedances, (recipe,), counts, sums, cells, offset
                )
                lanes = (cells.items.firsts.ravel(), more.reshape(-1, *more.shape[2:]))
                found.append(Scored(tables, *(values[: len(tables)] for values in lanes)))
            yield batch, offset, sums, found
    machine.release(counts, "counts")


def _count(task: Task, draws: range, layout: Layout, machine: Machine) -> np.ndarray:
    found = np.zeros(task.questions.low.shape, np.int64)
    blocks, offsets = repeat_tables(len(found), draws, layout.width, layout.items)
    for *_, calls in scored_batches(task, blocks, offsets, layout, machine):
        for tables, _, exceedances in calls:
            np.add.at(found, tables, exceedances.astype(np.int64))
    return found
