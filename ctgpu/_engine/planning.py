"""Choose a sampler for each table and cut a round of draws into tasks.

The choice uses the tables and the number of draws alone: no timing, device or statistic. The
cutting may use anything, because a draw does not depend on the task that makes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctgpu._engine.tasks import Task, boundaries
from ctgpu._kernels.inputs import GRID_BLOCK, GRID_SIDE, MAX_REPLAYED_N, Questions, Recipe
from ctgpu._support.streams import SHARED_DRAWS, substream
from ctgpu._tables.margins import Margins, signatures
from ctgpu._tables.ragged import group_by, shape_keys

# Rough seconds per draw on one CPU core. Changing a sampling cost changes seeded results.
_PER_SAMPLED_CELL = 80e-9
_PER_URN_OBSERVATION = 2.2e-9
_PER_URN_ROW = 25e-9
_PER_GRID_OBSERVATION = {True: 6e-9, False: 14e-9}  # by `Recipe.small`
_PER_GRID_ROW = 100e-9
_PER_REPLAYED_OBSERVATION = 0.4e-9
_PER_SCORED_CELL = 2e-9
# Seconds to set up a call and a grid, and the least saving in a round that is worth another kernel.
_PER_CALL = 2e-3
_PER_GRID = 6e-3
_WORTH_SHARING = 0.5
_MIN_TASK_SECONDS = 0.01


@dataclass(frozen=True)
class Group:
    """Tables that one compiled kernel serves."""

    recipe: Recipe
    ids: np.ndarray  # their places in the whole batch
    questions: Questions


@dataclass(frozen=True)
class Lot:
    """Tables of a group with one sampler. A lot that shares draws has one n."""

    group: Group
    sampler: str
    members: np.ndarray  # places in the group
    costs: np.ndarray  # [member]: seconds per draw
    shared_key: np.ndarray | None = None


def own_costs(recipe: Recipe, margins: Margins) -> tuple[np.ndarray, np.ndarray]:
    """Return each table's cost of sampling alone, and whether the urn achieves it."""
    free_cells = (margins.shapes - (recipe.fixed == "both")).prod(axis=1)
    cellwise = _PER_SAMPLED_CELL * free_cells
    drawn = margins.rows.sum(axis=1) - margins.rows.max(axis=1)
    urn = _PER_URN_OBSERVATION * drawn + _PER_URN_ROW * margins.shapes[:, 0]
    by_urn = (urn < cellwise) & recipe.has_urn
    return np.where(by_urn, urn, cellwise), by_urn


def assign_samplers(
    groups: list[Group], running: np.ndarray, draws: int, share_key: np.ndarray | None
) -> list[Lot]:
    """Sort the running tables into lots. Draws are shared only if there is a `share_key`."""
    active = [(group, np.flatnonzero(running[group.ids])) for group in groups]
    active = [(group, members) for group, members in active if len(members)]
    offers = [
        [] if share_key is None else list(_shared_lots(group, members, draws, share_key))
        for group, members in active
    ]
    offered = [pair for offer in offers for pair in offer]
    serves_all = sum(len(lot.members) for lot, _ in offered) == np.count_nonzero(running)
    share = serves_all or sum(saving for _, saving in offered) >= _WORTH_SHARING
    lots = []
    for (group, members), offer in zip(active, offers, strict=True):
        if share and offer:
            lots += [lot for lot, _ in offer]
            members = np.setdiff1d(members, np.concatenate([lot.members for lot, _ in offer]))
        lots += _own_lots(group, members)
    return lots


def _own_lots(group: Group, members: np.ndarray) -> Iterator[Lot]:
    # Tables of like shape side by side waste least in a wide layout.
    members = members[
        np.argsort(shape_keys(group.questions.margins.shapes[members]), kind="stable")
    ]
    costs, by_urn = own_costs(group.recipe, group.questions.margins.take(members))
    for sampler, chosen in (("urn", by_urn), ("cellwise", ~by_urn)):
        if chosen.any():
            yield Lot(group, sampler, members[chosen], costs[chosen])


def _shared_lots(
    group: Group, members: np.ndarray, draws: int, key: np.ndarray
) -> Iterator[tuple[Lot, float]]:
    """Yield the lots that would gain from shared draws, each with the seconds it would save."""
    recipe, margins = group.recipe, group.questions.margins.take(members)
    if recipe.fixed != "both":
        return
    own, totals = own_costs(recipe, margins)[0], margins.rows.sum(axis=1).astype(np.int64)
    replayable = (totals <= MAX_REPLAYED_N) & recipe.has_urn
    replay = np.where(replayable, _replay_costs(margins), np.inf)
    fitting = np.flatnonzero((margins.shapes.max(axis=1) < GRID_SIDE) & (totals < 2**31 - 1))
    # Hashing the ranks is the least that any sharing costs.
    hashing = _PER_URN_OBSERVATION * totals + _PER_CALL / draws
    with_n = np.unique(totals[fitting], return_inverse=True)[1]
    hopeful = fitting[np.bincount(with_n, own[fitting])[with_n] > hashing[fitting]]
    for same_n in (hopeful[places] for places in group_by(totals[hopeful])):
        n = totals[same_n[:1]]
        n_key = substream(substream(key, SHARED_DRAWS), n)
        walk = _PER_GRID_OBSERVATION[recipe.small] * n[0] + _PER_GRID / draws
        replayed = replay[same_n] < own[same_n]
        for tile, grid_rows in _tiles(margins.take(same_n), recipe.tables_per_grid):
            places, cost = same_n[tile], walk + _PER_GRID_ROW * grid_rows
            if cost < np.minimum(own[places], replay[places]).sum():
                replayed[tile] = False
                costs = np.full(len(places), cost / len(places))
                yield (
                    Lot(group, "grid", members[places], costs, n_key),
                    (own[places].sum() - cost) * draws,
                )
        places = same_n[replayed]
        costs = replay[places] + hashing[places] / max(len(places), 1)
        if (saving := (own[places] - costs).sum() * draws) > 0:
            yield Lot(group, "replay", members[places], costs, n_key), saving


def _replay_costs(margins: Margins) -> np.ndarray:
    """Every four columns after the first take one pass over all rows but the largest."""
    drawn = margins.rows.sum(axis=1) - margins.rows.max(axis=1) + 32 * margins.shapes[:, 0]
    return _PER_REPLAYED_OBSERVATION * drawn * ((margins.shapes[:, 1] + 2) // 4)


def _tiles(margins: Margins, capacity: int) -> Iterator[tuple[np.ndarray, int]]:
    """Halve tables until each part fits a grid. Yield it with its number of row boundaries."""
    sides = (margins.rows, margins.columns)
    edges = [_ranks(boundaries(totals)) for totals in sides]
    kinds = [_ranks(signatures(totals)) for totals in sides]
    parts = [np.arange(len(margins.rows))]
    while parts:
        part = parts.pop()
        sizes = [int(np.count_nonzero(np.bincount(side[part].ravel()))) for side in edges]
        if max(sizes) > GRID_SIDE:
            # Tables with equal margins on the crowded side stay together.
            kind = kinds[int(np.argmax(sizes))][part]
            present = np.flatnonzero(np.bincount(kind))
            first = kind < present[len(present) // 2]
            parts += [part[first], part[~first]]
        else:
            for tile in np.array_split(part, -(-len(part) // capacity)):
                yield tile, sizes[0]


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.unique(values), values)


def cut_tasks(
    lots: list[Lot], drawn: np.ndarray, stop: int, workers: int, most_seconds: float
) -> Iterator[tuple[np.ndarray, Task]]:
    """Yield tasks, with their tables, that take every table from `drawn` to `stop` in order."""
    work = [_seconds_per_draw(lot) * (stop - drawn[lot.group.ids[lot.members]]) for lot in lots]
    total = sum(seconds.sum() for seconds in work)
    target = min(max(total / (4 * workers), _MIN_TASK_SECONDS), most_seconds)
    for lot, seconds in zip(lots, work, strict=True):
        yield from _cut_lot(lot, seconds, drawn, stop, target)


def _cut_lot(
    lot: Lot, seconds: np.ndarray, drawn: np.ndarray, stop: int, target: float
) -> Iterator[tuple[np.ndarray, Task]]:
    recipe, left = lot.group.recipe, np.flatnonzero(seconds)
    block = GRID_BLOCK if lot.sampler == "grid" else recipe.block
    # Tables that share draws stay together as far as they can, and are cut by draws instead.
    if lot.sampler == "grid":
        sizes = np.zeros(len(left))
    elif lot.sampler == "replay":
        sizes = np.minimum(seconds, block * _seconds_per_draw(lot))[left]
    else:
        sizes = seconds[left]
    for chunk in (left[places] for places in group_by(sizes.cumsum() // target)):
        ids = lot.group.ids[lot.members[chunk]]
        questions, starts = lot.group.questions.take(lot.members[chunk]), drawn[ids]
        if lot.shared_key is not None:
            questions = questions._replace(keys=lot.shared_key.repeat(len(ids)))
        pieces = max(round(seconds[chunk].sum() / target), 1)
        length = -(-(stop - int(starts.min())) // (pieces * block)) * block
        for start in range(starts.min(), stop, length):
            end = min(start + length, stop)
            yield ids, Task(recipe, lot.sampler, questions, starts.clip(start, end), end)


def _seconds_per_draw(lot: Lot) -> np.ndarray:
    cells = lot.group.questions.margins.shapes[lot.members].prod(axis=1)
    return lot.costs + _PER_SCORED_CELL * (cells + 8) * len(lot.group.recipe.scores)
