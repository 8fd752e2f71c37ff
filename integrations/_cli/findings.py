"""The themes and leading findings of `explain`, for a person at a terminal."""

import shutil
import textwrap
from collections.abc import Sequence

import click
import numpy as np

from ctgpu._support.text import printable, shorten, shorten_apart

from .._explaining.communities import ALONE
from .._explaining.findings import KINDS, Explanation
from .._explaining.stems import short_titles, shortened
from .._explaining.themes import Theme
from .top_pairs import LEAST_NAME_WIDTH, caveat

_MEMBERS_NAMED, _MEMBER_WIDTH = 40, 44


def print_findings(explanation: Explanation, top: int, *, all_links: bool) -> None:
    """Print the themes, and then the first link between each two themes or lone columns."""
    titles, themes = explanation.overview.titles, explanation.themes
    width = shutil.get_terminal_size().columns

    def print_below(text: str) -> None:
        click.echo(textwrap.indent(textwrap.fill(printable(text), max(width - 6, 20)), " " * 5))

    def print_themes() -> None:
        clearest, short = explanation.clearest_in_themes(), short_titles(titles)
        for number, theme in enumerate(themes.listed[:top]):
            click.echo(f"Theme {number + 1}: {shorten(theme.name, max(width - 12, 20))}")
            print_below(_members(theme, short))
            if number in clearest:
                print_below(f"For example, {explanation.summaries[clearest[number]].gist}")
        if len(themes.listed) > top:
            click.echo(f"These are the top {top:,} of {len(themes.listed):,} themes.")

    if themes.listed and not explanation.overview.targets:
        print_themes()
        click.echo()
    listed = np.flatnonzero(explanation.is_news | all_links)
    room = max((width - 8) // 2 - 11 * bool(themes.listed), LEAST_NAME_WIDTH)
    short = shortened(explanation.ends[listed[:top]].flat, titles, room)
    for rank, place in enumerate(listed[:top].tolist(), 1):
        controls = " and ".join(titles[column] for column in explanation.controls[place])
        kind = KINDS[explanation.kinds[place]]
        facts = f"strength {explanation.strength[place]:.2f}"
        if kind == "explained":
            kind = f"explained by {controls}"
        elif controls:
            kind += "" if explanation.is_firm[place] else ", but not firm"
            facts += f", and {explanation.strength_left[place]:.2f} given {controls}"
        ends = (
            (short[one], themes.of_columns[one] + 1) for one in explanation.ends[place].tolist()
        )
        names = (f"{name} (theme {number})" if number else name for name, number in ends)
        click.echo(f"{rank:>3}. {' × '.join(names)}")
        print_below(f"{kind}; {facts}; n = {explanation.n[place]:,}")
        print_below(explanation.summaries[place].text)
        if (
            explanation.overview.targets
            and not all_links
            and (others := _rivals(explanation, place))
        ):
            print_below(f"Also in its theme: {others}")
    if len(listed) > top:
        click.echo(f"\nThese are the top {top:,} of {len(listed):,} pairs; see --top and -o.")
    if folded := len(explanation.ends) - len(listed):
        click.echo(
            f"\n{folded:,} more pair(s) lie within a theme or repeat a link; see --all-links."
        )


def _rivals(explanation: Explanation, place: int) -> str:
    """The other features of a finding's theme, in the order of their links to its target."""
    (target, feature), (x, y) = explanation.ends[place], explanation.ends.T
    themes, titles = explanation.themes.of_columns, explanation.overview.titles
    if themes[feature] == ALONE:
        return ""
    places = np.flatnonzero((x == target) & (themes[y] == themes[feature]) & (y != feature))
    names = shorten_apart([titles[column] for column in y[places[:_MEMBERS_NAMED]]], _MEMBER_WIDTH)
    return _listed(names, [KINDS[kind] for kind in explanation.kinds[places]])


def _listed(names: list[str], marks: list[str]) -> str:
    """There is a mark, which may be empty, also for each column that goes unnamed."""
    text = ", ".join(
        f"{name} ({mark})" if mark else name for name, mark in zip(names, marks, strict=False)
    )
    return text + f" and {len(marks) - len(names):,} more" * (len(marks) > len(names))


def _members(theme: Theme, titles: Sequence[str]) -> str:
    names = shorten_apart([titles[one] for one in theme.members[:_MEMBERS_NAMED]], _MEMBER_WIDTH)
    return _listed(names, list(map(theme.mark, theme.members)))


def findings_summary(explanation: Explanation) -> str:
    significant, totals = explanation.overview.significant, explanation.overview.totals
    kinds = [f"{count:,} {kind}" for kind, count in explanation.counts_by_kind.items() if count]
    if repeats := significant - len(explanation.kinds):
        kinds.append(f"{repeats:,} repeated through a copy or an option")
    record, tests = explanation.overview.record, " or ".join(explanation.overview.tests)
    count = (
        f"{significant:,} of {totals.pairs:,} pairs are significant "
        f"({tests}, adjust {record['adjust']}, alpha {record['alpha']:g})"
    )
    by_kind = f": {', '.join(kinds)}" if kinds else ""
    return count + by_kind + caveat(explanation.overview.is_approximate)
