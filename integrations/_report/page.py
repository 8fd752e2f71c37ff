"""What `ctgpu.report` returns: the templates of a page, filled with the findings of `explain`."""

import base64
import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from html import escape
from importlib.resources import files
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctgpu._display import palette
from ctgpu._support.atomic import writing
from ctgpu._support.messages import Message
from ctgpu._support.text import encodable, percentage, printable, shorten, shorten_apart
from ctgpu._version import __version__

from .._columns.usage import Usage
from .._explaining.communities import ALONE
from .._explaining.findings import DIRECT, Explanation
from .._explaining.sensitivity import POWER
from .._explaining.sentences import is_question
from .link_map import BOX
from .pair_views import PairViews, pair_views
from .seriation import by_theme
from .theme_views import theme_map, theme_views

_LEADING, _MOST_IN_HEATMAP, _MOST_BARS = 6, 64, 30
_THEMES_AT_FIRST, _MEMBERS_AT_FIRST = 6, 12
_MOST_WARNINGS, _MOST_NAMED, _LONGEST_TEXT = 30, 12, 1000
_TEST_NAMES = {"usp": "USP", "chi2": "χ²", "cmh": "CMH", "cumulative": "Cumulative χ²"}


class Report:
    """A page of findings. `findings` is the frame that `ctgpu.explain` gives."""

    def __init__(self, findings: Any, page: str) -> None:
        self.findings, self._page = findings, encodable(page)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page as one HTML file, which needs no network."""
        if not isinstance(path, str | PathLike):
            raise TypeError(f'save takes a path, such as "report.html", got {path!r}')
        save_page(self._page, Path(path).expanduser())

    def __repr__(self) -> str:
        return f'<report on {len(self.findings):,} pair(s); see .findings, or .save("report.html")>'

    def _repr_html_(self) -> str:
        # An iframe keeps the page's styles and script from reaching the notebook.
        # As ASCII, the page takes a byte a character, which keeps it within marimo's 8 MB limit.
        page = escape(self._page).encode("ascii", "xmlcharrefreplace").decode()
        return (
            '<iframe aria-label="ctgpu report" sandbox="allow-scripts" '
            'style="width:100%;height:760px;border:1px solid #8884;border-radius:6px" '
            f'srcdoc="{page}"></iframe>'
            f"<p><small>A ctgpu report on {len(self.findings):,} pair(s). If it does not show "
            'here, write it to a file with <code>.save("report.html")</code>.</small></p>'
        )


def save_page(page: str, path: Path) -> None:
    with writing(path) as file:
        file.write(page.encode())


class Heatmap(NamedTuple):
    names: dict[int, str]  # by column, in the order shown
    places: dict[int, int]
    top: float  # the strength that gets the darkest colour
    total: int  # columns that have a significant pair
    blocks: list[tuple[int, int, int]]  # each theme's number, first place and size


def render_page(
    explanation: Explanation,
    warnings: Sequence[str],
    source: str = "",
    reword: Callable[[str], str] = str,
    reading: Mapping[str, Any] | None = None,
    title: str | None = None,
) -> str:
    """`reword` puts advice in the reader's terms, and `reading` says how files were read."""
    overview, views = explanation.overview, pair_views(explanation)
    # The page has a fuller list of the columns that were left out.
    advice = [text for text in dict.fromkeys(warnings) if text not in overview.left_out_advice]
    held = len(views.pairs)
    themes, news = theme_views(explanation, held), np.flatnonzero(explanation.is_news[:held])
    direct = news[explanation.kinds[news] == DIRECT]
    leading = (direct if len(direct) or themes else news)[:_LEADING].tolist()
    given = {name: value for name, value in (reading or {}).items() if value not in (None, False)}
    return _template().render(
        title=shorten(title or "", 200),
        source=shorten(source, 200),
        tests=overview.tests,
        version=__version__,
        rows=overview.observations,
        columns=len(overview.names),
        totals=overview.totals,
        significant=overview.significant,
        kinds=explanation.counts_by_kind,
        targets=[shorten(title, 200) for title in overview.targets],
        strata=[shorten(title, 200) for title in overview.given],
        scales=views.scales,
        pairs=views.pairs,
        leading={place: explanation.summaries[place] for place in leading},
        ranked=news.tolist(),
        themes=themes,
        reversed_columns={one for theme in explanation.themes.listed for one in theme.reversed},
        theme_count=len(explanation.themes.listed),
        sensitivity=overview.sensitivity,
        advice=[_problem_and_fix(text, reword) for text in advice],
        left_out=_left_out(overview.left_out, reword),
        theme_map=None if overview.targets else theme_map(explanation, themes, held),
        heatmap=_heatmap(views, explanation.themes.of_columns)
        if views.pairs and not overview.targets
        else None,
        record=overview.record,
        is_survey=overview.is_approximate,
        arguments={
            name: shorten(repr(value), _LONGEST_TEXT)
            for name, value in (overview.record | given).items()
            if value is not None
        },
        data=views.as_json()
        | {
            "colours": _colours(),
            "alpha": overview.record["alpha"],
            "hasTarget": bool(overview.targets),
            "isControlled": bool(overview.record["controls"]),
            "tests": [_TEST_NAMES[name] for name in overview.tests],
        },
    )


def _problem_and_fix(advice: str, reword: Callable[[str], str]) -> tuple[str, str]:
    """Split advice into the problem and the fix.

    The fix is for the page's author. It starts with the first clause that names an argument.
    """
    parts = Message.of(advice).parts
    opening = "".join(map(str, takewhile(lambda part: isinstance(part, str), parts)))
    text = reword(advice)
    ends = [end.start() for end in re.finditer("[.;] ", opening)]
    if opening == advice or not ends or not text.startswith(opening[: ends[-1]]):
        return shorten(text, _LONGEST_TEXT), ""
    problem, fix = text[: ends[-1]] + ".", text[ends[-1] + 2 :]
    return shorten(problem, _LONGEST_TEXT), shorten(fix, _LONGEST_TEXT)


def _left_out(
    columns: list[tuple[str, Usage]], reword: Callable[[str], str]
) -> list[tuple[str, str, list[str]]]:
    """Group the columns that were left out. Return (reason, remedy, titles) for each group."""
    by_reason = defaultdict(list)
    for title, usage in columns:
        by_reason[usage.reason, usage.remedy].append(shorten(title, 200))
    return [(printable(why), reword(fix), names) for (why, fix), names in by_reason.items()]


def _heatmap(views: PairViews, themes: np.ndarray) -> Heatmap:
    """Lay out the heatmap of the themes' members, and of the columns with the leading findings."""
    linked = list(dict.fromkeys(end for pair in views.pairs for end in pair["ends"]))
    linked.sort(key=lambda column: themes[column] == ALONE)
    shown = {column: place for place, column in enumerate(linked[:_MOST_IN_HEATMAP])}
    strength, top = np.zeros((len(shown), len(shown))), 0.05
    for pair in views.pairs:
        x, y = map(shown.get, pair["ends"])
        if x is not None and y is not None:
            strength[x, y] = strength[y, x] = pair["strength"]
            top = top if pair["link"] == "copy" else max(top, pair["strength"])
    columns = [linked[place] for place in by_theme(strength, themes[list(shown)])]
    places = {column: place for place, column in enumerate(columns)}
    runs = np.unique(themes[columns] + 1, return_index=True, return_counts=True)
    blocks = [
        (number, first, size) for number, first, size in np.transpose(runs).tolist() if number
    ]
    names = shorten_apart([views.scales[column].name for column in columns], 56)
    return Heatmap(dict(zip(columns, names, strict=True)), places, top, len(linked), blocks)


def _colours() -> dict[str, list[list[tuple[str, str]]]]:
    """A fill and an ink for each level, by the number of levels."""

    def with_ink(count: int, is_ordered: bool) -> list[tuple[str, str]]:
        return [(fill, palette.ink_on(fill)) for fill in palette.level_colours(count, is_ordered)]

    counts = range(len(palette.UNORDERED) + 1)
    return {
        kind: [with_ink(count, is_ordered=kind == "ordered") for count in counts]
        for kind in ("ordered", "unordered")
    }


@cache
def _template() -> Any:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"count_of": "{:,}".format, "percentage": percentage}
    styles, script = (
        (files(__package__) / "templates" / name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    constants = {
        "styles": Markup(styles),
        "script": Markup(script),
        # The browser runs this script and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "palette": palette,
        "box": BOX.tolist(),
        "power": POWER,
        "is_question": is_question,
        "most": {
            "bars": _MOST_BARS,
            "warnings": _MOST_WARNINGS,
            "named": _MOST_NAMED,
            "themes": _THEMES_AT_FIRST,
            "members": _MEMBERS_AT_FIRST,
        },
    }
    environment.globals |= constants
    return environment.get_template("page.html")
