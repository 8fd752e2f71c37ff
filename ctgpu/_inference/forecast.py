"""What a job will cost, worked out before it starts."""

from dataclasses import dataclass

from ctgpu._inference.rules import LAST_BLOCK_ROUND
from ctgpu._inference.settings import Settings
from ctgpu._support.allowance import core_count, memory_limit
from ctgpu._support.messages import notify

_LONG_SECONDS = 30
_TYPICAL_DRAWS = 1000
# Rough seconds on one CPU core.
_PER_PAIR, _PER_CELL, _PER_COUNTED_ROW = 1e-6, 1e-7, 3e-9
_PER_SCORED_CELL, _PER_SAMPLED_CELL, _PER_OBSERVATION = 0.8e-9, 60e-9, 1e-9
_SHARED_DISCOUNT = 0.1
# Bytes for a row of the result, a p-value that is only counted, and a table that waits for draws.
_PER_ROW, _PER_PVALUE, _PER_WAITING, _PER_WAITING_CELL = 220, 40, 400, 16
_UNITS = {"years": 365 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class Size:
    tables: int
    cells: float  # of all tables
    rows: float  # of the input, if the tables are still to be counted
    n: float  # of a typical table


def seconds(size: Size, settings: Settings) -> float:
    """On one core, without exact tests, whose cost shows only as they run."""
    cells = size.cells / size.tables
    # Columns of few levels are counted 64 rows at a time.
    each = _PER_PAIR + _PER_CELL * cells + _PER_COUNTED_ROW * size.rows * min(cells / 400, 1)
    is_exact = settings.method == "auto" and settings.fixed == "both" and cells <= 4
    if settings.method in ("auto", "resample") and not is_exact:
        sampling = _PER_SAMPLED_CELL * cells
        if settings.fixed == "both":
            discount = _SHARED_DISCOUNT if settings.share_draws and size.tables > 1000 else 1
            sampling = min(
                sampling, _PER_OBSERVATION * size.n * discount * max(cells**0.5 / 16, 0.3)
            )
        scoring = _PER_SCORED_CELL * cells * len(settings.tests)
        each += (settings.n_resamples or _TYPICAL_DRAWS) * (sampling + scoring)
    return size.tables * each


def announce(size: Size, noun: str, settings: Settings, progress: bool | None) -> None:
    """Say so if the job will be long."""
    if not size.tables or (taken := seconds(size, settings) / core_count()) < _LONG_SECONDS:
        return
    unit = next(unit for unit, length in _UNITS.items() if taken >= 2 * length)
    about = float(f"{taken / _UNITS[unit]:.1g}")
    draws = f" at {settings.n_resamples:,} draws each" if settings.n_resamples else ""
    notify(
        progress,
        f"{size.tables:,} {noun} with {size.cells:,.0f} cells{draws} would take roughly "
        f"{about:,.0f} {unit} on this machine's {core_count()} CPU core(s)",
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
