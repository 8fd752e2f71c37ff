"""Cut one round of plain draws into tasks.

The cut may depend on anything, because a draw is the same whichever task makes it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctgpu._engine.calls import by_spec
from ctgpu._engine.workers import Task, Workers
from ctgpu._kernels.inputs import BLOCK, KernelSpec, Targets, Thresholds
from ctgpu._kernels.scoring import are_extreme
from ctgpu._methods.resampling import running
from ctgpu._methods.resampling.planning import Assignment, Batch, SamplerPlan
from ctgpu._methods.tally import Pending, own_keys, share_key, tie_shares
from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.pooling import (
    pooled_expectations,
    pooled_places,
    pooled_scores,
    pooled_sizes,
    poolings_of,
)
from ctgpu._support.keys import cut_by_load, places_in_runs
from ctgpu._support.records import taken
from ctgpu._support.streams import substream
from ctgpu._tables.margins import observed_cells, standard_margins
from ctgpu._tables.tables import Tables

# About the most sums that a task of strata holds for one draw, and for all its draws together.
_SUMS_PER_DRAW, _SUMS_PER_TASK = 7 * 2**10, 2**22
# A task is sized to hold its tables for this many draws. Longer rounds are cut by draws too.
_DRAWS_PER_TASK = 2 * BLOCK


class _Partials(NamedTuple):
    batch: Batch
    ids: np.ndarray  # among the partial tables of a task's tables


class Span(NamedTuple):
    """What a task of draws is about. Its result is the exceedances [table, score]."""

    ids: np.ndarray
    starts: np.ndarray  # [table]: the first draw
    stop: int


# Takes thresholds, the end of the draws and a device, and counts exceedances.
_Counter: TypeAlias = Callable[[Thresholds, int, Any], np.ndarray]


class Rounds:
    def __init__(self, pending: Pending, settings: Settings, workers: Workers) -> None:
        self._pending, self._settings, self._workers = pending, settings, workers
        self._keys = keys = own_keys(settings, pending.identities)
        self._shares = tie_shares(settings, pending.identities)
        tables = pending.tables
        if settings.stratified:
            keys = substream(keys[tables.owners], places_in_runs(tables.owners))
            urns = _urns_of_partials(tables)
            summed = tuple(name for name in settings.scores if not lookup(name).pooled)
            wanted = KernelSpec("both", scores=summed, output="scores")
        else:
            urns, random_ties = tables.totals, settings.ties == "random"
            wanted = KernelSpec(settings.fixed, scores=settings.scores, random_ties=random_ties)
        wanted = replace(wanted, long_round=(settings.n_resamples or 0) > BLOCK)
        shared = share_key(settings, pending) if settings.share_draws else None
        self._plans = [
            SamplerPlan(
                spec,
                ids,
                standard_margins(tables.partials, ids, settings.fixed),
                keys[ids],
                None if shared is None else (shared, urns[ids]),
            )
            for spec, ids in by_spec(tables.partials, wanted)
        ]

    def tasks(
        self,
        taking_part: np.ndarray,
        drawn: np.ndarray,
        end: int,
        length: int,
        draws_to_come: float,
    ) -> Iterator[Task]:
        """Yield the tasks from `drawn` to `end`, in a round of `length` draws.

        The rest of the job is expected to take as long as `draws_to_come` draws of these tables.
        """
        pending, tables = self._pending, self._pending.tables
        is_drawn = taking_part[tables.owners]
        assigned = []
        for one in chain.from_iterable(plan.assign(is_drawn, length) for plan in self._plans):
            batch = replace(one.batch, seconds_to_come=one.batch.seconds_in_numpy(draws_to_come))
            assigned.append(replace(one, batch=batch))
        seconds = length * sum(one.seconds.sum() for one in assigned)
        self._workers.settle(seconds)
        target = self._workers.task_seconds(seconds)
        asked = Thresholds(pending.scores.low, pending.scores.high, self._shares, drawn)
        if self._settings.stratified:
            ids = np.flatnonzero(taking_part & (drawn < end))
            return self._cut_strata(tables, assigned, ids, asked, end, target)
        return (task for one in assigned for task in _cut_plain(one, asked, end, target))

    def _cut_strata(
        self,
        strata: Tables,
        assigned: list[Assignment],
        ids: np.ndarray,
        asked: Thresholds,
        end: int,
        target: float,
    ) -> Iterator[Task]:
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
        for run in (ids[places] for places in cut_by_load(shares)):
            run_strata, partials = strata.take(run), []
            for one, table_ids in zip(assigned, owners, strict=True):
                inside = (table_ids >= run[0]) & (table_ids <= run[-1])
                if len(members := np.flatnonzero(inside & (asked.starts[table_ids] < end))):
                    ordinals = one.ids[members] - strata.firsts[table_ids[members]]
                    firsts = run_strata.firsts[np.searchsorted(run, table_ids[members])]
                    partials.append(_Partials(one.batch.take(members), firsts + ordinals))
            count = partial(_count_within_strata, run_strata, scores, partials, self._keys[run])
            length = max(round(1 / loads[run].sum() / _DRAWS_PER_TASK), 1) * _DRAWS_PER_TASK
            yield from _cut_by_draws(count, run, asked, end, length)


def _cut_plain(assigned: Assignment, asked: Thresholds, end: int, target: float) -> Iterator[Task]:
    """Cut plain tables into tasks of about `target` seconds."""
    needed = end - asked.starts[assigned.ids]
    left = np.flatnonzero(needed)
    # Tables with many draws stay together to share their ranks, and are cut by draws instead.
    seconds = (assigned.seconds * needed.clip(max=_DRAWS_PER_TASK))[left]
    for run in (left[places] for places in cut_by_load(seconds / target)):
        batch, draws = assigned.batch.take(run), int(needed[run].max())
        pieces = max(int(assigned.seconds[run].sum() * draws / target), 1)
        length = -(-draws // (pieces * batch.spec.width)) * batch.spec.width
        count = partial(running.count_exceedances, batch)
        yield from _cut_by_draws(count, assigned.ids[run], asked, end, length)


def _cut_by_draws(
    count: _Counter, ids: np.ndarray, asked: Thresholds, end: int, length: int
) -> Iterator[Task]:
    """`asked` has all tables, and `asked.starts` the number of draws that each has had."""
    thresholds = taken(asked, ids)
    for start in range(thresholds.starts.min(), end, length):
        stop = min(start + length, end)
        later = thresholds._replace(starts=thresholds.starts.clip(start, stop))
        yield Task(Span(ids, later.starts, stop), partial(count, later, stop))


def _urns_of_partials(strata: Tables) -> np.ndarray:
    """Give each partial table the number of its urn.

    Partial tables with equal n share an urn, unless they belong to the same table. The strata of a
    table must be drawn independently.
    """
    n = strata.partials.totals
    repeats = places_in_runs(strata.owners, n)
    return np.unique(n, return_inverse=True)[1] * (repeats.max() + 1) + repeats


def _count_within_strata(
    strata: Tables,
    names: tuple[str, ...],
    partials: list[_Partials],
    keys: np.ndarray,
    asked: Thresholds,
    stop: int,
    device: Any,
) -> np.ndarray:
    draws = range(asked.starts.min(), stop)
    is_pooled = np.array([lookup(name).pooled for name in names])
    scores = np.empty((len(names), len(strata), len(draws)))
    if not is_pooled.all():
        scores[~is_pooled] = _summed_scores(strata, partials, draws, device)
    if is_pooled.any():
        departures = _pooled_departures(strata, partials, draws, device)
        for score in np.flatnonzero(is_pooled):
            scores[score] = pooled_scores(poolings_of(strata, lookup(names[score])), departures)
    numbers = np.array(draws)
    extreme = are_extreme(scores, asked, keys, numbers, random_ties=(asked.tie_shares < 1).any())
    return np.count_nonzero(extreme & (numbers >= asked.starts[:, None]), axis=2).T


def _summed_scores(
    strata: Tables, partials: list[_Partials], draws: range, device: Any
) -> np.ndarray:
    """Return [score that is not pooled, table, draw]."""
    count = len(partials[0].batch.spec.scores)
    sums = np.zeros((len(strata) * count, len(draws)))
    for batch, ids in partials:
        targets = Targets(count * strata.owners[ids], np.zeros(0, int), len(sums))
        sums += running.add_up(batch, targets, draws, device)
    return sums.reshape(len(strata), count, -1).swapaxes(0, 1)


def _pooled_departures(
    strata: Tables, partials: list[_Partials], draws: range, device: Any
) -> np.ndarray:
    """Return o − e [pooled cell, draw]."""
    places = pooled_places(strata)
    counts = np.zeros((pooled_sizes(strata).sum(), len(draws)))
    for batch, ids in partials:
        sizes = strata.partials.sizes[ids]
        cells = observed_cells(batch.margins, strata.partials.offsets[ids])
        targets = Targets(sizes.cumsum() - sizes, places[cells], len(counts))
        counting = replace(batch, spec=replace(batch.spec, scores=(), output="counts"))
        counts += running.add_up(counting, targets, draws, device)
    return counts - pooled_expectations(strata)[:, None]
