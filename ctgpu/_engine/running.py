"""Run a task on one device: cut it into calls, pad them, and back off when memory runs out."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ctgpu._engine.compiling import call
from ctgpu._engine.layout import choose_layout, halved
from ctgpu._engine.tasks import Task, boundaries
from ctgpu._kernels import resampling
from ctgpu._kernels.inputs import GRID_SIDE, Layout, Recipe

# Layouts that had to shrink, so that later tasks do not fail in the same way first.
_shrunk: dict[tuple[Recipe, bool, Any], Layout] = {}


def run_task(task: Task, device: Any) -> np.ndarray:
    """Return the task's exceedances [table, score]."""
    key = (task.recipe, task.sampler == "grid", device)
    layout = _shrunk.get(key) or choose_layout(*key)
    while True:
        try:
            return _run(task, layout, device)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not (isinstance(error, MemoryError) or _is_out_of_memory(str(error))):
                raise
            if (smaller := halved(layout)) is None:
                raise MemoryError(
                    f"{device} ran out of memory even with the smallest chunk. Free some of its "
                    'memory, merge rare levels, or use device="cpu"'
                ) from error
            layout = _shrunk[key] = smaller


def _is_out_of_memory(message: str) -> bool:
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()


def _run(task: Task, layout: Layout, device: Any) -> np.ndarray:
    found = np.zeros(task.questions.low.shape, np.int64)
    static = (task.recipe, layout)
    for tables, starts, stops in _chunks(task, layout):
        questions = task.questions.take(tables)
        questions = questions._replace(margins=questions.margins.padded(task.recipe.sides))
        items = resampling.Items(questions, starts, stops)
        count = np.int64(len(tables))
        arguments = (device, _fill(items, layout), count)
        if task.sampler == "grid":
            more = call(resampling.count_on_grid, static, *arguments, _grid(items, layout))
        elif task.sampler == "replay":
            more = call(resampling.count_replayed, static, *arguments)
        else:
            more = call(resampling.count_own, static, *arguments, np.bool_(task.sampler == "urn"))
        np.add.at(found, tables, more[:count])
    return found


def _chunks(task: Task, layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each call's items: their tables, and where their draws start and stop."""
    count, first = len(task.starts), int(task.starts.min())
    # A few tables fill a wide layout with several ranges of draws each.
    pieces = max(layout.items // count, 1) if layout.wide and not task.shares_draws else 1
    length = -(-(task.stop - first) // (pieces * layout.width)) * layout.width
    edges = np.arange(first, task.stop, length)
    tables = np.arange(count).repeat(len(edges))
    stops = np.minimum(np.tile(edges, count) + length, task.stop)
    starts = np.clip(task.starts[tables], np.tile(edges, count), stops)
    for start in range(0, len(tables), layout.items):
        chunk = slice(start, start + layout.items)
        yield tables[chunk], starts[chunk], stops[chunk]


def _fill(tree: Any, layout: Layout) -> Any:
    """Repeat the last item up to the compiled number, which changes no loop's bounds."""

    def fill(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, leaf[-1:].repeat(layout.items - len(leaf), axis=0)])

    return jax.tree.map(fill, tree)


def _grid(items: resampling.Items, layout: Layout) -> resampling.Grid:
    ends, marks = [], []
    for totals in (items.questions.margins.rows, items.questions.margins.columns):
        edges = boundaries(totals)
        distinct = np.unique(edges)
        ends.append(np.pad(distinct, (0, GRID_SIDE - len(distinct)), mode="edge"))
        marks.append(np.searchsorted(distinct, edges))
    return resampling.Grid(*ends, *_fill(marks, layout))
