"""What a job will cost, worked out before it starts."""

from dataclasses import dataclass

import numpy as np

from ctgpu._engine.gpu_gain import Workload
from ctgpu._engine.planning import MAX_URN_N
from ctgpu._methods.exact_choice import fourfold_seconds, is_exactness_worth
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, is_among_many
from ctgpu._settings import Execution, Settings
from ctgpu._support.limits import SMALL_N
from ctgpu._support.messages import notify
from ctgpu._support.resources import core_count, memory_limit
from ctgpu._tables.strata import Strata, Testable

_LONG_SECONDS = 30
# Of an adaptive test under independence, alone and among many.
_TYPICAL_DRAWS, _TYPICAL_DRAWS_AMONG_MANY = 1000, 300
# Rough seconds on one CPU core.
_PER_PAIR, _PER_CELL, _PER_COUNTED_ROW = 0.5e-6, 0.7e-7, 3e-9
_PER_SCORED_CELL, _PER_SAMPLED_CELL = 0.4e-9, 50e-9
_PER_RANK, _PER_WALKED_BOUNDARY = 0.6e-9, 0.03e-9
# Bytes for a row of the result, a p-value that is only counted, and a table that waits for draws.
_PER_ROW, _PER_PVALUE, _PER_WAITING, _PER_WAITING_CELL = 220, 40, 400, 16
_UNITS = {"years": 365 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class Size:
    tables: int
    cells: float  # of all tables
    rows: float  # of the input, if the tables are still to be counted
    n: float  # of a typical table
    strip: float = 1  # the tables that have one side's totals, and so can share a walk


def size_of(tables: Testable) -> Size:
    partials = tables.partials if isinstance(tables, Strata) else tables
    return Size(len(tables), len(partials.counts), 0, tables.totals.sum() / max(len(tables), 1))


def workload(size: Size, settings: Settings) -> Workload:
    """Without splitting, or exact tests beyond 2×2, whose cost shows only as the job runs."""
    cells = size.cells / size.tables
    # Columns of few levels are counted 64 rows at a time.
    host = _PER_PAIR + _PER_CELL * cells + _PER_COUNTED_ROW * size.rows * min(cells / 400, 1)
    if cells <= 4 and settings.fixed == "both" and settings.method in ("auto", "exact"):
        half = np.array(max(size.n / 2, 1))
        seconds = fourfold_seconds(half, half, 2 * half)
        if settings.method == "exact" or is_exactness_worth(seconds, settings, size.tables):
            return Workload(size.tables * host, size.tables * float(seconds))
    if settings.method not in ("auto", "resample"):
        return Workload(size.tables * host, 0)
    side, sampling = cells**0.5, _PER_SAMPLED_CELL * cells
    if settings.fixed == "both":
        # Even tables with gaps share their ranks with many others.
        shared = settings.share_draws and size.tables > 1000
        walking = _PER_WALKED_BOUNDARY * max(side - 1, 4) / (size.strip if shared else 1)
        by_urn = size.n * (walking + _PER_RANK * (not shared)) * (1 if size.n <= SMALL_N else 2)
        sampling = _PER_SAMPLED_CELL * (side - 1) ** 2
        sampling = min(sampling, by_urn) if size.n <= MAX_URN_N else sampling
    typical = _TYPICAL_DRAWS_AMONG_MANY if is_among_many(settings, size.tables) else _TYPICAL_DRAWS
    each_draw = sampling + _PER_SCORED_CELL * cells * (1 + len(settings.tests))
    return Workload(size.tables * host, size.tables * (settings.n_resamples or typical) * each_draw)


def prepare_for(size: Size, noun: str, settings: Settings, execution: Execution) -> None:
    """Choose the job's device, and say so if the job will be long."""
    if not size.tables:
        return
    execution.workers.settle(job := workload(size, settings))
    is_drawn = settings.n_resamples and settings.method in ("auto", "resample")
    draws = f" at {settings.n_resamples:,} draws each" if is_drawn else ""
    what = f"{size.tables:,} {noun} with {size.cells:,.0f} cells{draws}"
    forecast(what, sum(job), execution.progress)


def forecast(what: str, core_seconds: float, progress: bool | None) -> None:
    """Say how long some work will take, if that is long."""
    if (taken := core_seconds / core_count()) < _LONG_SECONDS:
        return
    unit = next(unit for unit, length in _UNITS.items() if taken >= 2 * length)
    about = float(f"{taken / _UNITS[unit]:.1g}")
    notify(
        progress,
        f"{what} would take roughly {about:,.0f} {unit} "
        f"on this machine's {core_count()} CPU core(s)",
    )


def check_memory(size: Size, settings: Settings, keep_all: bool, holds_tables: bool) -> None:
    """Refuse a screen that cannot fit."""
    tests, cells = len(settings.tests), size.cells / size.tables
    kept = 1 if keep_all else min(tests * settings.alpha, 1)
    # Resampled p-values repeat, and so take no room.
    is_resampled = settings.method == "resample" or (settings.method == "auto" and cells > 4)
    each = tests * (kept * _PER_ROW + (0 if is_resampled else (1 - kept) * _PER_PVALUE))
    if settings.method != "asymptotic" and (settings.n_resamples or 0) > LAST_BLOCK_ROUND:
        each += _PER_WAITING + _PER_WAITING_CELL * cells
    needed = size.tables * each + holds_tables * _PER_WAITING_CELL * size.cells
    limit = memory_limit()
    if needed > limit:
        fewer = 'use keep="significant", or ' if keep_all else ""
        raise ValueError(
            f"{size.tables:,} pairs need about {needed / 1e9:,.0f} GB, and {limit / 1e9:,.0f} GB "
            f"are allowed here; {fewer}test fewer pairs with target= or columns="
        )
