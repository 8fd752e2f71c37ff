"""The leading pairs of a screen, as a table for a person at a terminal."""

import shutil
from collections.abc import Iterator, Sequence

import numpy as np

from ctgpu._display.pair_report import number_text
from ctgpu._display.result_columns import notes
from ctgpu._jobs.screen import RankedPairs
from ctgpu._support.records import taken
from ctgpu._support.text import aligned, shorten_apart, some_names
from ctgpu._tables.yes_no import is_plain_yes

from .._columns.sources import Source
from .._explaining.copies import Copies, Question, exclusive_pairs, questions_among
from .._explaining.stems import shortened
from .._screening.run import Screened

_PAIRS_LOOKED_AT = 5000
LEAST_NAME_WIDTH, _COPIES_NAMED, _QUESTIONS_NAMED = 12, 3, 10
_GROUP_WIDTH = 20


def of_screen(screened: Screened, source: Source, top: int) -> str:
    """List the strongest pairs, apart from those that are linked by construction or repeat."""
    dataset, ranked = screened.dataset, screened.ranked
    is_found = ranked.is_significant
    significant, others = np.flatnonzero(is_found), np.flatnonzero(~is_found)[:top]
    pairs = np.append(significant, others)
    links = dataset.links(ranked.ends[pairs])
    # A group's pair is not marked down for the rows of other groups.
    observations = links.n if screened.groups else dataset.observations
    strength = links.strengths(observations, bool(screened.selection.targets))
    by_strength = np.argsort(-strength[: len(significant)], kind="stable")
    significant_links = taken(links, np.arange(len(significant)))
    copies = Copies.among(significant_links, dataset.variables)
    is_news = ~copies.is_copy(links.ends)
    is_news[list(copies.repeated(significant_links))] = False
    # Looking at every table of a wide screen would take longer than the screen.
    looked_at = links.ends[by_strength[:_PAIRS_LOOKED_AT]]
    questions = questions_among(dataset, looked_at, exclusive_pairs(dataset, looked_at))
    repeats = int(np.count_nonzero(~is_news)) - len(copies.pairs)
    for question in questions:
        is_news[np.isin(links.ends, question.columns).all(axis=1)] = False
    if screened.groups or not is_news.any():
        is_news[:], questions = True, []
    order = np.append(by_strength, len(significant) + np.arange(len(others)))
    shown = order[is_news[order]][:top]
    titles = list(map(source.title, dataset.names))
    groups = screened.groups_of(ranked.ends[pairs[shown]]).tolist()
    figures = [["strength", "n", *(f"{test} " for test in ranked.settings.tests)]]
    for link, pvalues in zip(shown, _marked_pvalues(ranked, pairs[shown]), strict=True):
        figures.append([f"{strength[link]:.3f}", f"{links.n[link]:,}", *pvalues])
    if screened.effects:
        for line, cells in zip(figures, _effects(screened, pairs[shown]), strict=True):
            line[2:2] = cells
    if screened.groups:
        labels = shorten_apart([screened.groups.labels[group] for group in groups], _GROUP_WIDTH)
        figures = [[label, *line] for label, line in zip(["group", *labels], figures, strict=True)]
    lines = [_with_names(links.ends[shown], titles, figures), ""]
    folded = int(np.count_nonzero(~is_news))
    if folded and copies.pairs:
        lines.append(_copies_line(copies, titles, repeats))
    lines += _question_lines(questions, titles)
    lines += _legend(figures, is_approximate=ranked.settings.by_design)
    if screened.selection.is_directed:
        lines += _directions(screened, links.ends[shown], titles)
    if len(shown) < (total := len(ranked.ends) - folded):
        lines.append(f"These are the top {len(shown):,} of {total:,} pairs; see --top and -o.")
    return "\n".join(lines)


def _effects(screened: Screened, pairs: np.ndarray) -> list[list[str]]:
    columns = (screened.effects[name][pairs] for name in ("rank_correlation", "odds_ratio"))
    lines = [[number_text(one, ".3g") for one in both] for both in zip(*columns, strict=True)]
    return [["rank corr.", "odds ratio"], *lines]


def _directions(screened: Screened, ends: np.ndarray, titles: Sequence[str]) -> Iterator[str]:
    if (side := screened.ranked.settings.alternative) != "two-sided":
        yield f"The p-values are one-sided ({side})."
    variables = screened.dataset.variables
    later = dict.fromkeys(
        f"{titles[column]} = {variables[column].labels[1]}"
        for column in ends.ravel().tolist()
        if len(variables[column].labels) == 2 and not is_plain_yes(str(variables[column].labels[1]))
    )
    if later:
        yield f"Like yes, these count as the later level: {some_names(list(later))}"


def _marked_pvalues(ranked: RankedPairs, pairs: np.ndarray) -> list[list[str]]:
    """Return the adjusted p-values [pair, test] with the marks of the legend."""
    results, adjusted = taken(ranked.results, pairs), ranked.adjusted[pairs]
    is_bound = results.pvalues.at_floor | np.isinf(results.pvalues.stderr)
    has_note = notes(results, ranked.settings).codes.reshape(adjusted.shape) > 0
    marks = np.select([adjusted <= ranked.settings.level, has_note], ["*", "?"], " ")

    def marked(pvalue: float, is_bound: bool, mark: str) -> str:
        return "– " if np.isnan(pvalue) else f"{'≤' if is_bound else ''}{pvalue:.2g}{mark}"

    return [list(map(marked, *row)) for row in zip(adjusted, is_bound, marks, strict=True)]


def _question_lines(questions: list[Question], titles: Sequence[str]) -> Iterator[str]:
    for question in questions[:_QUESTIONS_NAMED]:
        yield f"Options of one question: {some_names([titles[one] for one in question.columns])}"
    if (more := len(questions) - _QUESTIONS_NAMED) > 0:
        yield f"{more:,} more question(s) have such options"


def _legend(figures: list[list[str]], *, is_approximate: bool) -> Iterator[str]:
    yield "Strength runs from 0 to 1. Under each test is its adjusted p-value."
    floor = "≤: an upper limit, so the p-value may be far smaller."
    yield f"*: significant. {'All are approximate.' if is_approximate else floor}"
    if any("?" in cell for row in figures for cell in row):
        yield "?: the test could see little or nothing; see the note column with -o."


def _with_names(ends: np.ndarray, titles: Sequence[str], figures: list[list[str]]) -> str:
    room = shutil.get_terminal_size().columns - max(map(len, aligned(figures).split("\n")))
    short = shortened(ends.flat, titles, max(room // 2 - 2, LEAST_NAME_WIDTH))
    names = [["x", "y"], *([short[x], short[y]] for x, y in ends.tolist())]
    return aligned([[*pair, *rest] for pair, rest in zip(names, figures, strict=True)], 2)


def _copies_line(copies: Copies, titles: Sequence[str], repeats: int) -> str:
    ends = np.array([[copy, sum(pair) - copy] for pair, copy in copies.pairs.items()])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    short = shortened(ends[:_COPIES_NAMED].flat, titles, 30)
    named = ", ".join(f"{short[copy]} of {short[of]}" for copy, of in ends[:_COPIES_NAMED].tolist())
    more = f" and {len(ends) - _COPIES_NAMED:,} more" if len(ends) > _COPIES_NAMED else ""
    return f"Copies: {named}{more}" + (f"; {repeats:,} pair(s) repeat through them" * bool(repeats))


def caveat(is_approximate: bool) -> str:
    return "; a survey's p-values are approximate" if is_approximate else ""
