"""Estimate a job's cost, to choose a device, to check its memory and to show its progress."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine import costs
from ctgpu._engine.workers import Execution
from ctgpu._methods.exact.choice import fourfold_seconds, is_exactness_worth
from ctgpu._methods.importance.proposals import importance_seconds, suit_importance
from ctgpu._methods.splitting import splitting_seconds
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, StoppingRules, is_among_many
from ctgpu._methods.tally import Pending, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.formulas import chi2
from ctgpu._statistics.observation import chi2_tail
from ctgpu._statistics.view import HostView
from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import in_any_column
from ctgpu._support.resources import memory_limit
from ctgpu._tables.tables import Tables

# The typical draws of an adaptive test under independence, in a small and in a large family.
_TYPICAL_DRAWS, _TYPICAL_DRAWS_AMONG_MANY = 1000, 300
# Bytes for a row of the result, a p-value that is only counted, and a table that waits for draws.
_PER_ROW, _PER_PVALUE, _PER_WAITING, _PER_WAITING_CELL = 240, 40, 400, 16
_PRICED_TABLES, _EXTREME_TAIL = 64, 1e-4


@dataclass(frozen=True)
class Size:
    tables: int
    cells: float  # of all tables
    rows: float  # of the input, if the tables are still to be counted
    n: float  # of a typical table
    strip: float = 1  # how many tables share one side's totals, and so can share a walk
    is_sieved: bool = False  # whether the tables are just those that passed the sieve


class Workload(NamedTuple):
    """Rough seconds of one CPU core."""

    host: float  # work that stays on the host even with a GPU
    kernels: float


def size_of(tables: Tables) -> Size:
    return Size(len(tables), len(tables.counts), 0, tables.totals.sum() / max(len(tables), 1))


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
    # Missing values keep tables from sharing a walk, but many tables still share their ranks.
    sharers = (size.strip, size.tables) if settings.share_draws and size.tables > 1000 else (1, 1)
    # Tables in which nothing varies have no cells.
    side = max(cells, 1) ** 0.5
    each_draw = float(_draw_seconds(size.n, side, round(side), sharers, settings))
    typical = _TYPICAL_DRAWS_AMONG_MANY if is_among_many(settings, size.tables) else _TYPICAL_DRAWS
    return Workload(size.tables * host, size.tables * (settings.n_resamples or typical) * each_draw)


def _draw_seconds(
    n: Any, height: Any, width: Any, sharers: tuple[float, float], settings: Settings
) -> Any:
    """Drawing a table with even margins by the cheaper sampler, and scoring it."""
    cost = costs.draw_cost(n, (height, width), n * (1 - 1 / height), sharers, settings.fixed)
    by_urn = np.where(cost.may_walk, cost.walk + cost.ranks, np.inf)
    scoring = costs.scoring_seconds(height * width, len(settings.scores))
    return np.minimum(cost.cellwise, by_urn) + scoring


class LateCost(NamedTuple):
    """Rough seconds of one core."""

    draws: float = 0
    far_tails: float = 0


def cost_of_pending(
    pending: Pending, tally: Tally, rules: StoppingRules, repeats: float = 1
) -> LateCost:
    """The late cost of the running tables that have had draws but no exceedance.

    After a short round many null tables have none, so a table also needs a small χ² tail.
    Each of these tables stands for `repeats` tables of the job.
    """
    is_extreme = tally.running & (tally.draws > 0) & (tally.exceedances == 0)
    if rules.settings.stratified:
        return LateCost()
    ids = np.flatnonzero(in_any_column(is_extreme))
    tails = np.ones(len(ids))
    for places, counts in pending.tables.blocks(ids):
        tails[places] = chi2_tail(chi2(HostView(counts)), (len(counts) - 1) * (counts.shape[1] - 1))
    return late_cost(pending.tables, ids[tails <= _EXTREME_TAIL], rules, repeats)


def late_cost(tables: Tables, ids: np.ndarray, rules: StoppingRules, repeats: float) -> LateCost:
    """The late cost of the tables `ids`, if each stands for `repeats` tables.

    The estimate assumes that no other table goes on to the last round. The more tables there are,
    the more walks and ranks they are assumed to share. Splitting is priced as if it went all the
    way to the floor.
    """
    if not len(ids):
        return LateCost()
    running = max(round(len(ids) * repeats), 1)
    sample = tables.take(ids[:: -(-len(ids) // _PRICED_TABLES)])
    settings, family, floor = rules.settings, max(rules.tables, 1), rules.deepest_floor
    suited = suit_importance(sample, settings, floor)
    draws, is_handed_over = np.zeros(suited.shape), np.zeros_like(suited)
    for score in range(suited.shape[1]):
        for by_importance in (False, True):
            alike = suited[:, score] == by_importance
            draws[alike, score] = rules.last_draw(
                score, family, running, by_importance=by_importance
            )
            handover = rules.handover(score, family, running, by_importance=by_importance)
            is_handed_over[alike, score] = np.isfinite(handover) and not settings.n_resamples
    (height, width), n, scores = sample.shapes.T, sample.totals, len(settings.scores)
    in_urn = running**0.5 if settings.share_draws else 1
    drawing = draws.max(axis=1) * _draw_seconds(n, height, width, (in_urn**0.5, in_urn), settings)
    tails = in_any_column(is_handed_over & suited) * importance_seconds(height, width, scores)
    split_tests = (is_handed_over & ~suited).sum(axis=1)
    if len(split := np.flatnonzero(split_tests)):
        each = splitting_seconds(sample, split, np.full(len(split), floor))
        tails[split] += split_tests[split] * each
    return LateCost(running * float(drawing.mean()), running * float(tails.mean()))


def choose_device(size: Size, settings: Settings, execution: Execution) -> None:
    if size.tables:
        execution.workers.settle(workload(size, settings).kernels)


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
