"""Choose a sampler for each table, and list the tables as a kernel takes them.

The choice depends only on the tables and the number of draws, and never on a timing, device or
statistic.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctgpu._engine import costs
from ctgpu._engine.calls import padded
from ctgpu._kernels.inputs import CHUNK, KernelSpec, Listed, Sampler, TableList, Targets, Thresholds
from ctgpu._support.keys import opens, ranges
from ctgpu._support.streams import substream
from ctgpu._tables.margins import Margins

# All tables of a round go to the urn if that adds at most this share to the urn's time, since the
# other sampler then needs no compiling.
_WORTH_ONE_SAMPLER = 0.25
TABLES = 2**14
_LEAST_TARGET_CELLS = 2**17


@dataclass(frozen=True)
class Batch:
    """Tables that use the same sampler. Tables that can share work in the urn are neighbours."""

    spec: KernelSpec
    sampler: Sampler
    margins: Margins
    keys: np.ndarray  # [table]: in the urn, tables with equal keys and n have the same ranks
    # The seconds that NumPy would take for the rest of the job's tables with this spec and sampler.
    seconds_to_come: float = 0

    @property
    def program(self) -> tuple[KernelSpec, Sampler]:
        return self.spec, self.sampler

    def take(self, ids: np.ndarray | slice) -> "Batch":
        return replace(self, margins=self.margins.take(ids).trimmed(), keys=self.keys[ids])

    def seconds_in_numpy(self, draws: float) -> float:
        margins, scoring = self.margins, costs.scoring_in_numpy(self.spec.scores)
        given = self.spec.fixed == "both"
        heights, widths = margins.heights - given, margins.widths - given
        seconds = draws * scoring * (margins.heights * margins.widths).sum()
        if self.sampler == "cellwise":
            cells = heights * widths
            turns = cells if self.spec.fixed == "total" else heights + widths
            return seconds + costs.cellwise_in_numpy(draws * float(cells.sum()), turns.max())
        # In NumPy, all strips of an urn walk as far as the longest.
        urns = np.flatnonzero(self.opens_urn())
        walked = np.maximum.reduceat(margins.sides.before_largest[margins.rows], urns)
        boundaries = (walked * np.add.reduceat(widths * self.opens_strip(), urns)).sum()
        return seconds + costs.urn_in_numpy(draws * walked.sum(), draws * boundaries, walked.max())

    def opens_urn(self) -> np.ndarray:
        """Whether each table needs different ranks from the previous table."""
        return opens(self.keys, self.margins.n)

    def opens_strip(self) -> np.ndarray:
        """Whether each table needs a different walk through the urn from the previous table."""
        return opens(self.keys, self.margins.sides.kinds[self.margins.columns])


@dataclass(frozen=True)
class Assignment:
    batch: Batch
    ids: np.ndarray  # [table]: its place among all tables
    seconds: np.ndarray  # [table]: for one draw, scoring included


class SamplerPlan:
    """Tables with one kernel spec, and the data needed to choose their samplers in any round.

    Tables in the same urn have the same n. Given a share key, they draw the same ranks. The tables
    of an urn that also have the same column totals form a *strip*, which needs just one walk. So in
    a block of a screen, all the pairs of a column share the cost of a walk.
    """

    def __init__(
        self,
        spec: KernelSpec,
        ids: np.ndarray,
        margins: Margins,
        own_keys: np.ndarray,
        sharing: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`sharing` is the share key and the urns [table]."""
        self._spec, self._shares = spec, sharing is not None
        order, urn_keys = np.arange(len(ids)), own_keys
        if sharing is not None:
            share_key, urns = sharing
            kinds = margins.sides.kinds[margins.columns]
            order = np.lexsort((_narrowed(kinds), _narrowed(urns - urns.min())))
            urn_keys = substream(share_key, urns)
        self._ids, self._own_keys = ids[order], own_keys[order]
        self._in_urn = Batch(spec, "urn", margins.take(order), urn_keys[order])
        unshared = sharing is None
        self._strips = (self._in_urn.opens_strip() | unshared).cumsum() - 1
        self._urns = (self._in_urn.opens_urn() | unshared).cumsum() - 1

    def assign(self, running: np.ndarray, draws: int, slack: float = 0) -> Iterator[Assignment]:
        """Yield the tables that are still `running`, grouped by the sampler that they get.

        `running` is indexed by table id. The urn is preferred even if it costs a table up to
        `slack` more seconds over all the draws.
        """
        if not len(members := np.flatnonzero(running[self._ids])):
            return
        spec, margins = self._spec, self._in_urn.margins.take(members)
        by_urn, may_walk, urn, cellwise = self._cheapest(members, margins, slack / draws)
        loss = (urn - cellwise)[may_walk & ~by_urn].sum()
        if self._shares and loss < _WORTH_ONE_SAMPLER * urn[by_urn].sum():
            by_urn = may_walk
        scoring = costs.scoring_seconds(margins.heights * margins.widths, len(spec.scores))
        samplers: list[tuple[Sampler, np.ndarray, np.ndarray, np.ndarray]] = [
            ("urn", by_urn, self._in_urn.keys, urn),
            ("cellwise", ~by_urn, self._own_keys, cellwise),
        ]
        for sampler, chosen, keys, seconds in samplers:
            if len(places := members[chosen]):
                batch = Batch(spec, sampler, self._in_urn.margins.take(places), keys[places])
                yield Assignment(batch, self._ids[places], (seconds + scoring)[chosen])

    def _cheapest(
        self, members: np.ndarray, margins: Margins, slack: float
    ) -> tuple[np.ndarray, ...]:
        """Mark the tables whose strips gain from the urn, if the gains repay drawing the ranks.

        Also return which tables the urn could take, and a draw's seconds by each sampler.
        """
        strips, urns = (
            opens(numbers[members]).cumsum() - 1 for numbers in (self._strips, self._urns)
        )
        cellwise, walks, ranks, may_walk = costs.draw_cost(
            margins.n,
            (margins.heights, margins.widths),
            # The last row is the largest. It needs no walk, since it gets what remains.
            walked=margins.sides.before_largest[margins.rows],
            sharers=(np.bincount(strips)[strips], np.bincount(urns)[urns]),
            fixed=self._spec.fixed,
        )
        gains = np.bincount(strips, may_walk * (cellwise + slack - walks))
        gains = (gains.clip(min=0) / np.bincount(strips))[strips]
        by_urn = (gains > 0) & (np.bincount(urns, gains - ranks) > 0)[urns]
        return by_urn, may_walk, walks + ranks, cellwise


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """NumPy sorts narrow integers by radix, which is several times faster."""
    return numbers.astype(np.min_scalar_type(int(numbers.max())))


class Listing(NamedTuple):
    tables: slice  # where these tables lie in the whole `Batch`
    batch: Batch
    listed: TableList
    asked: Thresholds | Targets


def listings(whole: Batch, asked: Thresholds | Targets) -> Iterator[Listing]:
    """Halve `whole` until each list's tables, levels and targets for cells fit the arguments."""
    spec, count = whole.spec, len(whole.keys)
    levels, adds_counts = 2 * spec.cells, spec.output == "counts"
    cells = max(spec.cells, _LEAST_TARGET_CELLS) if adds_counts else 1
    waiting = [slice(0, count)]
    while waiting:
        tables = waiting.pop()
        if tables.stop - tables.start <= TABLES:
            batch = whole.take(tables)
            sizes = batch.margins.heights * batch.margins.widths * adds_counts
            if len(batch.margins.sides.ends) + CHUNK <= levels and sizes.sum() <= cells:
                asked_of_batch = _asked_of(asked, tables, sizes, cells)
                yield Listing(tables, batch, _padded_list(batch, levels), asked_of_batch)
                continue
        middle = (tables.start + tables.stop) // 2
        waiting += [slice(middle, tables.stop), slice(tables.start, middle)]


def table_list(batch: Batch) -> TableList:
    margins, sides = batch.margins, batch.margins.sides
    numbers = (sides.firsts[margins.rows], sides.firsts[margins.columns])
    fields = (field.astype(np.int32) for field in (*numbers, margins.heights, margins.widths))
    return TableList(sides.ends, sides.places, Listed._make((*fields, batch.keys, margins.ordered)))


def _padded_list(batch: Batch, levels: int) -> TableList:
    ends, places, tables = table_list(batch)
    tables = Listed(*(padded(field, TABLES) for field in tables))
    return TableList(padded(ends, levels), padded(places, levels), tables)


def _asked_of(
    asked: Thresholds | Targets, tables: slice, sizes: np.ndarray, cells: int
) -> Thresholds | Targets:
    if isinstance(asked, Thresholds):
        return Thresholds(*(padded(field[tables], TABLES) for field in asked))
    target_cells = asked.cells[ranges(asked.firsts[tables], sizes)]
    firsts = sizes.cumsum() - sizes if len(target_cells) else asked.firsts[tables]
    return Targets(
        padded(firsts, TABLES, np.int32),
        padded(target_cells, cells, np.int32),
        np.int32(asked.count),
    )
