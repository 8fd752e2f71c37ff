"""Choose a sampler for each table and cut a round of draws into tasks.

The choice uses the tables and the number of draws alone: no timing, device or statistic. The
cutting may use anything, because a draw does not depend on the task that makes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctgpu._engine.layout import BLOCK
from ctgpu._engine.sheets import PER_LANE_OBSERVATION, drawn_observations, share_sheets, solo_steps
from ctgpu._kernels.inputs import Questions, Recipe
from ctgpu._support.streams import SHARED_DRAWS, substream
from ctgpu._tables.margins import Margins
from ctgpu._tables.ragged import group_by, shape_keys

# Rough seconds per draw on one CPU core. Changing a sampling cost changes seeded results.
_PER_SAMPLED_CELL = 80e-9
_PER_RANK = 0.75e-9
_PER_SCORED_CELL = 0.6e-9
# The least saving in a round, in seconds, that is worth compiling a second sampler for.
_WORTH_COMPILING = 0.5
# Beyond this the urn hardly ever pays, and its list of steps grows long.
_MAX_URN_N = 2**18


@dataclass(frozen=True)
class Group:
    recipe: Recipe
    ids: np.ndarray  # the tables' places in the whole batch
    questions: Questions


@dataclass(frozen=True)
class Lot:
    """Tables of a group with one sampler."""

    group: Group
    sampler: str  # "cellwise" or "urn" for own draws, or "shared" for one urn to each n
    members: np.ndarray  # places in the group
    costs: np.ndarray  # [member]: seconds per draw
    sheets: np.ndarray  # [member]: rising, and equal for tables that are best kept together
    keys: np.ndarray  # [member]

    def seconds(self, draws: np.ndarray | int) -> np.ndarray:
        cells = self.group.questions.margins.shapes[self.members].prod(axis=1)
        scoring = _PER_SCORED_CELL * (cells + 8) * len(self.group.recipe.scores)
        return (self.costs + scoring) * draws


@dataclass(frozen=True)
class Task:
    """Count the exceedances [table, score] among the draws numbered `starts` up to `stop`.

    Tasks are plain data, which can travel to a thread or to another machine.
    """

    recipe: Recipe
    sampler: str
    questions: Questions
    starts: np.ndarray  # [table]
    stop: int


def own_costs(recipe: Recipe, margins: Margins) -> tuple[np.ndarray, np.ndarray]:
    """Return each table's cost of sampling alone, and whether the urn achieves it."""
    cellwise = _cellwise_costs(recipe, margins)
    urn = _PER_RANK * drawn_observations(margins) + _per_step(recipe) * solo_steps(margins)
    by_urn = (urn < cellwise) & _may_walk(recipe, margins)
    return np.where(by_urn, urn, cellwise), by_urn


def _cellwise_costs(recipe: Recipe, margins: Margins) -> np.ndarray:
    return _PER_SAMPLED_CELL * (margins.shapes - (recipe.fixed == "both")).prod(axis=1)


def _per_step(recipe: Recipe) -> float:
    return PER_LANE_OBSERVATION * (1 if recipe.small else 2)


def _may_walk(recipe: Recipe, margins: Margins) -> np.ndarray:
    return (margins.rows.sum(axis=1) <= _MAX_URN_N) & (recipe.fixed == "both")


def assign_samplers(
    groups: list[Group], running: np.ndarray, draws: int, share_key: np.ndarray | None
) -> list[Lot]:
    """Sort the running tables into lots. Draws are shared only if there is a `share_key`."""
    lots = []
    for group in groups:
        members = np.flatnonzero(running[group.ids])
        if share_key is not None and (lot := _shared_lot(group, members, draws, share_key)):
            lots.append(lot)
            members = np.setdiff1d(members, lot.members, assume_unique=True)
        lots += _own_lots(group, members)
    return lots


def _own_lots(group: Group, members: np.ndarray) -> Iterator[Lot]:
    # Tables of like shape side by side waste least.
    shapes = group.questions.margins.shapes[members]
    members = members[np.argsort(shape_keys(shapes), kind="stable")]
    costs, by_urn = own_costs(group.recipe, group.questions.margins.take(members))
    for sampler, chosen in (("urn", by_urn), ("cellwise", ~by_urn)):
        if len(places := members[chosen]):
            keys = group.questions.keys[places]
            yield Lot(group, sampler, places, costs[chosen], np.arange(len(places)), keys)


def _shared_lot(group: Group, members: np.ndarray, draws: int, key: np.ndarray) -> Lot | None:
    """Take the tables that gain from the urn, or all if the others would lose little."""
    recipe = group.recipe
    members = members[_may_walk(recipe, group.questions.margins.take(members))]
    if not len(members):
        return None
    margins = group.questions.margins.take(members)
    sheets, steps = share_sheets(margins)
    urns, firsts, in_urn = np.unique(margins.urns, return_index=True, return_inverse=True)
    n = margins.rows[firsts].sum(axis=1)
    costs, cellwise = _per_step(recipe) * steps, _cellwise_costs(recipe, margins)
    gains = np.bincount(in_urn, (cellwise - costs).clip(min=0)) - _PER_RANK * n
    chosen = (gains > 0)[in_urn] & (costs < cellwise)
    loss = (costs - cellwise).clip(min=0).sum() - gains.clip(max=0).sum()
    if chosen.any() and loss * draws < _WORTH_COMPILING:
        chosen[:] = True
    if not len(places := np.flatnonzero(chosen)):
        return None
    places = places[np.argsort(sheets[places], kind="stable")]
    in_urn = in_urn[places]
    costs = (
        costs[places] + (_PER_RANK * n / np.bincount(in_urn, minlength=len(n)).clip(min=1))[in_urn]
    )
    keys = substream(substream(key, SHARED_DRAWS), urns)[in_urn]
    return Lot(group, "shared", members[places], costs, sheets[places], keys)


def cut_tasks(
    lot: Lot, drawn: np.ndarray, stop: int, target: float
) -> Iterator[tuple[np.ndarray, Task]]:
    """Yield tasks of about `target` seconds, with their tables, from `drawn` to `stop` in order."""
    needed = stop - drawn[lot.group.ids[lot.members]]
    left, seconds = np.flatnonzero(needed), lot.seconds(needed)
    # Tables with many draws stay together, and are cut by draws instead.
    sizes = lot.seconds(needed.clip(max=4 * BLOCK))[left]
    before = (sizes.cumsum() - sizes)[np.searchsorted(lot.sheets[left], lot.sheets[left])]
    for chunk in (left[places] for places in group_by(before // target)):
        ids = lot.group.ids[lot.members[chunk]]
        questions = lot.group.questions.take(lot.members[chunk])._replace(keys=lot.keys[chunk])
        starts, pieces = drawn[ids], max(int(seconds[chunk].sum() / target), 1)
        length = -(-(stop - int(starts.min())) // (pieces * BLOCK)) * BLOCK
        for start in range(starts.min(), stop, length):
            end = min(start + length, stop)
            yield ids, Task(lot.group.recipe, lot.sampler, questions, starts.clip(start, end), end)
