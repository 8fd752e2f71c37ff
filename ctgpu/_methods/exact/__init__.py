"""The exact test: by listing tables, by a network, or for 2×2 tables by a kernel."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from ctgpu._engine.workers import Execution, Task
from ctgpu._methods.exact.choice import (
    can_list,
    choose_exact,
    fourfold_counts,
    listing_costs,
    repays_compiling,
)
from ctgpu._methods.exact.enumeration import enumerate_tables, reach
from ctgpu._methods.exact.fourfold_driver import TABLES_PER_CALL, fourfold_tails
from ctgpu._methods.exact.network import TooMuchWork, network_tails
from ctgpu._methods.exact.one_sided_strata import one_sided_tails
from ctgpu._methods.method import Job
from ctgpu._methods.tally import Ledger, Pending, Tally, tie_shares
from ctgpu._statistics.names import lookup
from ctgpu._statistics.observation import Scores
from ctgpu._statistics.view import Cell, CellValue, Component, HostView, LevelFacts, RunningTerm
from ctgpu._support.keys import cut_by_load, group_by
from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import SMALL_N, Array, in_any_column, log_factorials
from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import stop_if_cancelled
from ctgpu._support.tuning import tuning
from ctgpu._tables.margins import Margins, Totals, standard_margins
from ctgpu._tables.tables import Tables

_OUTCOMES_PER_TASK, _REACH_PER_TASK = 2**19, 2**24


def by_exact_test(pending: Pending, job: Job) -> Tally:
    """Test tables exactly where the caller asks for that, or where it costs little beside draws."""
    tables, settings, job_size = pending.tables, job.settings, job.rules.tables
    running = np.flatnonzero(in_any_column(pending.tally.running))
    if not len(ids := choose_exact(tables, running, settings, job_size)):
        return pending.tally
    if settings.stratified:
        above, tied = one_sided_tails(tables, ids, settings.alternative)[..., None]
    else:
        above, tied = exact_tails(
            tables, ids, pending.scores, settings.scores, job.execution, job.name_of, job.blocks
        )
    tails = above + tie_shares(settings, pending.identities[ids])[:, None] * tied
    # A tail that covers every table may round to just under 1, since it is a sum of two parts.
    tails[tails > 1 - 4 * np.finfo(float).eps] = 1
    ledger = Ledger(pending.tally)
    for score, by_score in enumerate(tails.clip(np.finfo(float).tiny, 1).T):
        ledger.close(ids, score, by_score, relative_error=0)
    return ledger.tally


class OutcomeView(HostView):
    """Listed tables, whose levels are in the standard order of their owners' margins."""

    def __init__(
        self,
        counts: np.ndarray,
        sides: tuple[Totals, Totals],
        owner: np.ndarray,
        ordered: np.ndarray,
    ) -> None:
        super().__init__(counts, ordered=ordered[owner])
        self._sides, self._owner, self.any_order = sides, owner, True

    @cached_property
    def _as_observed(self) -> HostView:
        rows, columns = (side.places[self._owner].T for side in self._sides)
        counts = self.counts[rows[:, None], columns[None], np.arange(len(self._owner))]
        view = HostView(counts, ordered=self.ordered)
        view.any_order = True
        return view

    def sum_components(self, term: Callable[[Component], Array]) -> np.ndarray:
        return self._as_observed.sum_components(term)

    def sum_running(self, facts: LevelFacts, value: CellValue, term: RunningTerm) -> np.ndarray:
        return self._as_observed.sum_running(facts, value, term)

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> np.ndarray:
        rows, columns = (np.argsort(side.places, axis=1)[self._owner].T for side in self._sides)
        return self._add(term(self.cells, rows[:, None], columns[None]))


def surprise_of(view: HostView) -> np.ndarray:
    """Return −ln of each table's probability."""
    if view.n.max() > SMALL_N:
        return lookup("fisher").evaluate(view)
    cells, rows, columns, n = (
        log_factorials()[counts.astype(np.intp)].reshape(-1, view.n.size).sum(axis=0)
        for counts in (view.counts, view.rows, view.columns, view.n)
    )
    return cells + n - rows - columns


def too_large(name: str) -> ValueError:
    return ValueError(
        Message(
            f"{name} is too large for an exact test: too many tables have its margins. Use ",
            Argument("method", "resample"),
            ' or "auto", which are valid too',
        )
    )


def outcome_blocks(
    margins: Margins, reaches: np.ndarray
) -> Iterator[tuple[np.ndarray, OutcomeView]]:
    """Yield (owner, outcomes) for margins of one shape."""
    rows, columns = margins.totals()
    for owner, counts in enumerate_tables(rows.sorted, columns.sorted, reaches):
        yield owner, OutcomeView(counts, (rows, columns), owner, margins.ordered)


def exact_tails(
    tables: Tables,
    ids: np.ndarray,
    bands: Scores,
    scores: tuple[str, ...],
    execution: Execution,
    name_of: Callable[[int], str],
    blocks: float,
) -> np.ndarray:
    """Return [2, id, score]: the chance of a score above each table's, and of a tie with it.

    A kernel takes the 2×2 tables, if that repays compiling it in a job of `blocks` such blocks. Any
    other large table goes through the network, if its scores are sums over cells. The remaining
    tables are tested by listing their outcomes.
    """
    tails = np.zeros((2, len(ids), len(scores)))
    reaches, sizes = _reaches(tables, ids), tables.sizes[ids]
    stepped = np.flatnonzero(sizes == 4)
    stepped = stepped[np.argsort(reaches[stepped])]
    if not repays_compiling(reaches[stepped], blocks):
        stepped = stepped[:0]
    listed = np.delete(np.arange(len(ids)), stepped)

    def steps() -> Iterator[Task]:
        loads = np.maximum(reaches[stepped] / _REACH_PER_TASK, 1 / TABLES_PER_CALL)
        for places in (stepped[part] for part in cut_by_load(loads)):
            counts, ties = fourfold_counts(tables, ids[places]), _tie_bands(bands, ids[places])
            yield Task(places, partial(fourfold_tails, counts, reaches[places], ties, scores))

    listings = _listing_tasks(tables, ids, listed, reaches, bands, scores, name_of)
    results = chain(
        execution.workers.run(listings, on_host=True),
        execution.workers.run(steps()) if len(stepped) else [],
    )
    with progress_bar(execution.progress, "exact tests", "tables", len(ids)) as bar:
        for places, task_tails in results:
            if task_tails is None:
                raise too_large(name_of(ids[places[0]]))
            tails[:, places] = task_tails
            bar.update(len(places))
    return tails


def _tie_bands(bands: Scores, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return bands.low[ids], bands.high[ids]


def _reaches(tables: Tables, ids: np.ndarray) -> np.ndarray:
    """For each table, the reach of the cell in its rarest row and rarest column."""
    reaches = np.zeros(len(ids))
    for places, counts in tables.blocks(ids):
        view = HostView(counts)
        # No p-value is below the probability of the observed table. The surprise is rounded up, so
        # that the order of the levels does not affect it.
        view.any_order = True
        surprise = np.ceil(surprise_of(view) + 0.01)
        row, column = view.rows.min(axis=0), view.columns.min(axis=0)
        reaches[places] = reach(row, column, view.n, surprise)
    return reaches


def _listing_tasks(
    tables: Tables,
    all_ids: np.ndarray,
    listed: np.ndarray,
    reaches: np.ndarray,
    bands: Scores,
    scores: tuple[str, ...],
    name_of: Callable[[int], str],
) -> Iterator[Task]:
    """Yield tasks for the tables at the `listed` places. All places are in `all_ids`."""
    ids, reaches = all_ids[listed], reaches[listed]
    costs = listing_costs(tables, ids)
    listable = can_list(tables, ids, costs)
    additive = all(lookup(name).additive for name in scores)
    if not (additive or listable.all()):
        raise too_large(name_of(ids[listable.argmin()]))
    by_network = additive & (costs * tables.sizes[ids] > tuning.network_from_cells)

    def task(places: np.ndarray, reaches: np.ndarray) -> Task:
        some, first = ids[places], places[0]
        ways = reaches if listable[first] else None, by_network[first]
        work = partial(_tails_on_host, tables.take(some), _tie_bands(bands, some), scores, *ways)
        return Task(listed[places], work)

    # The hardest tables come first, so that a table that is too large is refused soon.
    for place in np.argsort(-costs * tables.sizes[ids])[: by_network.sum()]:
        yield task(np.array([place]), np.full(1, np.inf))
    for positions, shape in tables.by_shape(ids[rest := np.flatnonzero(~by_network)]):
        places = rest[positions]
        outcomes = 2 * reaches[places] if shape == (2, 2) else costs[places]
        for part in group_by(outcomes.cumsum() // _OUTCOMES_PER_TASK):
            yield task(places[part], reaches[places[part]])


def _tails_on_host(
    tables: Tables,
    bands: tuple[np.ndarray, np.ndarray],
    scores: tuple[str, ...],
    reaches: np.ndarray | None,
    by_network: bool,
    _device: Any,
) -> np.ndarray | None:
    """Test tables of one shape. `reaches` is None if their outcomes are too many to list."""
    low, high = bands
    if by_network:
        with suppress(TooMuchWork):
            tails = [network_tails(tables[0], lookup(name)) for name in scores]
            return np.array(tails).T[:, None]
    if reaches is None:
        return None
    margins = standard_margins(tables, np.arange(len(tables)), "both")
    # For each table, the probability below, within and above its tie band.
    mass = np.zeros((len(scores), 3 * len(tables)))
    for owner, view in outcome_blocks(margins, reaches):
        stop_if_cancelled()
        probability = np.exp(-surprise_of(view))
        for index, name in enumerate(scores):
            score = lookup(name).score(view)
            zone = 3 * owner + (score >= low[owner, index]) + (score > high[owner, index])
            mass[index] += np.bincount(zone, probability, mass.shape[1])
    below, tied, above = mass.reshape(len(scores), -1, 3).T
    return np.stack([above, tied]) / (below + (tied + above))
