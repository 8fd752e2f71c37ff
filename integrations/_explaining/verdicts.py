"""Decide of each significant pair whether it is a copy, explained or direct."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._statistics.information import Links
from ctgpu._support.records import taken

from .._columns.scales import Scale
from .._columns.shared_labels import shared_labels
from .._screening.run import Screened
from .copies import Copies, Question
from .evidence import Examiner
from .findings import COPY, DIRECT, EXPLAINED
from .neighbourhood import Neighbourhood
from .search import DirectLinks, Search, Verdict

# A contrast may vanish or reverse within a column that reproduces at least this share of the link.
_SHARE_OF_A_CONFOUNDER = 0.75


@dataclass
class Verdicts:
    """Arrays are [link]. Columns are those of the screen."""

    ends: np.ndarray
    kinds: np.ndarray
    is_shown: np.ndarray  # whether it is news beside the others
    is_firm: np.ndarray
    controls: list[list[int]]
    share_explained: np.ndarray
    coverage: np.ndarray  # the share of the link's observations that the controls could use
    excess_left: np.ndarray
    pvalue: np.ndarray  # within the strata of the controls
    at_floor: np.ndarray  # whether that p-value may be far smaller
    confounders: dict[int, list[int]]  # the columns that reproduce most of a direct link
    options: dict[int, list[int]]  # a question's columns, by the link that stands for them
    originals: dict[int, int]  # of the copies, as columns of the neighbourhood

    @classmethod
    def all_direct(cls, links: Links) -> "Verdicts":
        count = len(links)
        return cls(
            ends=links.ends,
            options={},
            originals={},
            kinds=np.full(count, DIRECT),
            is_shown=np.ones(count, bool),
            is_firm=np.ones(count, bool),
            controls=[[] for _ in range(count)],
            share_explained=np.zeros(count),
            coverage=np.ones(count),
            excess_left=links.information.excess.copy(),
            pvalue=np.full(count, np.nan),
            at_floor=np.zeros(count, bool),
            confounders={},
        )

    def fold(self, question: Question, excess: np.ndarray) -> None:
        """Show only the strongest link among a question's options, in place of all those links."""
        # If the input has the column that the dummies were made from, all these links are already
        # hidden as repeats.
        is_news = self.is_shown[question.links].any()
        self.kinds[question.links], self.is_shown[question.links] = COPY, False
        place = {column: place for place, column in enumerate(question.columns)}
        ends = np.sort(np.vectorize(place.get)(self.ends[question.links]))
        best = np.lexsort((*ends.T[::-1], -excess[question.links].round(9)))[0]
        link = question.links[best]
        self.is_shown[link], self.options[link], self.controls[link] = is_news, question.columns, []

    def note(self, link: int, verdict: Verdict, columns: np.ndarray) -> None:
        """Record a verdict of the search. `columns` maps the search's numbers to the screen's."""
        if verdict.confounder[0] >= _SHARE_OF_A_CONFOUNDER:
            self.confounders[link] = [int(columns[verdict.confounder[1]])]
        if verdict.trial is None or verdict.evidence is None:
            return
        self.kinds[link] = EXPLAINED if verdict.is_explained else DIRECT
        self.is_firm[link] = verdict.is_explained or verdict.evidence.is_confirmed
        self.controls[link] = columns[list(verdict.trial.controls)].tolist()
        self.share_explained[link] = min(verdict.trial.share, 1)
        self.coverage[link] = verdict.trial.coverage
        self.excess_left[link] = min(verdict.evidence.excess_left, self.excess_left[link])
        self.pvalue[link], self.at_floor[link] = verdict.evidence.pvalue, verdict.evidence.at_floor
        # One of the controls may do, and then gives thicker strata than all of them.
        has_one = self.confounders.get(link, [None])[0] in self.controls[link]
        if verdict.trial.share >= _SHARE_OF_A_CONFOUNDER and not has_one:
            self.confounders[link] = self.controls[link]


def judge(
    screened: Screened,
    nearby: Neighbourhood,
    links: Links,
    scales: dict[int, Scale],
    questions: list[Question],
    most_controls: int,
    named: list[Any] | None,
) -> Verdicts:
    """Give each link its verdict. If `named` is not None, only those columns may explain a link."""
    verdicts = Verdicts.all_direct(links)
    if not len(links):
        return verdicts
    variables, ends = nearby.variables, nearby.ends
    copies = Copies.among(nearby.links, variables)
    verdicts.originals = {copy: seniors[0] for copy, seniors in copies.originals.items()}
    is_copy = copies.is_copy(nearby.links.ends)
    for question in questions:
        is_copy[question.links] = True
    verdicts.kinds[is_copy[: len(links)]] = COPY
    if named is None:
        # A column that says who was asked must not be a control. It would take over the links of
        # the column that decided who was asked.
        shared = shared_labels(screened.dataset, nearby.columns[nearby.links.ends])
        says_who_was_asked = {int(nearby.places[end]) for one in shared for end in one.ends}
        may_control = ~np.isin(np.arange(len(variables)), list(says_who_was_asked))
        copies = copies.without_originals(says_who_was_asked)
    else:
        may_control = np.array([variable.name in named for variable in variables])
    search = None
    if most_controls and len(links) > 1:
        settings, excess = screened.ranked.settings, links.information.excess
        own_scales = [scales[column] for column in nearby.columns.tolist()]
        examiner = Examiner(
            nearby.dataset, np.sort(ends), excess, own_scales, settings, screened.execution
        )
        search = Search(examiner, nearby.shared(is_copy), may_control)
        _give_to_coarser_columns(search, copies)
        verdicts.kinds[list(search.verdicts)] = EXPLAINED
    _mark_repeats(verdicts, nearby, copies, may_control, search)
    if search:
        graph = DirectLinks(ends[verdicts.kinds != EXPLAINED], nearby.screened)
        search.run(np.flatnonzero(verdicts.kinds == DIRECT), graph, most_controls)
        for link, verdict in search.verdicts.items():
            verdicts.note(link, verdict, nearby.columns)
    for question in questions:
        verdicts.fold(question, links.information.excess)
    return verdicts


def _mark_repeats(
    verdicts: Verdicts,
    nearby: Neighbourhood,
    copies: Copies,
    may_control: np.ndarray,
    search: Search | None,
) -> None:
    """A link that only repeats through a copy is explained by the original."""
    ends, rest = nearby.ends.tolist(), np.flatnonzero(verdicts.kinds != EXPLAINED)
    listed, repeats = set(map(frozenset, ends)), copies.repeated(taken(nearby.links, rest))
    originals = {int(rest[place]): original for place, original in repeats.items()}
    with_original = {
        link: {frozenset((end, original)) for end in ends[link]}
        for link, original in originals.items()
    }
    if search:
        # The few rows in which a copy differs may be what the link is about.
        doubted = [link for link in originals if not copies.inexact.isdisjoint(with_original[link])]
        for link in search.confirmed_within(doubted, [originals[link] for link in doubted]):
            del originals[link]
    for link, original in originals.items():
        # Hide a repeated link only if the result lists the pair of copy and original.
        is_hidden = any(pair in copies.pairs for pair in with_original[link] & listed)
        verdicts.is_shown[link] = not is_hidden
        if may_control[original] or is_hidden:
            verdicts.kinds[link] = EXPLAINED
            verdicts.controls[link] = [int(nearby.columns[original])]
            verdicts.share_explained[link], verdicts.excess_left[link] = 1, 0


def _give_to_coarser_columns(search: Search, copies: Copies) -> None:
    """Explain a column's link by a coarser copy of the column, if the finer levels add nothing."""
    ends = search.examiner.ends.tolist()
    listed, links, columns = set(map(frozenset, ends)), [], []
    for link, (x, y) in enumerate(ends if copies.coarser else []):
        for fine, other in ((x, y), (y, x)):
            for coarse in copies.coarser.get(fine, []):
                pairs = {frozenset((coarse, other)), frozenset((x, y))}
                if (
                    search.may_control[coarse]
                    and pairs <= listed
                    and pairs.isdisjoint(copies.pairs)
                ):
                    links.append(link)
                    columns.append(coarse)
    for trial, evidence in search.try_within(links, columns):
        search.verdicts.setdefault(
            trial.link, Verdict(is_explained=True, trial=trial, evidence=evidence)
        )
