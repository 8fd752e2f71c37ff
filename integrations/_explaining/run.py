"""A whole `explain`, from a source to its findings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._jobs.screen import is_fourfold
from ctgpu._statistics.information import Links
from ctgpu._support.checks import check_integer
from ctgpu._support.messages import Argument, Message, subject
from ctgpu._support.text import some_names

from .._advice import advice_on_left_out
from .._columns.plan import Plan
from .._columns.scales import Scale, scales_of
from .._columns.selection import DataRequest
from .._columns.sources import Source
from .._screening.request import ScreenRequest, record_of_data
from .._screening.run import Screened, run_screen
from .communities import ALONE
from .copies import SHARED, exclusive_pairs, questions_among
from .findings import COPY, DIRECT, EXPLAINED, Explanation, Overview
from .neighbourhood import Neighbourhood, places_by_name
from .pair_tables import Confounders, summarise, with_confounders
from .sensitivity import sensitivity
from .sentences import Summary, is_question
from .themes import Themes, find_themes
from .verdicts import Verdicts, judge

_NAMED_AT_ONCE = 2
_NEARLY_ALL_ROWS, _MOSTLY = 0.8, 0.6
# A feature that keeps this share of its strength after control is no stand-in for others.
_OWN_SHARE = 0.5


def run_explain(
    source: Source, request: ScreenRequest, controls: int | Iterable[Any]
) -> Explanation:
    """Do what `explain` does.

    1. Screen with two tests for each pair.
    2. Mark the copies, and the links that only repeat through one.
    3. Look for the controls that explain each of the others.
    4. Find the themes.
    5. Rank the links, and put each in words.
    """
    most_controls, named = _checked_controls(controls)
    _check_named_controls(named, source.names, "the input lacks")
    screened = run_screen(source, request)
    plan, dataset, ranked = screened.plan, screened.dataset, screened.ranked
    assert plan is not None
    _check_named_controls(named, dataset.names, "are in no pair of this screen")
    links, targeted = dataset.links(ranked.ends), request.data.target is not None
    scales = screened.scales or scales_of(plan, dataset, np.unique(links.ends))
    is_exclusive = exclusive_pairs(dataset, links.ends)
    questions = questions_among(dataset, links.ends, is_exclusive)
    nearby = Neighbourhood(dataset, links, screened.pairing.listed)
    verdicts = judge(screened, nearby, links, scales, questions, most_controls, named)
    strength = links.strengths(dataset.observations, targeted)
    information = links.information
    determines_target = information.mutual >= SHARED * information.row_entropy
    is_leak = targeted & determines_target & (verdicts.kinds == COPY)
    left = links.strengths(dataset.observations, targeted, verdicts.excess_left)
    if targeted:
        was_searched = most_controls > 0 and named is None
        adds_much = was_searched & verdicts.is_firm & (left >= _OWN_SHARE * strength)
        themes = _themes_of_features(nearby, verdicts, scales, adds_much)
    else:
        themes = _themes(nearby, verdicts, scales, strength, is_exclusive)
    order, is_news = _ranking(
        links, dataset.names, verdicts, (strength, left), is_leak, themes, targeted
    )
    ends = links.ends[order]
    summaries, tables = summarise(dataset, ends, scales, targeted)
    confounders = {
        place: _confounders(verdicts, link, plan, dataset)
        for place, link in enumerate(order.tolist())
        if link in verdicts.confounders and verdicts.kinds[link] == DIRECT
    }
    summaries = with_confounders(dataset, ends, confounders, summaries)
    return Explanation(
        overview=_overview(screened, plan, request.data, named or most_controls),
        ends=ends,
        n=links.n[order],
        kinds=verdicts.kinds[order],
        strength=strength[order],
        controls=[verdicts.controls[link] for link in order],
        strength_left=left[order],
        pvalues=(len(ranked.settings.tests) * ranked.adjusted[order]).clip(max=1),
        at_floor=ranked.results.pvalues.at_floor[order],
        tests=_tests(screened, order),
        pvalue_controlled=verdicts.pvalue[order],
        controlled_at_floor=verdicts.at_floor[order],
        share_explained=verdicts.share_explained[order],
        is_firm=verdicts.is_firm[order],
        summaries=[
            _with_verdict(said, verdicts, link, dataset, is_leak[link])
            for said, link in zip(summaries, order, strict=True)
        ],
        tables=tables,
        scales=scales,
        themes=themes,
        is_news=is_news,
    )


def _themes(
    nearby: Neighbourhood,
    verdicts: Verdicts,
    scales: dict[int, Scale],
    strength: np.ndarray,
    is_exclusive: np.ndarray,
) -> Themes:
    # Links that hold by construction say nothing of what belongs together.
    counts = (verdicts.kinds != COPY) & ~is_exclusive
    matrix = nearby.strengths(nearby.ends, strength * counts) + nearby.unscreened_strengths()
    reproduced = nearby.ends[verdicts.share_explained >= _MOSTLY]
    explained = nearby.ends[verdicts.kinds == EXPLAINED]
    return find_themes(nearby, matrix, _originals(nearby, verdicts), scales, reproduced, explained)


def _themes_of_features(
    nearby: Neighbourhood, verdicts: Verdicts, scales: dict[int, Scale], adds_much: np.ndarray
) -> Themes:
    """`adds_much` [link] marks what a feature says of a target that the others do not."""
    # A copy of a target, such as a leak, is no feature like the others.
    is_own = (verdicts.kinds == COPY) | ((verdicts.kinds == DIRECT) & adds_much)
    apart, originals = (
        np.union1d(nearby.ends[:, 0], nearby.ends[is_own]),
        _originals(nearby, verdicts),
    )
    originals = np.where(np.isin(originals, apart), np.arange(len(originals)), originals)
    originals[apart], no_links = apart, nearby.ends[:0]
    return find_themes(nearby, nearby.rough_strengths(apart), originals, scales, no_links, no_links)


def _originals(nearby: Neighbourhood, verdicts: Verdicts) -> np.ndarray:
    originals = np.arange(len(nearby.columns))
    originals[list(verdicts.originals)] = list(verdicts.originals.values())
    return originals


def _ranking(
    links: Links,
    names: list[Any],
    verdicts: Verdicts,
    strengths: tuple[np.ndarray, np.ndarray],
    is_leak: np.ndarray,
    themes: Themes,
    targeted: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shown links in order, and mark those that first join two themes or columns."""
    strength, left = strengths
    # Little is left of an explained link, or of a target's feature beside the rest of its theme.
    weight = np.where((verdicts.kinds == DIRECT) & (not targeted), left, strength)
    by_name = np.sort(places_by_name(names)[links.ends]).T[::-1]
    # The rest of its theme may leave a feature in doubt, but not the theme as a whole.
    is_firm = verdicts.is_firm | (targeted & (themes.of_columns[links.ends[:, 1]] != ALONE))
    standing = links.rest_on_few_rows(), ~is_firm, verdicts.kinds, ~is_leak
    order = np.lexsort((*by_name, -strength, -weight, *standing))
    order = order[verdicts.is_shown[order]]
    is_news = themes.are_news(links.ends[order]) | is_leak[order]
    # A theme takes a single place among a target's features, whatever their kinds of link.
    by_news = np.lexsort((~is_news, *(key[order] for key in standing if not targeted)))
    return order[by_news], is_news[by_news]


def _checked_controls(controls: int | Iterable[Any]) -> tuple[int, list[Any] | None]:
    """Return the most controls at once, and the only columns that may be controls, if named."""
    if not isinstance(controls, Iterable):
        return check_integer("controls", controls, 0), None
    named = [controls] if isinstance(controls, str) else list(controls)
    return _NAMED_AT_ONCE if named else 0, named


def _check_named_controls(named: list[Any] | None, known: Any, problem: str) -> None:
    if unknown := [name for name in named or [] if name not in known]:
        fix = Message("leave them out, or see to ", Argument("columns"), " and ", Argument("bins"))
        raise ValueError(
            Message(
                subject("controls"), f" names columns that {problem}: {some_names(unknown)}; ", fix
            )
        )


def _tests(screened: Screened, order: np.ndarray) -> list[tuple[str, ...]]:
    """The tests that each finding got."""
    ranked, tests = screened.ranked, screened.ranked.settings.tests
    if screened.choice is None:
        return [
            tests[-1:] if is_alone else tests for is_alone in is_fourfold(ranked.results)[order]
        ]
    first_tests = screened.choice.first_tests[screened.pairing.numbers(ranked.ends[order])]
    return [(first, tests[-1]) if first else tests[-1:] for first in first_tests]


def _confounders(verdicts: Verdicts, link: int, plan: Plan, dataset: Dataset) -> Confounders:
    columns = verdicts.confounders[link]
    are_binned = any(plan.columns[dataset.names[one]].bins for one in columns)
    return Confounders(columns, set(columns) <= set(verdicts.controls[link]), are_binned)


def _with_verdict(
    said: Summary, verdicts: Verdicts, link: int, dataset: Dataset, is_leak: bool
) -> Summary:
    if options := verdicts.options.get(link):
        names = some_names([dataset.variables[column].title for column in options], width=200)
        text = f"{names} are options of one question, as no row has two of them"
        return Summary(text, said.x_is_outcome, rank_correlation=said.rank_correlation)
    if is_leak:
        return said.with_remark("; ", "a possible leak, as it determines the target")
    titles = [dataset.variables[column].title for column in verdicts.controls[link]]
    controls = " and ".join(f"“{title}”" if is_question(title) else title for title in titles)
    if verdicts.kinds[link] == EXPLAINED:
        verb = "accounts" if len(titles) == 1 else "account"
        remark = f"{controls} {verb} for {verdicts.share_explained[link]:.0%} of it"
        if (coverage := verdicts.coverage[link]) < _NEARLY_ALL_ROWS:
            remark += f", in the {coverage:.0%} of rows where that can be checked"
        return said.with_remark("; ", remark)
    if not verdicts.is_firm[link]:
        doubt = f"not firm, as the data can neither confirm nor explain it within {controls}"
        return said.with_remark("; ", doubt)
    return said


def _overview(
    screened: Screened, plan: Plan, data: DataRequest, controls: int | list[Any]
) -> Overview:
    dataset, ranked, settings = screened.dataset, screened.ranked, screened.ranked.settings
    source, tested = screened.source, max(ranked.totals.tested)
    record = {"adjust": settings.adjust, "alpha": settings.alpha, "seed": settings.seed}
    record |= record_of_data(data, plan.selection) | {"controls": controls}
    return Overview(
        names=dataset.names,
        titles=[variable.title for variable in dataset.variables],
        observations=dataset.observations,
        targets=list(map(source.title, plan.selection.targets)),
        given=[variable.title for variable in dataset.given],
        left_out=[(source.title(name), usage) for name, usage in plan.left_out.items()],
        left_out_advice=list(advice_on_left_out(plan)),
        tests=(screened.choice or settings).tests,
        totals=ranked.totals,
        significant=len(ranked.ends),
        is_approximate=settings.by_design,
        record=record,
        sensitivity=None
        if len(ranked.ends)
        else sensitivity(dataset, plan.pairing, settings, tested),
    )
