"""Which tables are tested exactly, and the probability of their tails."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ctgpu._inference.enumeration import enumerate_tables, most_outcomes, reach
from ctgpu._inference.network import TooMuchWork, network_tails
from ctgpu._inference.observed import Bands
from ctgpu._inference.settings import Execution, Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import Cell, Component, HostView, components
from ctgpu._support.limits import SMALL_N
from ctgpu._support.numerics import Array, log_factorials
from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import stop_if_cancelled
from ctgpu._tables.margins import Margins, Totals, standard_margins
from ctgpu._tables.ragged import Tables, group_by

# The most cells that `method="exact"` lists for one table: a minute or two of work.
_MAX_LISTED_CELLS = 2 * 10**9
# A listed table costs about as much as this many drawn ones.
_DRAWS_PER_OUTCOME = 2
_TYPICAL_ADAPTIVE_DRAWS = 2000
_OUTCOMES_PER_JOB = 2**19
# Listing fewer cells takes less than setting up a network, and serves many tables at once.
_NETWORK_FROM_CELLS = 10**6


class OutcomeView(HostView):
    """Listed tables, whose levels are in the standard order of their owners' margins."""

    def __init__(self, counts: np.ndarray, sides: tuple[Totals, Totals], owner: np.ndarray) -> None:
        super().__init__(counts)
        self._sides, self._owner, self.any_order = sides, owner, True

    def sum_components(self, term: Callable[[Component], Array]) -> np.ndarray:
        rows, columns = (side.places[self._owner].T for side in self._sides)
        as_observed = self.counts[rows[:, None], columns[None], np.arange(len(self._owner))]
        return self._add(term(components(as_observed)))

    def sum_placed(self, term: Callable[[Cell, Array, Array], Array]) -> np.ndarray:
        rows, columns = (np.argsort(side.places, axis=1)[self._owner].T for side in self._sides)
        return self._add(term(self.cells, rows[:, None], columns[None]))

    def surprise(self) -> np.ndarray:
        """Return −ln of each table's probability."""
        if self.n.max() > SMALL_N:
            return lookup("fisher").evaluate(self)
        cells, rows, columns, n = (
            self._add(log_factorials()[counts.astype(np.intp)])
            for counts in (self.counts, self.rows, self.columns, self.n)
        )
        return cells + n - rows - columns


def listing_costs(tables: Tables, ids: np.ndarray) -> np.ndarray:
    """A bound on the tables to list for each of `ids`, weighted by the effort for one."""
    outcomes = np.zeros(len(ids))
    for group, counts in tables.blocks(ids):
        if counts.shape[:2] != (2, 2):
            outcomes[group] = most_outcomes(counts.sum(axis=1), counts.sum(axis=0))
    # Partial tables are copied once for every free cell, which tells in long thin tables.
    return outcomes * (1 + (tables.shapes[ids] - 1).prod(axis=1) / 50)


def can_list(tables: Tables, ids: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return costs * tables.sizes[ids] <= _MAX_LISTED_CELLS


def too_large(name: str) -> ValueError:
    return ValueError(
        f"{name} is too large for an exact test: too many tables have its margins. "
        'Use method="resample" or "auto", which are valid too'
    )


def choose_exact(tables: Tables, ids: np.ndarray, settings: Settings) -> np.ndarray:
    """Return those of `ids` that get an exact test."""
    if settings.method == "exact":
        return ids
    if settings.fixed != "both" or settings.method != "auto":
        return ids[:0]
    affordable = (settings.n_resamples or _TYPICAL_ADAPTIVE_DRAWS) / _DRAWS_PER_OUTCOME
    # No cost is below this, which rules out most tables at once.
    down, across = (side[ids] - 1 for side in tables.shapes.T)
    least = down * across * np.log1p(tables.rarest[ids] / np.maximum(down, across))
    ids = ids[(least <= np.log(affordable + 1)) | (down * across == 1)]
    costs = listing_costs(tables, ids)
    return ids[(costs <= affordable) & can_list(tables, ids, costs)]


def outcome_chunks(
    margins: Margins, reaches: np.ndarray
) -> Iterator[tuple[np.ndarray, OutcomeView]]:
    """Yield (owner, outcomes) for margins of one shape."""
    rows, columns = margins.totals()
    for owner, counts in enumerate_tables(rows.sorted, columns.sorted, reaches):
        yield owner, OutcomeView(counts, (rows, columns), owner)


@dataclass(frozen=True)
class _Job:
    """Tables of one shape."""

    tables: Tables
    scores: tuple[str, ...]
    low: np.ndarray  # [table, score]
    high: np.ndarray
    reaches: np.ndarray | None  # None if the tables are too many to list
    by_network: bool


def exact_tails(
    tables: Tables,
    ids: np.ndarray,
    observed: Bands,
    scores: tuple[str, ...],
    execution: Execution,
    name_of: Callable[[int], str],
) -> np.ndarray:
    """Return [2, id, score]: the chance of a score above each table's, and of a tie with it."""
    tails = np.zeros((2, len(ids), len(scores)))
    if not len(ids):
        return tails
    costs = listing_costs(tables, ids)
    listable = can_list(tables, ids, costs)
    additive = all(lookup(name).additive for name in scores)
    if not (additive or listable.all()):
        raise too_large(name_of(ids[listable.argmin()]))
    by_network = additive & (costs * tables.sizes[ids] > _NETWORK_FROM_CELLS)

    def job(places: np.ndarray, reaches: np.ndarray) -> tuple[np.ndarray, _Job]:
        own, first = ids[places], places[0]
        bands = (observed.low[own], observed.high[own])
        listed = reaches if listable[first] else None
        return places, _Job(tables.take(own), scores, *bands, listed, by_network[first])

    def jobs() -> Iterator[tuple[np.ndarray, _Job]]:
        # The hardest first, so that a refusal comes soon.
        for place in np.argsort(-costs * tables.sizes[ids])[: by_network.sum()]:
            yield job(np.array([place]), np.full(1, np.inf))
        for places, counts in tables.blocks(ids[rest := np.flatnonzero(~by_network)]):
            # No p-value is below its table's own probability. Rounding up keeps level order out.
            surprise = np.ceil(lookup("fisher").evaluate(HostView(counts)))
            reaches = reach(standard_margins(tables, ids[rest[places]], "both"), surprise)
            sizes = costs[rest[places]]
            if counts.shape[:2] == (2, 2):
                sizes = np.minimum(
                    most_outcomes(counts.sum(axis=1), counts.sum(axis=0)), 2 * reaches
                )
            for part in group_by(sizes.cumsum() // _OUTCOMES_PER_JOB):
                yield job(rest[places[part]], reaches[part])

    with progress_bar(execution.progress, "exact tests", "tables", len(ids)) as bar:
        for (places, _), found in execution.workers.map_on_host(_run, jobs()):
            if found is None:
                raise too_large(name_of(ids[places[0]]))
            tails[:, places] = found
            bar.update(len(places))
    return tails


def _run(numbered: tuple[np.ndarray, _Job]) -> np.ndarray | None:
    job = numbered[1]
    if job.by_network:
        with suppress(TooMuchWork):
            tails = [network_tails(job.tables[0], lookup(name)) for name in job.scores]
            return np.array(tails).T[:, None]
    if job.reaches is None:
        return None
    margins = standard_margins(job.tables, np.arange(len(job.tables)), "both")
    # Below, within and above the band.
    mass = np.zeros((len(job.scores), 3 * len(job.tables)))
    for owner, view in outcome_chunks(margins, job.reaches):
        stop_if_cancelled()
        probability = np.exp(-view.surprise())
        for index, name in enumerate(job.scores):
            score = lookup(name).score(view)
            zone = 3 * owner + (score >= job.low[owner, index]) + (score > job.high[owner, index])
            mass[index] += np.bincount(zone, probability, mass.shape[1])
    below, tied, above = mass.reshape(len(job.scores), -1, 3).T
    return np.stack([above, tied]) / (below + (tied + above))
