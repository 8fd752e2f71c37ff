"""One round of plain draws as tasks, for tables and for tables within strata."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ctgpu._engine.grouping import by_recipe
from ctgpu._engine.layout import BLOCK
from ctgpu._engine.planning import Group, Lot, Task, assign_samplers, cut_tasks
from ctgpu._engine.workers import Workers
from ctgpu._inference.pool import Pool, own_keys, tie_shares
from ctgpu._inference.pooling import pooled_places, pooled_sizes, pooled_values, pooling_weights
from ctgpu._inference.settings import Settings
from ctgpu._kernels.inputs import Questions
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import seed_key, substream, uniform
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.ragged import Tables, group_by
from ctgpu._tables.strata import Strata

# Sums that a task of strata holds at once, and the draws that it should have room for.
_SUMS_PER_TASK, _DRAWS_PER_TASK = 2**22, 4 * BLOCK
# No n that can share draws has more.
_N_BITS = 20
_TIE_STREAM = 2**63


@dataclass(frozen=True)
class _StrataWork:
    """As a `Task`, for tables within strata."""

    strata: Strata
    scores: tuple[str, ...]
    # Tasks for some parts, with the table of each part and its place among that table's parts.
    pieces: list[tuple[Task, np.ndarray, np.ndarray]]
    bands: tuple[np.ndarray, np.ndarray]
    ties: tuple[np.ndarray, np.ndarray]  # each table's key, and the chance that a tie counts
    starts: np.ndarray
    stop: int


Work: TypeAlias = Task | _StrataWork


class Rounds:
    def __init__(self, pool: Pool, settings: Settings, workers: Workers) -> None:
        self._pool, self._settings, self._workers = pool, settings, workers
        self._keys = own_keys(settings, pool.identities)
        self._shares = tie_shares(settings, pool.identities)
        tables = pool.tables
        self._groups = list(
            self._of_parts(tables) if isinstance(tables, Strata) else self._of_tables(tables)
        )

    def _of_tables(self, tables: Tables) -> Iterator[Group]:
        settings, pool, ids = self._settings, self._pool, np.arange(len(tables))
        random_ties = settings.ties == "random"
        for recipe, own in by_recipe(tables, ids, settings.fixed, settings.scores, random_ties):
            margins, bands = standard_margins(tables, own, settings.fixed), (pool.low, pool.high)
            questions = Questions(
                self._keys[own], margins, bands[0][own], bands[1][own], self._shares[own]
            )
            yield Group(recipe, own, questions)

    def _of_parts(self, strata: Strata) -> Iterator[Group]:
        parts, ids = strata.parts, np.arange(len(strata.parts))
        keys = substream(self._keys[strata.owners], ids - strata.firsts[strata.owners])
        # A table's strata are independent, so those with equal n must draw from different urns.
        alike = (np.diff(strata.owners, prepend=-1) == 0) & (np.diff(parts.totals, prepend=-1) == 0)
        urns = parts.totals + (ids - np.maximum.accumulate(np.where(alike, 0, ids)) << _N_BITS)
        summed = tuple(name for name in self._settings.scores if not lookup(name).pooled)
        for recipe, own in by_recipe(parts, ids, "both", summed):
            margins = standard_margins(parts, own, "both")._replace(urns=urns[own])
            unused = np.zeros((len(own), len(summed)))
            questions = Questions(keys[own], margins, unused, unused, np.ones(len(own)))
            yield Group(replace(recipe, stratified=True), own, questions)

    def tasks(
        self, taking_part: np.ndarray, drawn: np.ndarray, end: int, length: int
    ) -> Iterator[tuple[np.ndarray, Work]]:
        """Yield tables and their work, from `drawn` to `end`, in a round of `length` draws."""
        tables, settings = self._pool.tables, self._settings
        share_key = seed_key(settings.seed) if settings.share_draws else None
        chosen = taking_part[tables.owners] if isinstance(tables, Strata) else taking_part
        lots = assign_samplers(self._groups, chosen, length, share_key)
        target = self._workers.expect(sum(lot.seconds(length).sum() for lot in lots))
        if isinstance(tables, Strata):
            ids = np.flatnonzero(taking_part & (drawn < end))
            return self._cut_strata(tables, lots, ids, drawn, end, target)
        return (task for lot in lots for task in cut_tasks(lot, drawn, end, target))

    def _cut_strata(
        self,
        strata: Strata,
        lots: list[Lot],
        ids: np.ndarray,
        drawn: np.ndarray,
        end: int,
        target: float,
    ) -> Iterator[tuple[np.ndarray, Work]]:
        scores = self._settings.scores
        owners = [strata.owners[lot.group.ids[lot.members]] for lot in lots]
        costs = sum(
            np.bincount(own, lot.seconds(1), len(strata))
            for own, lot in zip(owners, lots, strict=True)
        )
        sums = len(scores) + pooled_sizes(strata) * any(lookup(name).pooled for name in scores)
        # The share of a task that one draw of a table takes up.
        loads = np.maximum(costs / target, sums / _SUMS_PER_TASK)
        shares = loads[ids] * (end - drawn[ids]).clip(max=_DRAWS_PER_TASK)
        for chunk in (ids[places] for places in group_by((shares.cumsum() - shares) // 1)):
            pieces = []
            for lot, own in zip(lots, owners, strict=True):
                inside = np.flatnonzero((own >= chunk[0]) & (own <= chunk[-1]) & (drawn[own] < end))
                if len(members := lot.members[inside]):
                    questions = lot.group.questions.take(members)._replace(keys=lot.keys[inside])
                    task = Task(lot.group.recipe, lot.sampler, questions, 0 * inside, 0)
                    places = np.searchsorted(chunk, own[inside])
                    pieces.append(
                        (task, places, lot.group.ids[members] - strata.firsts[own[inside]])
                    )
            bands = (self._pool.low[chunk], self._pool.high[chunk])
            ties = (self._keys[chunk], self._shares[chunk])
            whole = _StrataWork(strata.take(chunk), scores, pieces, bands, ties, drawn[chunk], end)
            length = max(round(1 / loads[chunk].sum() / BLOCK), 1) * BLOCK
            for start in range(drawn[chunk].min(), end, length):
                stop = min(start + length, end)
                yield chunk, replace(whole, starts=drawn[chunk].clip(start, stop), stop=stop)


def run_work(job: tuple[np.ndarray, Work], device: Any) -> np.ndarray:
    # JAX takes a second to import, which exact tests and `ctgpu --help` need not wait for.
    from ctgpu._engine import compiling, running

    work, machine = job[1], compiling.Machine(device)
    if isinstance(work, _StrataWork):
        return _count_within_strata(work, machine)
    return running.run_task(work, machine)


def _count_within_strata(work: _StrataWork, machine: Any) -> np.ndarray:
    from ctgpu._engine.summing import Targets, sum_strata

    strata, draws = work.strata, np.arange(work.starts.min(), work.stop)
    is_pooled = np.array([lookup(name).pooled for name in work.scores])
    places, cells = pooled_places(strata), int(pooled_sizes(strata).sum() * is_pooled.any())
    scores = np.zeros((len(strata), len(work.scores), len(draws)))
    departures: Any = None
    for task, owners, ordinals in work.pieces:
        offsets = strata.parts.offsets[strata.firsts[owners] + ordinals]
        task = replace(task, starts=task.starts + draws[0], stop=work.stop)
        summed, pooled = sum_strata(
            task, Targets(owners, len(strata), offsets, places, cells), machine
        )
        scores[:, ~is_pooled] += summed
        departures = pooled if departures is None else departures + pooled
    for score in np.flatnonzero(is_pooled):
        scores[:, score] = pooled_values(pooling_weights(strata, work.scores[score]), departures)
    (low, high), (keys, shares) = work.bands, work.ties
    extreme = (scores >= low[..., None]) & (draws >= work.starts[:, None, None])
    if (shares < 1).any():
        chances = uniform(substream(substream(keys, _TIE_STREAM)[:, None], draws))
        extreme &= (scores > high[..., None]) | (chances < shares[:, None])[:, None]
    return np.asarray(extreme.sum(axis=2))
