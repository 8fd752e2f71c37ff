"""Look for the columns that explain each link, after the PC algorithm.

For sets of 1 control, then of 2, and so on:

1. Take each end's direct neighbours that share the most information with both ends.
2. Measure how much of the link each subset of them reproduces.
3. Test the sets that reproduce at least half, best first, until one explains the link. A set does
   so if no test finds a remaining dependence, or if no more remains than coarse bins would leave.
4. Remove the explained links from the weakest on, as long as their ends stay connected.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import combinations, compress
from typing import Any

import numpy as np

from ctgpu._support.keys import opens
from ctgpu._support.messages import Argument, Message
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import taken
from ctgpu._support.tuning import tuning

from .evidence import Evidence, Examiner, Trial
from .shares import Reproduced, Shares

_NEIGHBOURS, _SETS_TESTED = 8, 8
_LEAST_SHARE = 0.5
# A further control is worth its thinner strata if it reproduces this much more of the link.
_LEAST_GAIN = 0.1
# A near copy's link counts separately from the original's link if more than this share of its
# information is left after controlling for the original.
_TRIFLE = 0.1
_ROWS_AT_ONCE = 2**22
_ADVICE = Message(
    "; a smaller ", Argument("controls"), " or a ", Argument("target"), " would narrow it"
)


class DirectLinks:
    def __init__(self, ends: np.ndarray, screened: set[frozenset[int]] | None) -> None:
        """`screened` has the pairs that were tested, or is None if all pairs were."""
        self.neighbours: dict[int, set[int]] = defaultdict(set)
        self._screened = screened
        for x, y in ends.tolist():
            self.neighbours[x].add(y)
            self.neighbours[y].add(x)

    def are_linked_to(self, x: int, y: int, controls: tuple[int, ...]) -> bool:
        return all(one in self.neighbours[x] or one in self.neighbours[y] for one in controls)

    def remove(self, x: int, y: int, controls: tuple[int, ...]) -> bool:
        """Remove the link between x and y, and return whether it was removed.

        The link stays if a control is linked to neither end, or if the ends would be disconnected.
        """
        of_x, of_y = self.neighbours[x], self.neighbours[y]
        if not self.are_linked_to(x, y, controls):
            return False
        of_x.remove(y)
        of_y.remove(x)
        if self._joins_unseen(x, y, controls) or self._are_connected(x, y):
            return True
        of_x.add(y)
        of_y.add(x)
        return False

    def _joins_unseen(self, x: int, y: int, controls: tuple[int, ...]) -> bool:
        """Whether the pair of a control and an end was left out of the screen.

        With a target, a control can have a real link to a feature that the result does not list.
        """
        return self._screened is not None and any(
            frozenset((control, end)) not in self._screened
            for control in controls
            for end in (x, y)
        )

    def _are_connected(self, x: int, y: int) -> bool:
        seen, waiting = {x}, [x]
        for column in waiting:
            if not self.neighbours[column].isdisjoint(self.neighbours[y]):
                return True
            waiting += self.neighbours[column] - seen
            seen |= self.neighbours[column]
        return False


@dataclass
class Verdict:
    """What is known of a link. `trial` has the controls that explain it or weaken it most."""

    is_explained: bool = False
    trial: Trial | None = None
    evidence: Evidence | None = None
    # The largest share of the link that a single column reproduces, and that column.
    confounder: tuple[float, int] = (0, -1)


@dataclass
class _Queue:
    """One link's trials with the same number of controls, best first."""

    waiting: list[Trial] = field(default_factory=list)
    examined: int = 0
    explaining: deque[tuple[Trial, Evidence]] = field(default_factory=deque)

    def next_trials(self) -> list[Trial]:
        """Take as many trials as before in all, so that a long queue needs few turns."""
        count = max(self.examined, 1)
        trials, self.waiting = self.waiting[:count], self.waiting[count:]
        self.examined += len(trials)
        return trials


@dataclass(frozen=True)
class Search:
    """The search for the controls that explain each link.

    Columns are numbered in the order of their names, so ties do not depend on the input's order.
    """

    examiner: Examiner
    shared: Any  # sparse [column, column]: information beyond chance, or −inf for a copy
    may_control: np.ndarray  # [column]
    verdicts: dict[int, Verdict] = field(default_factory=lambda: defaultdict(Verdict))

    def run(self, links: np.ndarray, graph: DirectLinks, most_controls: int) -> None:
        """Fill in the verdicts of some links, all of which are in the graph."""
        ends, excess = self.examiner.ends, self.examiner.excess
        rising = links[np.lexsort((*ends[links].T, excess[links].round(9)))].tolist()
        for size in range(1, most_controls + 1):
            rising = [link for link in rising if not self.verdicts[link].is_explained]
            if max(map(len, graph.neighbours.values()), default=0) <= size:
                break
            self._control_for(size, rising, graph)
        self._complete()

    def try_within(self, links: list[int], columns: list[int]) -> Iterator[tuple[Trial, Evidence]]:
        """Control each link for its entry in `columns`. Yield the trials that leave nothing."""
        for trial, evidence in self._within(links, columns):
            if trial.share >= _LEAST_SHARE and evidence.shows_nothing_left:
                yield trial, evidence

    def confirmed_within(self, links: list[int], columns: list[int]) -> Iterator[int]:
        """Control each link for its entry in `columns`. Yield the links that clearly remain."""
        for trial, evidence in self._within(links, columns):
            if (
                evidence.is_confirmed
                and evidence.excess_left > _TRIFLE * self.examiner.excess[trial.link]
            ):
                yield trial.link

    def _within(self, links: list[int], columns: list[int]) -> Iterator[tuple[Trial, Evidence]]:
        ids, sets = np.array(links, int), np.array(columns, int)[:, None]
        found = self._shares.reproduced(ids, sets)
        trials = self._trials(*taken((ids, sets, found), np.flatnonzero(found.coverage)))
        return zip(trials, self.examiner.examine(trials), strict=True)

    def _control_for(self, size: int, links: list[int], graph: DirectLinks) -> None:
        # The sets come from the graph as it is now, so the order of the links does not change them.
        neighbours = {end: np.array(sorted(near), int) for end, near in graph.neighbours.items()}
        progress = self.examiner.execution.progress
        with progress_bar(progress, f"controlling for {size}", "pairs", len(links)) as bar:
            bar.advice = _ADVICE
            for batch in self._batches(links):
                queues = {link: _Queue() for link in batch}
                for trial in self._best_trials(
                    batch, [self._sets(link, neighbours, size) for link in batch]
                ):
                    if trial.share >= _LEAST_SHARE:
                        queues[trial.link].waiting.append(trial)
                for link in batch:
                    self._remove_if_explained(link, queues, graph)
                    del queues[link]
                bar.update(len(batch))

    def _remove_if_explained(
        self, link: int, queues: dict[int, _Queue], graph: DirectLinks
    ) -> None:
        verdict, queue, (x, y) = (
            self.verdicts[link],
            queues[link],
            self.examiner.ends[link].tolist(),
        )
        while not verdict.is_explained and (queue.explaining or queue.waiting):
            if queue.explaining:
                verdict.trial, verdict.evidence = queue.explaining.popleft()
                verdict.is_explained = graph.remove(x, y, verdict.trial.controls)
            else:
                self._examine_next(queues, graph)

    def _examine_next(self, queues: dict[int, _Queue], graph: DirectLinks) -> None:
        """Examine further trials of all the links that have none yet by which they could go."""
        trials, ends = [], self.examiner.ends
        for link, queue in queues.items():
            if not queue.waiting:
                continue
            x, y = ends[link].tolist()
            if not any(graph.are_linked_to(x, y, one.controls) for one, _ in queue.explaining):
                trials += queue.next_trials()
        for trial, evidence in self.examiner.examine_hopeful(trials):
            if evidence.is_negligible or evidence.shows_nothing_left:
                queues[trial.link].explaining.append((trial, evidence))
            elif self.verdicts[trial.link].trial == trial:
                self.verdicts[trial.link].evidence = evidence

    def _batches(self, links: list[int]) -> Iterator[list[int]]:
        """Split the links into blocks of about a second's work, so that the progress bar moves."""
        step = min(max(_ROWS_AT_ONCE // self.examiner.dataset.row_count, 1), tuning.links_at_once)
        return (links[first : first + step] for first in range(0, len(links), step))

    def _sets(self, link: int, neighbours: dict[int, np.ndarray], size: int) -> np.ndarray:
        x, y = self.examiner.ends[link].tolist()
        with_x, with_y = self._shared_with(x), self._shared_with(y)
        weaker, closest = np.where(self.may_control, np.minimum(with_x, with_y), -np.inf), []
        weaker[x] = weaker[y] = -np.inf
        for near in (neighbours[x], neighbours[y]):
            near = near[weaker[near] > -np.inf]
            best = np.lexsort((-(with_x[near] + with_y[near]), -weaker[near]))[:_NEIGHBOURS]
            closest.append(np.sort(near[best]))
        columns = np.union1d(*closest)
        return columns[
            _subsets(*(tuple(columns.searchsorted(one).tolist()) for one in closest), size)
        ]

    def _shared_with(self, column: int) -> np.ndarray:
        start, stop = self.shared.indptr[column : column + 2]
        shared = np.zeros(len(self.may_control))
        shared[self.shared.indices[start:stop]] = self.shared.data[start:stop]
        return shared

    def _best_trials(self, batch: list[int], sets_by_link: list[np.ndarray]) -> list[Trial]:
        """Return the trials worth examining, and note each link's best trial in its verdict."""
        places = np.arange(len(batch)).repeat(list(map(len, sets_by_link)))
        links, sets = np.array(batch)[places], np.concatenate(sets_by_link)
        found = self._shares.reproduced(links, sets)
        if sets.shape[1] == 1:
            for best in np.lexsort((-found.share, places))[opens(places)].tolist():
                confounder = float(found.share[best]), int(sets[best, 0])
                self.verdicts[int(links[best])].confounder = confounder
        able = np.flatnonzero(found.is_able & (found.share > 0))
        able = able[np.lexsort((found.misfit[able], places[able]))]
        is_best, is_enough = opens(places[able]), found.share[able] >= _LEAST_SHARE
        better = is_enough.cumsum() - is_enough
        rank = better - better[is_best][is_best.cumsum() - 1]
        is_tried = is_best | (is_enough & (rank < _SETS_TESTED))
        trials = self._trials(*taken((links, sets, found), able[is_tried]))
        for trial in compress(trials, is_best[is_tried]):
            verdict = self.verdicts[trial.link]
            # Keep a trial that left nothing of the link, even if the link could not be removed.
            is_doubted = verdict.evidence is not None and verdict.evidence.shows_nothing_left
            if _is_better(trial, verdict.trial) and not is_doubted:
                verdict.trial, verdict.evidence = trial, None
        return trials

    def _trials(self, links: np.ndarray, sets: np.ndarray, found: Reproduced) -> list[Trial]:
        figures = found.share, found.misfit, found.coverage
        controls = map(tuple, sets.tolist())
        return list(map(Trial, links.tolist(), controls, *(one.tolist() for one in figures)))

    def _complete(self) -> None:
        """Give every link with controls its evidence and its p-value."""
        tried = [(one, one.trial) for one in self.verdicts.values() if one.trial is not None]
        progress = self.examiner.execution.progress
        with progress_bar(progress, "testing controls", "pairs", len(tried)) as bar:
            for first in range(0, len(tried), tuning.links_at_once):
                batch = tried[first : first + tuning.links_at_once]
                lacking = [(one, trial) for one, trial in batch if one.evidence is None]
                examined = self.examiner.examine([trial for _, trial in lacking])
                for (verdict, _), evidence in zip(lacking, examined, strict=True):
                    verdict.evidence = evidence
                untested = [
                    (one, trial, one.evidence)
                    for one, trial in batch
                    if one.evidence and np.isnan(one.evidence.pvalue)
                ]
                pvalues = self.examiner.pvalues([trial for _, trial, _ in untested])
                for (verdict, _, evidence), (pvalue, at_floor) in zip(
                    untested, pvalues, strict=True
                ):
                    verdict.evidence = evidence._replace(pvalue=pvalue, at_floor=at_floor)
                bar.update(len(batch))

    @cached_property
    def _shares(self) -> Shares:
        return Shares(self.examiner.dataset, self.examiner.ends)


def _is_better(trial: Trial, with_fewer: Trial | None) -> bool:
    """Whether a trial weakens a link more than one with fewer controls, and so thicker strata."""
    share, misfit = (with_fewer.share, with_fewer.misfit) if with_fewer else (0, np.inf)
    is_worth_strata = trial.share >= min(share + _LEAST_GAIN, _LEAST_SHARE)
    return trial.misfit < misfit and (is_worth_strata or len(trial.controls) == 1)


@lru_cache(2**12)
def _subsets(one: tuple[int, ...], other: tuple[int, ...], size: int) -> np.ndarray:
    """Return the sorted subsets [set, size] that lie wholly in `one` or wholly in `other`."""
    sets = {*combinations(one, size), *combinations(other, size)}
    return np.array(sorted(sets), int).reshape(-1, size)
