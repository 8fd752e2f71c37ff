"""Look for the columns that explain each link, after the PC algorithm.

For sets of 1 control, then of 2, and so on:

1. Take each end's direct neighbours that share the most information with both ends.
2. Measure how much of the link each subset of them reproduces.
3. Test the best sets that reproduce at least half. One explains the link if no test finds a rest.
4. Remove the explained links from the weakest on, as long as their ends stay connected.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import on_threads
from ctgpu._support.wording import Argument, Message
from ctgpu._tables.codes import Codes

from .evidence import Evidence, Examiner, Trial
from .graph import DirectLinks
from .shares import Pair

_NEIGHBOURS, _SETS_TESTED = 8, 8
_LEAST_SHARE = 0.5
_LINKS_AT_ONCE = 2**10
_ADVICE = Message(
    "; a smaller ", Argument("controls"), " or a ", Argument("target"), " would narrow it"
)


@dataclass
class Verdict:
    """What is known of a link. The trial's controls explain it, or else weaken it most."""

    is_explained: bool = False
    trial: Trial | None = None
    evidence: Evidence | None = None
    # The share that a single column reproduces most of, and that column.
    confounder: tuple[float, int] = (0, -1)


@dataclass(frozen=True)
class Search:
    """Columns are numbered in the order of their names, so that ties leave no trace of theirs."""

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
            for trial, evidence in list(self._explaining(rising, graph, size)):
                verdict, (x, y) = self.verdicts[trial.link], ends[trial.link].tolist()
                if not verdict.is_explained:
                    verdict.is_explained = graph.remove(x, y, trial.controls)
                    verdict.trial, verdict.evidence = trial, evidence
        self._complete()

    def try_within(self, links: list[int], columns: list[int]) -> Iterator[tuple[Trial, Evidence]]:
        """Yield the links of which nothing is left, each within its one column."""
        trials = []
        for link, column in zip(links, columns, strict=True):
            pair, sets = self._pair(link), np.array([[column]])
            coverage, _, share, misfit = (float(figure[0]) for figure in pair.reproduced(sets))
            if share >= _LEAST_SHARE:
                along = float(pair.pvalues_along(sets)[0])
                trials.append(Trial(link, (column,), share, misfit, coverage, along))
        for trial, evidence in zip(trials, self.examiner.examine(trials), strict=True):
            if not evidence.is_confirmed:
                yield trial, evidence

    def _explaining(
        self, links: list[int], graph: DirectLinks, size: int
    ) -> Iterator[tuple[Trial, Evidence]]:
        """Yield, link by link, the sets of one size that would explain it."""
        neighbours = {end: np.array(sorted(near), int) for end, near in graph.neighbours.items()}
        stage, examiner = f"controlling for {size}", self.examiner

        def best_trials(link: int) -> list[Trial]:
            return self._best_trials(link, self._sets(link, neighbours, size))

        with progress_bar(examiner.execution.progress, stage, "pairs", len(links)) as bar:
            bar.advice = _ADVICE
            for first in range(0, len(links), _LINKS_AT_ONCE):
                hopeful: list[Trial] = []
                for _, trials in on_threads(best_trials, links[first : first + _LINKS_AT_ONCE]):
                    hopeful += filter(self._is_hopeful, trials)
                    bar.update()
                for trial, evidence in zip(hopeful, examiner.examine(hopeful), strict=True):
                    if evidence.is_negligible or not evidence.is_confirmed:
                        yield trial, evidence
                    elif self.verdicts[trial.link].trial == trial:
                        self.verdicts[trial.link].evidence = evidence

    def _is_hopeful(self, trial: Trial) -> bool:
        goes_on = self.examiner.is_rejected(trial.pvalue_along)
        return trial.share >= _LEAST_SHARE and (
            not goes_on or self.examiner.could_be_negligible(trial)
        )

    def _sets(self, link: int, neighbours: dict[int, np.ndarray], size: int) -> np.ndarray:
        x, y = self.examiner.ends[link].tolist()
        with_x, with_y = self._shared_with(x), self._shared_with(y)
        sets: set[tuple[int, ...]] = set()
        for near in (neighbours[x], neighbours[y]):
            weaker = np.minimum(with_x[near], with_y[near])
            is_allowed = self.may_control[near] & (weaker > -np.inf) & (near != x) & (near != y)
            near, weaker = near[is_allowed], weaker[is_allowed]
            closest = near[np.lexsort((-(with_x[near] + with_y[near]), -weaker))[:_NEIGHBOURS]]
            sets.update(combinations(sorted(closest.tolist()), size))
        return np.array(sorted(sets), int).reshape(-1, size)

    def _shared_with(self, column: int) -> np.ndarray:
        start, stop = self.shared.indptr[column : column + 2]
        shared = np.zeros(len(self.may_control))
        shared[self.shared.indices[start:stop]] = self.shared.data[start:stop]
        return shared

    def _best_trials(self, link: int, sets: np.ndarray) -> list[Trial]:
        """Also note in the link's verdict the set that leaves least of it."""
        if not len(sets):
            return []
        pair, verdict = self._pair(link), self.verdicts[link]
        found = pair.reproduced(sets)
        if sets.shape[1] == 1:
            verdict.confounder = float(found.share.max()), int(sets[found.share.argmax(), 0])
        able = np.flatnonzero(found.is_able & (found.share > 0))
        able = able[np.argsort(found.misfit[able], kind="stable")]
        best = np.union1d(able[:1], able[found.share[able] >= _LEAST_SHARE][:_SETS_TESTED])
        if not len(best := best[np.argsort(found.misfit[best], kind="stable")]):
            return []
        figures = found.share[best], found.misfit[best], found.coverage[best]
        rows = zip(sets[best].tolist(), *figures, pair.pvalues_along(sets[best]), strict=True)
        trials = [Trial(link, tuple(controls), *map(float, rest)) for controls, *rest in rows]
        # A set that left nothing stays on record, even if the link had to stay.
        is_doubted = verdict.evidence is not None and not verdict.evidence.is_confirmed
        if verdict.trial is None or (trials[0].misfit < verdict.trial.misfit and not is_doubted):
            verdict.trial, verdict.evidence = trials[0], None
        return trials

    def _complete(self) -> None:
        """Give every link with controls its evidence and its p-value."""
        tried = [(one, one.trial) for one in self.verdicts.values() if one.trial is not None]
        progress = self.examiner.execution.progress
        with progress_bar(progress, "testing controls", "pairs", len(tried)) as bar:
            for first in range(0, len(tried), _LINKS_AT_ONCE):
                batch = tried[first : first + _LINKS_AT_ONCE]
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
                for (verdict, _, evidence), pvalue in zip(untested, pvalues, strict=True):
                    verdict.evidence = evidence._replace(pvalue=float(pvalue))
                bar.update(len(batch))

    @cached_property
    def _codes(self) -> tuple[Codes, np.ndarray]:
        """With the rows' given strata, numbered from 1."""
        codes = self.examiner.dataset.codes()
        given = np.zeros(codes.values.shape[1]) if codes.strata is None else codes.strata
        return codes, np.unique(given, return_inverse=True)[1] + 1

    def _pair(self, link: int) -> Pair:
        codes, given = self._codes
        return Pair(codes, self.examiner.dataset.levels, given, self.examiner.ends[link])
