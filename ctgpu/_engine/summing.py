"""Draw strata, and add up their scores and their departures from independence, draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctgpu._engine.batches import Batch, repeat_tables
from ctgpu._engine.compiling import Machine
from ctgpu._engine.layout import Layout
from ctgpu._engine.planning import Task
from ctgpu._engine.running import scored_batches, within_memory
from ctgpu._tables.margins import Margins


class Targets(NamedTuple):
    """Where the strata of a task are added."""

    owners: np.ndarray  # [stratum]
    owner_count: int
    offsets: np.ndarray  # [stratum]: of its cells among `places`
    places: np.ndarray  # [cell]: the pooled cell
    pooled_cells: int  # 0 if no departures are wanted


def sum_strata(task: Task, targets: Targets, machine: Machine) -> tuple[np.ndarray, np.ndarray]:
    """Return scores [owner, score, draw] and departures [pooled cell, draw]."""
    draws = range(int(task.starts.min()), task.stop)

    def add_up(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        blocks, offsets = repeat_tables(len(task.starts), draws, layout.width, layout.items)
        count, width = len(offsets) * offsets.step // layout.width, layout.width
        # A row for each block of draws of an owner, and of a pooled cell.
        scores = np.zeros((targets.owner_count * count, len(task.recipe.scores) * width))
        # Whole numbers add up faster, and their means are taken off once at the end.
        fits = task.recipe.small and task.questions.margins.rows.sum() < 2**31
        pooled = np.zeros((targets.pooled_cells * count, width), np.int32 if fits else float)
        centres = np.zeros(targets.pooled_cells)
        for batch, offset, sums, calls in scored_batches(task, blocks, offsets, layout, machine):
            for strata, firsts, values in calls:
                rows = targets.owners[strata] * count + (firsts + offset - draws.start) // width
                rows, _, matrix = _compact(rows, np.arange(len(rows)), np.ones(len(rows)))
                scores[rows] += matrix @ values.reshape(len(strata), -1)
            if targets.pooled_cells:
                if offset == 0:
                    items, cells, slots, signs, means = _corners(
                        batch, task.questions.margins, targets
                    )
                    block = (batch.blocks.firsts[items] - draws.start) // width
                    signs = signs.astype(pooled.dtype)
                    lines, slots, spread = _compact(cells * count + block, slots, signs)
                    centres += np.bincount(cells, signs * means * (block == 0), len(centres))
                found = spread @ machine.fetch(sums, slots).astype(pooled.dtype)
                pooled[lines + offset // width] += found
        by_block = scores.reshape(targets.owner_count, count, -1, width).swapaxes(1, 2)
        by_score = by_block.reshape(*by_block.shape[:2], count * width)
        departures = pooled.reshape(-1, count * width)[:, : len(draws)] - centres[:, None]
        return by_score[..., : len(draws)], departures

    return within_memory(task.recipe, len(draws), machine, add_up)


def _compact(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return the distinct rows and columns of some entries, and their matrix over just those."""
    (rows, i), (columns, j) = (np.unique(side, return_inverse=True) for side in (rows, columns))
    return rows, columns, sparse.csr_array((values, (i, j)))


def _corners(batch: Batch, margins: Margins, targets: Targets) -> tuple[np.ndarray, ...]:
    """A slot's departure from its mean adds to two of the cells around it, and takes from two.

    Return for each such entry the batch's block, the pooled cell, the slot, the sign and the mean.
    """
    own = margins.take(batch.blocks.tables)
    inner = (batch.row_marks[:, 1:, None] >= 0) & (batch.column_marks[:, None, 1:] >= 0)
    items, i, j = np.nonzero(inner)
    slots = batch.row_marks[items, i + 1] + batch.column_marks[items, j + 1]
    rows, columns = own.rows.cumsum(axis=1), own.columns.cumsum(axis=1)
    means = rows[items, i] * columns[items, j] / rows[items, -1]
    heights, widths = own.shapes.T[..., None]
    down = np.argsort(own.row_places, axis=1) * np.where(own.turned[:, None], 1, widths)
    across = np.argsort(own.column_places, axis=1) * np.where(own.turned[:, None], heights, 1)
    offsets = targets.offsets[batch.blocks.tables[items]]
    around = ((0, 0), (1, 1), (0, 1), (1, 0))
    cells = [offsets + down[items, i + a] + across[items, j + b] for a, b in around]
    signs = np.repeat([1.0, 1, -1, -1], len(items))
    items, slots, means = (np.tile(values, 4) for values in (items, slots, means))
    return items, targets.places[np.concatenate(cells)], slots, signs, means
