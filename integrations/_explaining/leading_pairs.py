"""The strongest pairs of a screen, for display. Pairs that repeat through a copy are left out."""

from dataclasses import dataclass

import numpy as np

from ctgpu._display.result_columns import notes
from ctgpu._support.records import taken

from .._screening.run import Screened
from .copies import Copies
from .question_options import questions_among

_PAIRS_LOOKED_AT = 5000


@dataclass(frozen=True)
class LeadingPairs:
    """Arrays are [pair] or [pair, test]. Significant pairs come first."""

    tests: tuple[str, ...]
    ends: np.ndarray
    strength: np.ndarray
    n: np.ndarray
    adjusted: np.ndarray
    is_significant: np.ndarray
    is_bound: np.ndarray  # whether the p-value may be far smaller
    has_note: np.ndarray
    copies: Copies
    repeats: int  # the pairs that repeat through a copy
    questions: list[list[int]]  # each with the columns of its options
    folded: int  # the pairs of all those kinds, which are not shown
    total: int  # the other pairs of the result
    is_approximate: bool


def leading_pairs(screened: Screened, top: int) -> LeadingPairs:
    dataset, ranked = screened.choice.dataset, screened.ranked
    is_found = ranked.is_significant
    significant, others = np.flatnonzero(is_found), np.flatnonzero(~is_found)[:top]
    pairs = np.append(significant, others)
    links = dataset.links(ranked.ends[pairs])
    strength = links.strengths(dataset.observations, bool(screened.selection.targets))
    by_strength = np.argsort(-strength[: len(significant)], kind="stable")
    significant_links = links.take(np.arange(len(significant)))
    copies = Copies.among(significant_links, dataset.variables)
    is_news = ~copies.is_copy(links.ends)
    is_news[list(copies.repeated(significant_links))] = False
    # Looking at every table of a wide screen would take longer than the screen.
    questions = questions_among(dataset, links.ends[by_strength[:_PAIRS_LOOKED_AT]])
    repeats = int(np.count_nonzero(~is_news)) - len(copies.pairs)
    for question in questions:
        is_news[np.isin(links.ends, question.columns).all(axis=1)] = False
    if not is_news.any():
        is_news[:], questions = True, []
    order = np.append(by_strength, len(significant) + np.arange(len(others)))
    shown = order[is_news[order]][:top]
    results, adjusted = taken(ranked.results, pairs[shown]), ranked.adjusted[pairs[shown]]
    folded = int(np.count_nonzero(~is_news))
    return LeadingPairs(
        tests=ranked.settings.tests,
        ends=links.ends[shown],
        strength=strength[shown],
        n=links.n[shown],
        adjusted=adjusted,
        is_significant=adjusted <= ranked.settings.level,
        is_bound=results.pvalues.at_floor | np.isinf(results.pvalues.stderr),
        has_note=notes(results, ranked.settings).codes.reshape(adjusted.shape) > 0,
        copies=copies,
        repeats=repeats,
        questions=[question.columns for question in questions],
        folded=folded,
        total=len(ranked.ends) - folded,
        is_approximate=screened.ranked.settings.by_design,
    )
