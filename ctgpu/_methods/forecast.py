"""Estimate a job's cost before it starts, to choose a device and to check its memory."""

from dataclasses import dataclass

import numpy as np

from ctgpu._engine import costs
from ctgpu._engine.gpu_gain import Workload
from ctgpu._engine.planning import MAX_URN_N
from ctgpu._engine.workers import Execution
from ctgpu._methods.exact_choice import fourfold_seconds, is_exactness_worth
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, is_among_many
from ctgpu._settings import Settings
from ctgpu._support.limits import SMALL_N
from ctgpu._support.resources import memory_limit
from ctgpu._support.wording import Argument, Message
from ctgpu._tables.cells import Strata, Testable

# The typical draws of an adaptive test under independence, in a small and in a large family.
_TYPICAL_DRAWS, _TYPICAL_DRAWS_AMONG_MANY = 1000, 300
# Bytes for a row of the result, a p-value that is only counted, and a table that waits for draws.
_PER_ROW, _PER_PVALUE, _PER_WAITING, _PER_WAITING_CELL = 240, 40, 400, 16


@dataclass(frozen=True)
class Size:
    tables: int
    cells: float  # of all tables
    rows: float  # of the input, if the tables are still to be counted
    n: float  # of a typical table
    strip: float = 1  # how many tables share one side's totals, and so can share a walk
    is_sieved: bool = False  # whether the tables are just those that passed the sieve


def size_of(tables: Testable) -> Size:
    partials = tables.partials if isinstance(tables, Strata) else tables
    return Size(len(tables), len(partials.counts), 0, tables.totals.sum() / max(len(tables), 1))


def workload(size: Size, settings: Settings) -> Workload:
    """Estimate the job's seconds on the host and in kernels.

    Splitting and exact tests beyond 2×2 are left out, since their cost shows only as the job runs.
    """
    cells = size.cells / size.tables
    host = costs.host_seconds(cells, size.rows)
    if cells <= 4 and settings.fixed == "both" and settings.method in ("auto", "exact"):
        half = np.array(max(size.n / 2, 1))
        seconds = fourfold_seconds(half, half, 2 * half)
        if settings.method == "exact" or is_exactness_worth(seconds, settings, size.tables):
            return Workload(size.tables * host, size.tables * float(seconds))
    if settings.method not in ("auto", "resample"):
        return Workload(size.tables * host, 0)
    side, are_margins_fixed = cells**0.5, settings.fixed == "both"
    sampling = costs.cellwise_seconds(side - are_margins_fixed, side - are_margins_fixed)
    if are_margins_fixed and size.n <= MAX_URN_N:
        # Missing values keep tables from sharing a walk, but many tables still share their ranks.
        shared = settings.share_draws and size.tables > 1000
        length, sharers = size.n * (1 - 1 / side), size.strip if shared else 1
        walk = costs.walk_seconds(length, side, round(side), sharers, is_small=size.n <= SMALL_N)
        sampling = min(sampling, walk + costs.rank_seconds(length, size.tables if shared else 1))
    typical = _TYPICAL_DRAWS_AMONG_MANY if is_among_many(settings, size.tables) else _TYPICAL_DRAWS
    each_draw = sampling + costs.scoring_seconds(cells, len(settings.tests))
    return Workload(size.tables * host, size.tables * (settings.n_resamples or typical) * each_draw)


def choose_device(size: Size, settings: Settings, execution: Execution) -> None:
    if size.tables:
        execution.workers.settle(workload(size, settings))


def check_memory(size: Size, settings: Settings, holds_tables: bool) -> None:
    """Refuse a screen that cannot fit."""
    tests, cells = len(settings.tests), size.cells / size.tables
    kept = 1 if settings.keep_all or size.is_sieved else min(tests * settings.level, 1)
    # Resampled p-values repeat, so the counts of those that are left out take almost no room.
    is_resampled = settings.method == "resample" or (settings.method == "auto" and cells > 4)
    each = tests * (kept * _PER_ROW + (0 if is_resampled else (1 - kept) * _PER_PVALUE))
    if settings.method != "asymptotic" and (settings.n_resamples or 0) > LAST_BLOCK_ROUND:
        each += _PER_WAITING + _PER_WAITING_CELL * cells
    needed = size.tables * each + holds_tables * _PER_WAITING_CELL * size.cells
    limit = memory_limit()
    if needed > limit:
        sizes = (
            f"{size.tables:,} pairs need about {needed / 1e9:,.0f} GB, and {limit / 1e9:,.0f} GB "
            "are allowed here; "
        )
        fix = Message("test fewer pairs with ", Argument("target"), " or ", Argument("columns"))
        if settings.keep_all:
            fix = Message("use ", Argument("keep", "significant"), ", or ", fix)
        raise ValueError(sizes + fix)
