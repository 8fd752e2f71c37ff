"""Themes as the page shows them, and the map whose nodes are themes and lone columns."""

import re
from typing import NamedTuple

import numpy as np

from ctgpu._support.text import shorten, shorten_apart, text_width

from .._explaining.communities import ALONE
from .._explaining.findings import DIRECT, Explanation
from .._explaining.stems import short_titles, shortened
from .link_map import DESKTOP, LONGEST_NAME, PHONE, LinkMap, lay_out, links_to_draw

_MOST_THEMES, _MOST_MEMBERS, _MEMBER_WIDTH, _NAME_WIDTH = 100, 100, 44, 90
_LINKS_FOR_ANY_SCREEN, _LONGEST_EXAMPLE = 4, 600
# A name may wrap after a space or a separator, and between the words of camelCase.
_BREAKS = re.compile(r"(?<=[\s_/-])|(?<=\D\.)|(?<=[a-z])(?=[A-Z])")
_LETTERS_IN_A_LINE, _SMALLEST_FONT = 20, 0.55


class ThemeView(NamedTuple):
    number: int  # from 1
    name: str
    size: int
    members: list[tuple[str, str]]  # each with its mark
    total: str | None
    clearest: int | None  # the place of its leading finding, if the page holds one
    example: str


def theme_views(explanation: Explanation, pairs_held: int) -> list[ThemeView]:
    titles, views = short_titles(explanation.overview.titles), []
    clearest = explanation.clearest_in_themes()
    for number, theme in enumerate(explanation.themes.listed[:_MOST_THEMES]):
        members = theme.members[:_MOST_MEMBERS]
        names = shorten_apart([titles[column] for column in members], _MEMBER_WIDTH)
        place = clearest.get(number, pairs_held)
        views.append(
            ThemeView(
                number + 1,
                shorten(theme.name, _NAME_WIDTH),
                len(theme.members),
                list(zip(names, map(theme.mark, members), strict=True)),
                None if theme.total is None else shorten(titles[theme.total], _MEMBER_WIDTH),
                place if place < pairs_held else None,
                shorten(explanation.summaries[place].gist, _LONGEST_EXAMPLE)
                if number in clearest
                else "",
            )
        )
    return views


class Node(NamedTuple):
    words: list[str]  # the name, cut where it may wrap
    font_scale: float  # at which its longest word fits a line
    title: str
    theme: ThemeView | None


class ThemeMap(NamedTuple):
    """A node is a lone column, or minus the number of a theme."""

    nodes: dict[int, Node]
    findings: list[int]  # the place of each line's finding
    layouts: dict[str, LinkMap]  # by the class of screen that shows each
    links: int  # that there are between the nodes, drawn or not


def theme_map(
    explanation: Explanation, themes: list[ThemeView], pairs_held: int
) -> ThemeMap | None:
    of_ends = explanation.themes.of_columns[explanation.ends]
    ends = np.where(of_ends == ALONE, explanation.ends, -1 - of_ends)
    is_link = explanation.is_news & (explanation.kinds == DIRECT)
    places = np.flatnonzero((is_link & (of_ends < len(themes)).all(axis=1))[:pairs_held])
    # Each theme's leading link goes first, so that lone columns cannot crowd a theme out.
    numbers, firsts = np.unique(of_ends[places], return_index=True)
    leads_theme = np.isin(np.arange(len(places)), firsts[numbers != ALONE] // 2)
    places = places[np.argsort(~leads_theme, kind="stable")]
    findings = places[links_to_draw(ends[places].tolist(), DESKTOP)].tolist()
    if not findings:
        return None
    drawn, unlinked = ends[findings].tolist(), [-theme.number for theme in themes]
    titles, lone = explanation.overview.titles, [one for link in drawn for one in link if one >= 0]
    names = shortened(lone, short_titles(titles), LONGEST_NAME)
    nodes = {column: _node(name, titles[column], None) for column, name in names.items()}
    nodes |= {-one.number: _node(shorten(one.name, 44), one.name, one) for one in themes}
    longest = max([LONGEST_NAME if themes else 0, *map(text_width, names.values())])
    is_small = len(drawn) <= _LINKS_FOR_ANY_SCREEN
    rooms = {"any": PHONE} if is_small else {"wide": DESKTOP, "narrow": PHONE}
    layouts = {screen: lay_out(drawn, longest, room, unlinked) for screen, room in rooms.items()}
    return ThemeMap(nodes, findings, layouts, int(is_link.sum()))


def _node(name: str, title: str, theme: ThemeView | None) -> Node:
    words = _BREAKS.split(name)
    scale = np.clip(_LETTERS_IN_A_LINE / max(*map(text_width, words), 1), _SMALLEST_FONT, 1)
    return Node(words, round(float(scale), 2), shorten(title, 400), theme)
