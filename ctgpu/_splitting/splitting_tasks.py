"""The tasks of splitting: their inputs, results and costs, and how tables are cut into tasks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctgpu._engine.costs import PER_SPLITTING_MOVE
from ctgpu._kernels.inputs import PARTICLES, KernelSpec
from ctgpu._splitting.block_moves import mixing_dof, move_counts
from ctgpu._splitting.levels import KEPT
from ctgpu._tables.cells import Strata
from ctgpu._tables.tables import group_by

# If a small table has few cells or few counts, its far tail falls into regions that moves do not
# connect. More particles keep each region's share right.
_FEW_CELLS, _FEW_PER_CELL = 16, 3
_FORWARD_PARTICLES, _MOST_PARTICLES = 4 * PARTICLES, 24 * PARTICLES
_SMALL_CELLS = 64
_CELLS_PER_TASK = 2**14


@dataclass(frozen=True)
class SplittingTask:
    """A task that estimates some tables' p-values by one score, down to `floor`."""

    spec: KernelSpec
    tables: Strata
    keys: np.ndarray  # [table]
    low: np.ndarray  # [table]: the lowest score that ties with the table's
    floor: float
    stratified: bool


class Tails(NamedTuple):
    """Arrays are [table]."""

    pvalue: np.ndarray
    relative_error: np.ndarray  # infinite where the chains stalled
    scored: np.ndarray


def splitting_seconds(tables: Strata, ids: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Roughly what one CPU core takes for tables with these p-values."""
    levels = np.log(pvalues) / np.log(KEPT / PARTICLES)
    particles = _FORWARD_PARTICLES + 2 * PARTICLES
    return PER_SPLITTING_MOVE * particles * move_counts(mixing_dof(tables.take(ids)), 1) * levels


def cut_splitting(
    whole: SplittingTask, ids: np.ndarray, seconds: np.ndarray, target: float
) -> Iterator[tuple[np.ndarray, SplittingTask]]:
    """Yield tasks of about `target` seconds for some tables of `whole`."""
    tables, costs = whole.tables, np.zeros(len(whole.tables))
    costs[ids], sizes = seconds, tables.reduce(tables.partials.sizes)
    # A task's tables are padded to the size of its largest table, so group tables of like size.
    magnitudes = np.ceil(np.log2(sizes.clip(min=1)) / 2)
    for alike in group_by((2 * magnitudes + is_rugged(tables))[ids]):
        members = ids[alike][np.lexsort((costs[ids[alike]], sizes[ids[alike]]))]
        load = np.maximum(costs[members] / target, sizes[members] / (_CELLS_PER_TASK * target))
        for run in (members[places] for places in group_by((load.cumsum() - load) // 1)):
            per_table = (tables.take(run), whole.keys[run], whole.low[run])
            yield run, SplittingTask(whole.spec, *per_table, whole.floor, whole.stratified)


def is_rugged(tables: Strata) -> np.ndarray:
    """Whether each table is so small or sparse that its tail falls into separate regions."""
    sizes = tables.reduce(tables.partials.sizes)
    sparse = (sizes <= _SMALL_CELLS) & (tables.totals < _FEW_PER_CELL * sizes)
    return sparse | (sizes <= _FEW_CELLS)


def forward_particles(task: SplittingTask) -> int:
    wanted = PARTICLES * int(-np.log2(task.floor) / 4 - 5) * is_rugged(task.tables)[0]
    return int(np.clip(wanted, _FORWARD_PARTICLES, _MOST_PARTICLES))
