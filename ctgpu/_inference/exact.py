"""Which tables are tested exactly, and the probability of their tails."""

from collections.abc import Callable, Iterator

import numpy as np

from ctgpu._inference.enumeration import enumerate_tables, most_outcomes, reach
from ctgpu._inference.settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import Component, HostView, components
from ctgpu._support.limits import SMALL_N
from ctgpu._support.numerics import Array, log_factorials
from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import on_threads
from ctgpu._tables.margins import Margins, standard_margins
from ctgpu._tables.ragged import Tables, group_by

# The most cells that `method="exact"` lists for one table: a minute or two of work.
_MAX_LISTED_CELLS = 2 * 10**9
# A listed table costs about as much as this many drawn ones.
_DRAWS_PER_OUTCOME = 2
_TYPICAL_ADAPTIVE_DRAWS = 2000
_OUTCOMES_PER_JOB = 2**19


class OutcomeView(HostView):
    """Listed tables, whose levels are in the standard order of their owners' margins."""

    def __init__(self, counts: np.ndarray, margins: Margins, owner: np.ndarray) -> None:
        super().__init__(counts)
        self._margins, self._owner = margins, owner

    def sum_components(self, term: Callable[[Component], Array]) -> np.ndarray:
        height, width, size = self.counts.shape
        rows = self._margins.row_places[self._owner, :height].T[:, None]
        columns = self._margins.column_places[self._owner, :width].T[None]
        return self._add(term(components(self.counts[rows, columns, np.arange(size)])))

    def _add(self, terms: np.ndarray) -> np.ndarray:
        return terms.reshape(-1, self.n.size).sum(axis=0, dtype=np.float64)

    def surprise(self) -> np.ndarray:
        """Return −ln of each table's probability."""
        if self.n.max() > SMALL_N:
            return lookup("fisher").evaluate(self)
        cells, rows, columns, n = (
            self._add(log_factorials()[counts.astype(np.intp)])
            for counts in (self.counts, self.rows, self.columns, self.n)
        )
        return cells + n - rows - columns


def choose_exact(
    tables: Tables, ids: np.ndarray, settings: Settings, name_of: Callable[[int], str]
) -> np.ndarray:
    """Return those of `ids` that get an exact test, and refuse the ones that are too large."""
    if settings.fixed != "both" or settings.method not in ("auto", "exact"):
        return ids[:0]
    outcomes = np.zeros(len(ids))
    shapes = tables.shapes[ids]
    for group, counts in tables.blocks(ids):
        if counts.shape[:2] != (2, 2):
            outcomes[group] = most_outcomes(standard_margins(tables, ids[group], "both"))
    # Partial tables are copied once for every free cell, which tells in long thin tables.
    effort = outcomes * (1 + (shapes - 1).prod(axis=1) / 50)
    too_large = effort * shapes.prod(axis=1) > _MAX_LISTED_CELLS
    if settings.method == "auto":
        cheap = effort * _DRAWS_PER_OUTCOME <= (settings.n_resamples or _TYPICAL_ADAPTIVE_DRAWS)
        return ids[cheap & ~too_large]
    if too_large.any():
        raise ValueError(
            f"{name_of(ids[too_large.argmax()])} is too large for an exact test: too many tables "
            'have its margins. Use method="resample" or "auto", which are valid too'
        )
    return ids


def outcome_chunks(
    margins: Margins, reaches: np.ndarray
) -> Iterator[tuple[np.ndarray, OutcomeView]]:
    """Yield (owner, outcomes) for margins of one shape."""
    height, width = margins.shapes[0]
    for owner, counts in enumerate_tables(
        margins.rows[:, :height], margins.columns[:, :width], reaches
    ):
        yield owner, OutcomeView(counts, margins, owner)


def exact_tails(
    tables: Tables,
    ids: np.ndarray,
    scores: tuple[str, ...],
    bands: tuple[np.ndarray, np.ndarray],
    progress: bool | None,
) -> np.ndarray:
    """Return [2, id, score]: the chance of a score above each band [table, score], and in it."""

    def add_up(job: tuple[np.ndarray, Margins, np.ndarray]) -> np.ndarray:
        places, margins, reaches = job
        low, high = (band[ids[places]].T for band in bands)
        # Below, within and above the band.
        mass = np.zeros((len(scores), 3 * len(places)))
        for owner, view in outcome_chunks(margins, reaches):
            probability = np.exp(-view.surprise())
            for index, name in enumerate(scores):
                score = lookup(name).score(view)
                zone = 3 * owner + (score >= low[index][owner]) + (score > high[index][owner])
                mass[index] += np.bincount(zone, probability, mass.shape[1])
        below, tied, above = mass.reshape(len(scores), -1, 3).T
        return np.stack([above, tied]) / (below + (tied + above))

    tails = np.zeros((2, len(ids), len(scores)))
    if len(ids):
        with progress_bar(progress, "exact tests", "tables", len(ids)) as bar:
            for (places, _, _), found in on_threads(add_up, _jobs(tables, ids)):
                tails[:, places] = found
                bar.update(len(places))
    return tails


def _jobs(tables: Tables, ids: np.ndarray) -> Iterator[tuple[np.ndarray, Margins, np.ndarray]]:
    for positions, counts in tables.blocks(ids):
        margins = standard_margins(tables, ids[positions], "both")
        # No p-value is below its table's own probability. Rounding up keeps level order out of it.
        reaches = reach(margins, np.ceil(lookup("fisher").evaluate(HostView(counts))))
        sizes = most_outcomes(margins)
        if counts.shape[:2] == (2, 2):
            sizes = np.minimum(sizes, 2 * reaches)
        for job in group_by(sizes.cumsum() // _OUTCOMES_PER_JOB):
            yield positions[job], margins.take(job), reaches[job]
