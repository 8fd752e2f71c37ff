"""What work costs, in rough seconds of one CPU core.

These figures choose samplers, exact tests and devices, and size the tasks. Changing a figure that
is marked *seeded* changes seeded results, and so needs a new version number.
"""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._kernels.inputs import CHUNK
from ctgpu._statistics.names import lookup
from ctgpu._support.numerics import SMALL_N
from ctgpu._support.tuning import tuning

# Seeded. The costs, in one draw, of drawing a rank, walking an observation past one chunk of
# boundaries in 16 bits, and reading a chunk.
_PER_RANK = 0.75e-9
_PER_WALKED_OBSERVATION = 0.14e-9
_PER_READ_CHUNK = 1e-9
# Beyond these limits the urn hardly ever pays off, and its buffers grow large.
MAX_URN_N, _MAX_URN_LEVELS = 2**18, 1024
# Seeded. The cost of each possible table in an exact test, when the host lists the tables and when
# the kernel steps through them.
PER_LISTED_OUTCOME, PER_STEPPED_OUTCOME = 250e-9, 5e-9

# These costs decide how the sieve is cut into tasks. A checkpoint counts those tasks, so changing
# the costs needs a new checkpoint format.
_PER_SIEVED_PAIR, _PER_SIEVED_CELL, _PER_SIEVED_WORD = 6e-9, 0.7e-9, 0.05e-9

# The same work in NumPy, where each turn of a loop also has a cost of its own.
_NUMPY_PER_SAMPLED_CELL, _NUMPY_PER_TURN = 230e-9, 1e-3
_NUMPY_PER_RANK, _NUMPY_PER_BOUNDARY, _NUMPY_PER_STEP = 4.5e-9, 0.36e-9, 6e-6
_NUMPY_PER_SCORE = 5e-9

_PER_SCORED_CELL = 0.3e-9
PER_SPLITTING_MOVE = 50e-9
# The host's work on a table, apart from its draws.
_PER_TABLE, _PER_CELL, _PER_COUNTED_ROW = 0.5e-6, 0.7e-7, 3e-9

# Each function below takes numbers or arrays [table].


def chunks_of(boundaries: Any) -> Any:
    return (boundaries + CHUNK - 1) // CHUNK


def cellwise_seconds(drawn_rows: Any, drawn_columns: Any) -> Any:
    return tuning.seconds_per_sampled_cell * drawn_rows * drawn_columns


class DrawCost(NamedTuple):
    """The seconds of one null table, by either sampler."""

    cellwise: Any
    walk: Any  # the table's share of its walk through the urn
    ranks: Any  # its share of drawing the urn's ranks
    may_walk: Any  # whether the urn can take the table at all


def draw_cost(
    n: Any, shape: tuple[Any, Any], walked: Any, sharers: tuple[Any, Any], fixed: str
) -> DrawCost:
    """Price a draw, for the planner and for every forecast.

    A walk passes `walked` observations. `sharers` are the tables that share the table's walk, and
    those that share its ranks.
    """
    (height, width), (in_strip, in_urn), is_permuted = shape, sharers, fixed == "both"
    walking, row_ends = walked / in_strip, height - 1
    # The cost of taking snapshots and of walking from them to the rows' ends, at the stride that
    # makes the sum least.
    detours = 1.5 * np.sqrt(walking * row_ends)
    per_observation = _PER_WALKED_OBSERVATION * np.where(n <= SMALL_N, 1, 2)
    per_chunk = per_observation * (walking + detours) + _PER_READ_CHUNK * row_ends
    return DrawCost(
        cellwise=cellwise_seconds(height - is_permuted, width - is_permuted),
        walk=chunks_of(width - 1) * per_chunk,
        ranks=_PER_RANK * walked / in_urn,
        may_walk=is_permuted & (n <= MAX_URN_N) & (width <= _MAX_URN_LEVELS),
    )


def scoring_seconds(cells: Any, scores: int) -> Any:
    return _PER_SCORED_CELL * cells * (1 + scores)


def cellwise_in_numpy(cells: float, turns: int) -> float:
    """The seconds to draw this many cells in all, of which one table takes its `turns`."""
    return _NUMPY_PER_SAMPLED_CELL * cells + _NUMPY_PER_TURN * turns


def urn_in_numpy(ranks: float, boundaries: float, steps: float) -> float:
    """`boundaries` counts each boundary once for every observation that is walked past it."""
    return _NUMPY_PER_RANK * ranks + _NUMPY_PER_BOUNDARY * boundaries + _NUMPY_PER_STEP * steps


def scoring_in_numpy(scores: tuple[str, ...]) -> float:
    """The seconds for each cell of a null table."""
    each = (_NUMPY_PER_SCORE * (1 if lookup(name).additive else 10) for name in scores)
    return _NUMPY_PER_SCORE + sum(each)


def host_seconds(cells: float, rows: float) -> float:
    # Columns of few levels are counted 64 rows at a time.
    return _PER_TABLE + _PER_CELL * cells + _PER_COUNTED_ROW * rows * min(cells / 400, 1)


def sieve_seconds(cells: Any, rows: float) -> Any:
    return _PER_SIEVED_PAIR + cells * (_PER_SIEVED_CELL + _PER_SIEVED_WORD * rows / 64)
