"""A whole `explain`, from a source to its findings."""

from dataclasses import replace

import numpy as np

from ctgpu._datasets.links import Links
from ctgpu._support.messages import warn

from .._advice.left_out import advice_on_left_out
from .._columns.sources import Source
from .._screening.request import record_of_data
from .._screening.run import Screened, run_screen
from .copies import Copies
from .explain_request import TESTS, ExplainRequest
from .findings import COPY, DIRECT, EXPLAINED, Explanation, Overview
from .neighbourhood import Neighbourhood, places_by_name
from .pair_tables import summarise
from .scales import Scale
from .search import Controlled
from .sensitivity import sensitivity


def run_explain(source: Source, request: ExplainRequest) -> Explanation:
    """Do what `explain` does.

    1. Screen with both tests.
    2. Mark the copies, and the links that only repeat through one.
    3. Look for the controls that explain each of the others.
    4. Rank the links, and put each in words.
    """
    most_controls = request.most_controls()
    screened = run_screen(source, request.screen(), needs_rows=True)
    dataset, ranked, targeted = (
        screened.choice.dataset,
        screened.ranked,
        request.data.target is not None,
    )
    if most_controls and not dataset.takes_controls:
        most_controls = 0
        warn(
            "with a survey, explain does not control for other columns, so a direct link is just "
            "one that is no copy; its p-values are approximate"
        )
    links = dataset.links(ranked.ends)
    # Features are not paired with each other, so their copies are still to be found.
    needs_others = most_controls > 0 or screened.choice.pairing.listed is not None
    nearby = Neighbourhood(dataset, links) if len(links) > 1 and needs_others else None
    kinds, controlled, is_shown = _examine(screened, links, nearby, most_controls)
    strength = links.strengths(dataset.observations, targeted)
    strength_left = links.strengths(dataset.observations, targeted, controlled.excess_left)
    by_name = places_by_name(dataset.names)
    ranking = np.where(kinds == DIRECT, strength_left, strength)
    order = np.lexsort((*np.sort(by_name[links.ends]).T[::-1], -strength, -ranking, kinds))
    order = order[is_shown[order]]
    ends, controls = links.ends[order], [list(controlled.controls[link]) for link in order]
    summaries, tables = summarise(dataset, ends, targeted)
    if nearby and most_controls and not dataset.given:
        direct = np.flatnonzero(kinds[order] == DIRECT)
        for place, clause in nearby.reversals(ends, summaries, direct).items():
            summaries[place] = summaries[place]._replace(text=summaries[place].text + clause)
    shown = {*ends[: len(tables)].ravel().tolist()}.union(*controls[: len(tables)])
    variables, profiles = dataset.variables, screened.choice.profiles
    return Explanation(
        overview=_overview(source, screened, request, most_controls),
        ends=ends,
        n=links.n[order],
        kinds=kinds[order],
        strength=strength[order],
        controls=controls,
        strength_left=strength_left[order],
        pvalues=(len(TESTS) * ranked.adjusted[order]).clip(max=1),
        at_floor=ranked.results.pvalues.at_floor[order],
        pvalue_controlled=controlled.pvalue[order],
        summaries=summaries,
        tables=tables,
        scales={one: Scale.of(variables[one], profiles[variables[one].name]) for one in shown},
    )


def _overview(
    source: Source, screened: Screened, request: ExplainRequest, most_controls: int
) -> Overview:
    choice, ranked, settings = screened.choice, screened.ranked, screened.ranked.settings
    dataset, tested = choice.dataset, max(ranked.totals.tested)
    record = {"adjust": settings.adjust, "alpha": settings.alpha, "seed": settings.seed}
    record |= record_of_data(request.data, screened.selection) | {"controls": most_controls}
    return Overview(
        names=dataset.names,
        titles=[variable.title for variable in dataset.variables],
        observations=dataset.observations,
        targets=list(map(source.title, screened.selection.targets)),
        given=[variable.title for variable in dataset.given],
        left_out=[
            (source.title(name), usage) for name, usage in choice.usages.items() if not usage.used
        ],
        left_out_advice=list(advice_on_left_out(choice.usages)),
        totals=ranked.totals,
        significant=len(ranked.ends),
        is_approximate=dataset.is_approximate,
        record=record,
        sensitivity=None
        if len(ranked.ends)
        else sensitivity(dataset, choice.pairing, settings, tested),
    )


def _examine(
    screened: Screened, links: Links, nearby: Neighbourhood | None, most_controls: int
) -> tuple[np.ndarray, Controlled, np.ndarray]:
    """Return each link's kind and verdict, and whether it is news beside the others."""
    names, controlled = (
        screened.choice.dataset.names,
        Controlled.unexamined(links.information.excess),
    )
    among_links = Copies.among(links, names)
    is_partial = screened.choice.pairing.listed is not None
    copies = Copies.among(nearby.links, names) if nearby and is_partial else among_links
    is_copy, is_shown = among_links.is_copy(links.ends), np.ones(len(links), bool)
    listed = set(map(frozenset, links.ends.tolist()))
    for link, original in copies.repeated(links.ends).items():
        controlled.is_explained[link], controlled.controls[link] = True, (original,)
        controlled.excess_left[link] = 0
        # Hide a repeated link only if the result lists the pair of copy and original.
        is_shown[link] = not any(
            frozenset((end, original)) in listed and frozenset((end, original)) in copies.pairs
            for end in links.ends[link].tolist()
        )
    if nearby and most_controls:
        open_links = np.flatnonzero(~controlled.is_explained & ~is_copy)
        settings = replace(screened.ranked.settings, tests_share_alpha=False, keep_all=True)
        nearby.search(copies, settings, screened.execution).run(
            controlled, open_links, most_controls
        )
        for link in open_links.tolist():
            controlled.controls[link] = tuple(
                nearby.columns[list(controlled.controls[link])].tolist()
            )
    kinds = np.select([is_copy, controlled.is_explained], [COPY, EXPLAINED], DIRECT)
    return kinds, controlled, is_shown
