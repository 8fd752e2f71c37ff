"""What splitting costs, and how tables are cut into tasks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctgpu._engine.costs import PER_SPLITTING_MOVE
from ctgpu._kernels.inputs import PARTICLES
from ctgpu._splitting.block_moves import mixing_dof, move_counts
from ctgpu._splitting.levels import KEPT
from ctgpu._support.keys import cut_by_load, group_by
from ctgpu._tables.tables import Tables

# If a small table has few cells or few counts, its far tail falls into regions that moves do not
# connect. More particles keep each region's share right.
_FEW_CELLS, _FEW_PER_CELL = 16, 3
_FORWARD_PARTICLES, _MOST_PARTICLES = 4 * PARTICLES, 24 * PARTICLES
_SMALL_CELLS = 64
_CELLS_PER_TASK = 2**14


class Tails(NamedTuple):
    """Arrays are [table]."""

    pvalue: np.ndarray
    relative_error: np.ndarray  # infinite where the chains stalled
    scored: np.ndarray


def splitting_seconds(tables: Tables, ids: np.ndarray, pvalues: np.ndarray) -> np.ndarray:
    """Roughly what one CPU core takes for tables with these p-values."""
    levels = np.log(pvalues) / np.log(KEPT / PARTICLES)
    particles = _FORWARD_PARTICLES + 2 * PARTICLES
    return PER_SPLITTING_MOVE * particles * move_counts(mixing_dof(tables.take(ids)), 1) * levels


def splitting_runs(
    tables: Tables, ids: np.ndarray, seconds: np.ndarray, target: float
) -> Iterator[np.ndarray]:
    """Cut the tables `ids` into runs of about `target` seconds."""
    sizes = tables.reduce(tables.partials.sizes)[ids]
    # A task's tables are padded to the size of its largest table, so group tables of like size.
    magnitudes = np.ceil(np.log2(sizes.clip(min=1)) / 2)
    loads = np.maximum(seconds, sizes / _CELLS_PER_TASK) / target
    for alike in group_by(2 * magnitudes + is_rugged(tables)[ids]):
        members = alike[np.lexsort((seconds[alike], sizes[alike]))]
        yield from (ids[members[places]] for places in cut_by_load(loads[members]))


def is_rugged(tables: Tables) -> np.ndarray:
    """Whether each table is so small or sparse that its tail falls into separate regions."""
    sizes = tables.reduce(tables.partials.sizes)
    sparse = (sizes <= _SMALL_CELLS) & (tables.totals < _FEW_PER_CELL * sizes)
    return sparse | (sizes <= _FEW_CELLS)


def forward_particles(tables: Tables, floor: float) -> int:
    wanted = PARTICLES * int(-np.log2(floor) / 4 - 5) * is_rugged(tables)[0]
    return int(np.clip(wanted, _FORWARD_PARTICLES, _MOST_PARTICLES))
