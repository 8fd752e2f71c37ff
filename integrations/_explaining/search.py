"""Look for the columns that explain each link, after the PC-stable algorithm.

For sets of 1 control, then of 2, and so on, with the links that are still open held fixed:

1. Take each end's neighbours that share the most information with both ends, and their subsets.
2. Keep a set only if it says more of each end than the ends say of each other.
3. Of those that leave the least information, test the best first, by G within their strata.
   A set that leaves no significant dependence explains the link.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._support.progress import progress_bar
from ctgpu._support.wording import Argument, Message

from .copies import SHARED
from .entropy import PairRows, Rows

_NEIGHBOURS, _SETS_TESTED = 10, 8
_SETS_AT_ONCE = 2**12
# Draws go on until a p-value could be this much smaller than alpha.
_RESOLVED_BELOW_ALPHA = 10
# So many standard deviations beyond the critical value, a set is not worth testing.
_HOPELESS = 2.0
_ADVICE = Message(
    "; a smaller ", Argument("controls"), " or a ", Argument("target"), " would narrow it"
)

Controls = tuple[int, ...]


@dataclass
class Controlled:
    """What is known of each link. `controls` explain it, or else weaken it most."""

    is_explained: np.ndarray
    controls: list[Controls]
    excess_left: np.ndarray  # the information beyond chance within their strata
    pvalue: np.ndarray  # of the test within them, or NaN

    @classmethod
    def unexamined(cls, excess: np.ndarray) -> "Controlled":
        count = len(excess)
        return cls(np.zeros(count, bool), [()] * count, excess.copy(), np.full(count, np.nan))


@dataclass(frozen=True)
class Search:
    dataset: Dataset
    ends: np.ndarray  # [link, 2]: columns, which are numbered in the order of their names
    closeness: Callable[[int, int], float]  # of a column to another, or −inf if it is no control
    settings: Settings  # of the screen
    execution: Execution

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.dataset.codes(), self.dataset.levels)

    def run(self, controlled: Controlled, open_links: np.ndarray, most_controls: int) -> None:
        """Fill in the verdicts of some links."""
        for size in range(1, most_controls + 1):
            open_links = open_links[~controlled.is_explained[open_links]]
            neighbours = _neighbours(self.ends[open_links])
            if max(map(len, neighbours.values()), default=0) <= size:
                break
            proposals = ((link, self._best_sets(link, neighbours, size)) for link in open_links)
            stage = f"controlling for {size}"
            with progress_bar(self.execution.progress, stage, "pairs", len(open_links)) as bar:
                bar.advice = _ADVICE
                for trials in self._in_batches(proposals, bar):
                    self._judge(trials, controlled)
        untested = open_links[np.isnan(controlled.pvalue[open_links])]
        weakest = (
            (link, [controlled.controls[link]]) for link in untested if controlled.controls[link]
        )
        with progress_bar(
            self.execution.progress, "testing controls", "pairs", len(untested)
        ) as bar:
            for trials in self._in_batches(weakest, bar):
                links = [link for link, _ in trials]
                controlled.pvalue[links] = pvalues = self._test(trials)
                controlled.is_explained[links] = pvalues > self.settings.alpha

    def _best_sets(self, link: int, neighbours: dict[int, list[int]], size: int) -> list[Controls]:
        x, y = self.ends[link].tolist()
        sets: set[Controls] = set()
        for end, other in ((x, y), (y, x)):
            ranked = sorted(
                (-min(self.closeness(x, z), self.closeness(y, z)), z)
                for z in neighbours[end]
                if z != other
            )
            nearest = sorted(z for distance, z in ranked[:_NEIGHBOURS] if distance < math.inf)
            sets.update(combinations(nearest, size))
        if not sets:
            return []
        rows = PairRows(self.rows, x, y)
        own = rows.shared(x, (y,))
        # A follow-up question, whose gaps say who was asked, is a copy of the question before it.
        follow_ups = {
            z
            for z in set().union(*sets)
            if rows.has_gaps(z) and max(rows.share_determined(end, z) for end in (x, y)) >= SHARED
        }
        sets = set(filter(follow_ups.isdisjoint, sets))
        able = [one for one in sets if rows.shared(x, one) > own and rows.shared(y, one) > own]
        return sorted(able, key=lambda one: (rows.left_within(one), one))[:_SETS_TESTED]

    def _in_batches(
        self, proposals: Iterator[tuple[int, list[Controls]]], bar: Any
    ) -> Iterator[list[tuple[int, Controls]]]:
        """Yield links with sets of controls. A link's sets stay together."""
        trials: list[tuple[int, Controls]] = []
        for link, sets in proposals:
            bar.update()
            trials += [(link, controls) for controls in sets]
            if len(trials) >= _SETS_AT_ONCE:
                yield trials
                trials = []
        if trials:
            yield trials

    def _columns_of(self, trials: list[tuple[int, Controls]]) -> tuple[np.ndarray, np.ndarray]:
        """Their pairs and their controls, as a dataset takes them."""
        width = max(len(controls) for _, controls in trials)
        padded = [[*controls, *[-1] * (width - len(controls))] for _, controls in trials]
        return self.ends[[link for link, _ in trials]], np.array(padded)

    def _judge(self, trials: list[tuple[int, Controls]], controlled: Controlled) -> None:
        from scipy import special

        links = np.array([link for link, _ in trials])
        information = self.dataset.links(*self._columns_of(trials)).information
        excess, pvalues = information.excess.round(9), np.full(len(trials), np.nan)
        # Under independence, the information's variance is about its mean, or less.
        deviations = _HOPELESS - special.ndtri(self.settings.alpha)
        waiting = np.flatnonzero(excess <= deviations * np.sqrt(information.by_chance + 1))
        best = waiting[np.unique(links[waiting], return_index=True)[1]]
        for wave in (best, np.setdiff1d(waiting, best)):
            if len(wave := wave[~controlled.is_explained[links[wave]]]):
                pvalues[wave] = self._test([trials[trial] for trial in wave])
                controlled.is_explained[links[wave[pvalues[wave] > self.settings.alpha]]] = True
        settled = set()
        for trial, (link, controls) in enumerate(trials):
            explains = pvalues[trial] > self.settings.alpha
            if link not in settled and (explains or excess[trial] < controlled.excess_left[link]):
                controlled.controls[link], controlled.excess_left[link] = controls, excess[trial]
                controlled.pvalue[link] = pvalues[trial]
            if explains:
                settled.add(link)

    def _test(self, trials: list[tuple[int, Controls]]) -> np.ndarray:
        """Where no stratum has any variation left, the controls say it all, and p is 1."""
        settings = replace(
            self.settings,
            tests=("g",),
            stratified=True,
            adjust="none",
            resolution=self.settings.alpha / _RESOLVED_BELOW_ALPHA,
            # So that a table's p-value follows from its counts, in any batch.
            share_draws=False,
        )
        quietly = replace(self.execution, progress=False)
        pairs, controls = self._columns_of(trials)
        results = self.dataset.test(pairs, settings, quietly, controls)
        return np.nan_to_num(results.pvalues.pvalue[:, 0], nan=1)


def _neighbours(ends: np.ndarray) -> dict[int, list[int]]:
    neighbours = defaultdict(list)
    for x, y in ends.tolist():
        neighbours[x].append(y)
        neighbours[y].append(x)
    return neighbours
