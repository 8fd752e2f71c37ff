"""A whole `explain`, from a source to its findings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ctgpu._display.frames import as_pandas, as_polars
from ctgpu._support.checks import check_fraction, check_integer
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn

from .._columns.sources import Source
from .._screening.run import Screened, run_screen
from .copies import Copies
from ctgpu._datasets.links import Links
from .neighbourhood import Neighbourhood, places_by_name
from .pair_tables import summaries
from .search import Controlled
from .sentences import Summary

TESTS = ("usp", "chi2")
KINDS = ("direct", "explained", "copy")
_DIRECT, _EXPLAINED, _COPY = range(3)
_HOW_TO_SCREEN = {
    "tests": TESTS,
    "fixed": "both",
    "method": "auto",
    "n_resamples": "auto",
    "resolution": None,
    "keep": "significant",
    "share_draws": True,
}


@dataclass(frozen=True)
class Explanation:
    """Arrays are [finding], the most telling first."""

    screened: Screened
    numbers: np.ndarray  # of the pairs
    ends: np.ndarray  # [finding, 2]
    n: np.ndarray
    kinds: np.ndarray  # places in `KINDS`
    strength: np.ndarray
    controls: list[list[int]]
    strength_left: np.ndarray
    pvalues: np.ndarray  # [finding, test]: adjusted for the pairs, and for there being two tests
    at_floor: np.ndarray  # [finding, test]
    pvalue_controlled: np.ndarray
    summaries: list[Summary]
    record: dict[str, Any]  # the arguments that decide the result

    def frame(self, is_pandas: bool) -> Any:
        names = self.screened.data.names
        names = names if is_pandas else list(map(str, names))
        columns = {
            "x": Labelled(self.ends[:, 0], names),
            "y": Labelled(self.ends[:, 1], names),
            "n": self.n,
            "link": Labelled(self.kinds, KINDS),
            "strength": self.strength,
            "strength_left": self.strength_left,
            "pvalue_adjusted": np.fmin.reduce(self.pvalues, axis=1),
            "pvalue_controlled": self.pvalue_controlled,
            "summary": Labelled(np.arange(len(self.n)), [one.text for one in self.summaries]),
        }
        controls = [[names[column] for column in own] for own in self.controls]
        place = list(columns).index("strength_left")
        if not is_pandas:
            lists = pl.Series("controls", controls, pl.List(pl.String))
            return as_polars(columns.items()).insert_column(place, lists)
        frame = as_pandas(columns.items())
        frame.insert(place, "controls", np.fromiter(controls, object, len(controls)))
        return frame


def run_explain(source: Source, arguments: Mapping[str, Any]) -> Explanation:
    """Do what `explain` does with these arguments, which the command line gives too.

    1. Screen with both tests, each at half of alpha.
    2. Mark the copies, and the links that only repeat through one.
    3. Look for the controls that explain each of the others.
    4. Rank the links, and put each in words.
    """
    if isinstance(arguments["controls"], str | list | tuple):
        raise ValueError("controls must be a number; to control for named columns, use given=")
    most_controls = check_integer("controls", arguments["controls"], 0)
    alpha = check_fraction("alpha", arguments["alpha"])
    halved = {**arguments, **_HOW_TO_SCREEN, "alpha": alpha / len(TESTS)}
    screened = run_screen(source, halved, needs_rows=True)
    if screened.sample is not None and most_controls:
        most_controls = 0
        warn(
            "with a survey, explain does not control for other columns, so a direct link is just "
            "one that is no copy; its p-values are approximate"
        )
    result, targeted = dict(screened.columns), arguments["target"] is not None
    links = Links.in_screen(screened, screened.significant)
    # Features are not paired with each other, so their copies are still to be found.
    needs_others = most_controls > 0 or screened.data.pairing.listed is not None
    nearby = Neighbourhood(screened, links) if len(links) > 1 and needs_others else None
    kinds, controlled, is_shown = _examine(screened, links, nearby, most_controls, alpha)
    strength = links.strengths(screened.observations, targeted)
    strength_left = links.strengths(screened.observations, targeted, controlled.excess_left)
    by_name = places_by_name(screened.data.names)
    ranking = np.where(kinds == _DIRECT, strength_left, strength)
    order = np.lexsort((*np.sort(by_name[links.ends]).T[::-1], -strength, -ranking, kinds))
    order = order[is_shown[order]]
    pvalues, at_floor = (
        np.reshape(result[name], (-1, len(TESTS)))[order]
        for name in ("pvalue_adjusted", "at_floor")
    )
    said = list(summaries(screened, screened.significant[order], source, targeted))
    if nearby and most_controls:
        for place in np.flatnonzero(kinds[order] == _DIRECT):
            if reversal := nearby.reversal(links.ends[order[place]], said[place]):
                clause = reversal.clause(source.title(screened.data.names[reversal.column]))
                said[place] = said[place]._replace(text=said[place].text + clause)
    chosen = {name: value for name, value in screened.record.items() if name not in _HOW_TO_SCREEN}
    return Explanation(
        screened=screened,
        numbers=screened.significant[order],
        ends=links.ends[order],
        n=links.n[order],
        kinds=kinds[order],
        strength=strength[order],
        controls=[list(controlled.controls[link]) for link in order],
        strength_left=strength_left[order],
        pvalues=(len(TESTS) * pvalues).clip(max=1),
        at_floor=at_floor,
        pvalue_controlled=controlled.pvalue[order],
        summaries=said,
        record=chosen | {"alpha": alpha, "controls": most_controls},
    )


def _examine(
    screened: Screened, links: Links, nearby: Neighbourhood | None, most_controls: int, alpha: float
) -> tuple[np.ndarray, Controlled, np.ndarray]:
    """Return each link's kind and verdict, and whether it is news beside the others."""
    names, controlled = screened.data.names, Controlled.unexamined(links.information.excess)
    among_links = Copies.among(links, names)
    is_partial = nearby is not None and screened.data.pairing.listed is not None
    copies = Copies.among(nearby.links, names) if nearby and is_partial else among_links
    is_copy, is_shown = among_links.is_copy(links.ends), np.ones(len(links), bool)
    listed = set(map(frozenset, links.ends.tolist()))
    for link, original in copies.repeated(links.ends).items():
        controlled.is_explained[link], controlled.controls[link] = True, (original,)
        controlled.excess_left[link] = 0
        # It goes unsaid only if the result shows whose copy it is.
        is_shown[link] = not any(
            frozenset((end, original)) in listed and frozenset((end, original)) in copies.pairs
            for end in links.ends[link].tolist()
        )
    if nearby and most_controls:
        open_links = np.flatnonzero(~controlled.is_explained & ~is_copy)
        nearby.search(copies, alpha).run(controlled, open_links, most_controls)
        for link in open_links.tolist():
            controlled.controls[link] = tuple(
                nearby.columns[list(controlled.controls[link])].tolist()
            )
    kinds = np.select([is_copy, controlled.is_explained], [_COPY, _EXPLAINED], _DIRECT)
    return kinds, controlled, is_shown
