"""One round of plain draws as tasks, for tables and for tables within strata."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctgpu._engine.planning import Assignment, Batch, SamplerPlan, Task, cut_tasks
from ctgpu._engine.size_classes import by_spec
from ctgpu._engine.workers import Workers
from ctgpu._kernels.inputs import BLOCK, KernelSpec, Targets, Thresholds
from ctgpu._methods.pending import Pending, own_keys, share_key, tie_shares
from ctgpu._settings import Settings
from ctgpu._statistics.cmh_and_trend import (
    pooled_expectations,
    pooled_places,
    pooled_sizes,
    pooled_values,
    pooling_weights,
)
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import TIE_COINS, substream, uniform
from ctgpu._tables.cells import Strata
from ctgpu._tables.margins import observed_cells, standard_margins
from ctgpu._tables.tables import group_by, opens

# About the most sums that a task of strata holds for one draw, and for all its draws together.
_SUMS_PER_DRAW, _SUMS_PER_TASK = 7 * 2**10, 2**22
# A task is sized to hold its tables for this many draws. Longer rounds are cut by draws too.
_DRAWS_PER_TASK = 2 * BLOCK


class _Partials(NamedTuple):
    batch: Batch
    ids: np.ndarray  # among the partial tables of a task's tables


@dataclass(frozen=True)
class _StrataTask:
    """The counterpart of `Task` for tables within strata."""

    strata: Strata
    scores: tuple[str, ...]
    partials: list[_Partials]
    keys: np.ndarray  # [table]
    thresholds: Thresholds
    stop: int


Work: TypeAlias = Task | _StrataTask


class Rounds:
    def __init__(self, pending: Pending, settings: Settings, workers: Workers) -> None:
        self._pending, self._settings, self._workers = pending, settings, workers
        self._keys = keys = own_keys(settings, pending.identities)
        self._shares = tie_shares(settings, pending.identities)
        if isinstance(strata := pending.tables, Strata):
            tables, ordinals = strata.partials, np.arange(len(strata.partials))
            keys = substream(keys[strata.owners], ordinals - strata.firsts[strata.owners])
            summed = tuple(name for name in settings.scores if not lookup(name).pooled)
            wanted, urns = (
                KernelSpec("both", scores=summed, output="scores"),
                _urns_of_partials(strata),
            )
        else:
            tables, urns = strata, strata.totals
            random_ties = settings.ties == "random"
            wanted = KernelSpec(settings.fixed, scores=settings.scores, random_ties=random_ties)
        wanted = replace(wanted, long_round=(settings.n_resamples or 0) > BLOCK)
        shared = share_key(settings, pending) if settings.share_draws else None
        self._plans = [
            SamplerPlan(
                spec,
                ids,
                standard_margins(tables, ids, settings.fixed),
                keys[ids],
                None if shared is None else (shared, urns[ids]),
            )
            for spec, ids in by_spec(tables, wanted)
        ]

    def tasks(
        self, taking_part: np.ndarray, drawn: np.ndarray, end: int, length: int
    ) -> Iterator[tuple[np.ndarray, Work]]:
        """Yield tables and their work, from `drawn` to `end`, in a round of `length` draws."""
        pending, tables = self._pending, self._pending.tables
        running = taking_part[tables.owners] if isinstance(tables, Strata) else taking_part
        assigned = [one for plan in self._plans for one in plan.assign(running, length)]
        target = self._workers.task_seconds(length * sum(one.seconds.sum() for one in assigned))
        asked = Thresholds(pending.scores.low, pending.scores.high, self._shares, drawn)
        if isinstance(tables, Strata):
            ids = np.flatnonzero(taking_part & (drawn < end))
            return self._cut_strata(tables, assigned, ids, asked, end, target)
        return (task for one in assigned for task in cut_tasks(one, asked, end, target))

    def _cut_strata(
        self,
        strata: Strata,
        assigned: list[Assignment],
        ids: np.ndarray,
        asked: Thresholds,
        end: int,
        target: float,
    ) -> Iterator[tuple[np.ndarray, Work]]:
        """Cut a round of tables within strata into tasks.

        All partial tables of a table stay in one task, which adds them up. The tables are cut into
        runs by their time and their number of sums. Each run is then cut by its draws.
        """
        scores, owners = self._settings.scores, [strata.owners[one.ids] for one in assigned]
        seconds = np.zeros(len(strata))
        for one, table_ids in zip(assigned, owners, strict=True):
            seconds += np.bincount(table_ids, one.seconds, len(strata))
        sums = len(scores) + pooled_sizes(strata) * any(lookup(name).pooled for name in scores)
        # The share of a task that one draw of a table takes up.
        loads = np.maximum(seconds / target, sums / _SUMS_PER_TASK)
        draws = (end - asked.starts[ids]).clip(max=_DRAWS_PER_TASK)
        shares = np.maximum(loads[ids] * draws, sums[ids] / _SUMS_PER_DRAW)
        for run in (ids[places] for places in group_by((shares.cumsum() - shares) // 1)):
            run_strata, partials = strata.take(run), []
            for one, table_ids in zip(assigned, owners, strict=True):
                inside = (
                    (table_ids >= run[0]) & (table_ids <= run[-1]) & (asked.starts[table_ids] < end)
                )
                if len(members := np.flatnonzero(inside)):
                    ordinals = one.ids[members] - strata.firsts[table_ids[members]]
                    firsts = run_strata.firsts[np.searchsorted(run, table_ids[members])]
                    partials.append(_Partials(one.batch.take(members), firsts + ordinals))
            thresholds = Thresholds(*(field[run] for field in asked))
            length = max(round(1 / loads[run].sum() / (2 * BLOCK)), 1) * 2 * BLOCK
            for start in range(thresholds.starts.min(), end, length):
                stop = min(start + length, end)
                later = thresholds._replace(starts=thresholds.starts.clip(start, stop))
                yield (
                    run,
                    _StrataTask(run_strata, scores, partials, self._keys[run], later, stop),
                )


def _urns_of_partials(strata: Strata) -> np.ndarray:
    """Give each partial table the number of its urn.

    Partial tables with equal n share an urn, unless they belong to the same table. The strata of a
    table must be drawn independently.
    """
    n, ids = strata.partials.totals, np.arange(len(strata.partials))
    repeats = ids - np.maximum.accumulate(ids * opens(strata.owners, n))
    return np.unique(n, return_inverse=True)[1] * (repeats.max() + 1) + repeats


def run_work(job: tuple[np.ndarray, Work], device: Any) -> np.ndarray:
    # JAX takes a second to import, which exact tests and `ctgpu --help` need not wait for.
    from ctgpu._engine import compiling, running

    work, runner = job[1], compiling.Runner(device)
    if isinstance(work, _StrataTask):
        return _count_within_strata(work, runner)
    return running.run_task(work, runner)


def _count_within_strata(task: _StrataTask, runner: Any) -> np.ndarray:
    asked, draws = task.thresholds, range(task.thresholds.starts.min(), task.stop)
    is_pooled = np.array([lookup(name).pooled for name in task.scores])
    scores = np.empty((len(task.strata), len(task.scores), len(draws)))
    if not is_pooled.all():
        scores[:, ~is_pooled] = _summed_scores(task, draws, runner)
    if is_pooled.any():
        departures = _pooled_departures(task, draws, runner)
        for score in np.flatnonzero(is_pooled):
            weights = pooling_weights(task.strata, task.scores[score])
            scores[:, score] = pooled_values(weights, departures)
    numbers = np.array(draws)
    extreme = (scores >= asked.low[..., None]) & (numbers >= asked.starts[:, None, None])
    if (asked.tie_shares < 1).any():
        coins = uniform(substream(substream(task.keys, TIE_COINS)[:, None], numbers))
        extreme &= (scores > asked.high[..., None]) | (coins < asked.tie_shares[:, None])[:, None]
    return np.count_nonzero(extreme, axis=2)


def _summed_scores(task: _StrataTask, draws: range, runner: Any) -> np.ndarray:
    """Return [table, score that is not pooled, draw]."""
    from ctgpu._engine.running import add_up

    strata, count = task.strata, len(task.partials[0].batch.spec.scores)
    sums = np.zeros((len(strata) * count, len(draws)))
    for batch, ids in task.partials:
        targets = Targets(count * strata.owners[ids], np.zeros(0, int), len(sums))
        sums += add_up(batch, targets, draws, runner)
    return sums.reshape(len(strata), count, -1)


def _pooled_departures(task: _StrataTask, draws: range, runner: Any) -> np.ndarray:
    """Return o − e [pooled cell, draw]."""
    from ctgpu._engine.running import add_up

    strata, places = task.strata, pooled_places(task.strata)
    counts = np.zeros((pooled_sizes(strata).sum(), len(draws)))
    for batch, ids in task.partials:
        sizes, cells = (
            strata.partials.sizes[ids],
            observed_cells(batch.margins, strata.partials.offsets[ids]),
        )
        targets = Targets(sizes.cumsum() - sizes, places[cells], len(counts))
        counting = replace(batch, spec=replace(batch.spec, scores=(), output="counts"))
        counts += add_up(counting, targets, draws, runner)
    return counts - pooled_expectations(strata)[:, None]
