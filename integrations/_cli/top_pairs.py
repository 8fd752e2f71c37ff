"""The leading pairs of a screen or of `explain`, as a table for a person at a terminal."""

import shutil
import textwrap
from collections.abc import Sequence

import click
import numpy as np
import polars as pl

from ctgpu._jobs.notes import STALLED
from ctgpu._support.text import aligned, printable, shorten_apart

from .._columns.sources import Source
from .._explaining.copies import Copies
from .._explaining.explanation import KINDS, Explanation
from ctgpu._datasets.links import Links
from .._screening.run import Screened

_LEAST_NAME_WIDTH, _COPIES_NAMED = 12, 3


def print_screen(screened: Screened, result: pl.DataFrame, source: Source, top: int) -> None:
    """Significant pairs come first, by strength, and the others as in `result`."""
    tests, data = screened.settings.tests, screened.data
    is_found = result["significant"].to_numpy().reshape(-1, len(tests)).any(axis=1)
    found, others = np.flatnonzero(is_found), np.flatnonzero(~is_found)[:top]
    pairs = np.append(found, others)
    links = Links.in_screen(screened, screened.numbers_of(result, pairs))
    strength = links.strengths(screened.observations, screened.record["target"] is not None)
    copies = Copies.among(links.take(np.arange(len(found))), data.names)
    is_news = ~copies.is_copy(links.ends)
    is_news[list(copies.repeated(links.ends[: len(found)]))] = False
    if not is_news.any():
        is_news[:] = True
    ranked = np.append(
        np.argsort(-strength[: len(found)], kind="stable"), len(found) + np.arange(len(others))
    )
    shown = ranked[is_news[ranked]][:top]
    figures = [["strength", "n", *(f"{test} " for test in tests)]]
    for link in shown:
        rows = result.slice(int(pairs[link]) * len(tests), len(tests))
        verdicts = rows.select("pvalue_adjusted", "at_floor", "significant", "note").rows()
        figures.append(
            [f"{strength[link]:.3f}", f"{links.n[link]:,}", *(_verdict(*own) for own in verdicts)]
        )
    titles = [source.title(name) for name in data.names]
    click.echo(_with_names(links.ends[shown], titles, figures))
    click.echo()
    if folded := int(np.count_nonzero(~is_news)):
        click.echo(_copies_line(copies, titles, folded - len(copies.pairs)))
    click.echo("Strength runs from 0 to 1. Under each test is its adjusted p-value.")
    floor = "≤: no null table was as extreme, so it may be far smaller."
    click.echo(f"*: significant. {'All are approximate.' if screened.sample else floor}")
    if any("?" in cell for row in figures for cell in row):
        click.echo("?: the test could see little or nothing; see the note column with -o.")
    if len(shown) < (total := len(result) // len(tests) - folded):
        click.echo(f"These are the top {len(shown):,} of {total:,} pairs; see --top and -o.")


def _verdict(pvalue: float | None, at_floor: bool, significant: bool, note: str | None) -> str:
    if pvalue is None:
        return "– "
    mark = "*" if significant else "?" if note else " "
    return f"{'≤' * (at_floor or note == STALLED)}{pvalue:.2g}{mark}"


def _with_names(ends: np.ndarray, titles: Sequence[str], figures: list[list[str]]) -> str:
    room = shutil.get_terminal_size().columns - max(map(len, aligned(figures).split("\n")))
    short = _shortened(ends, titles, max(room // 2 - 2, _LEAST_NAME_WIDTH))
    names = [["x", "y"], *([short[x], short[y]] for x, y in ends.tolist())]
    return aligned([[*own, *rest] for own, rest in zip(names, figures, strict=True)], 2)


def _shortened(ends: np.ndarray, titles: Sequence[str], width: int) -> dict[int, str]:
    columns = np.unique(ends).tolist()
    return dict(zip(columns, shorten_apart([titles[one] for one in columns], width), strict=True))


def _copies_line(copies: Copies, titles: Sequence[str], repeats: int) -> str:
    ends = np.array([[copy, sum(pair) - copy] for pair, copy in copies.pairs.items()])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    short = _shortened(ends[:_COPIES_NAMED], titles, 30)
    named = ", ".join(f"{short[copy]} of {short[of]}" for copy, of in ends[:_COPIES_NAMED].tolist())
    more = f" and {len(ends) - _COPIES_NAMED:,} more" if len(ends) > _COPIES_NAMED else ""
    return f"Copies: {named}{more}" + (f"; {repeats:,} pair(s) repeat through them" * bool(repeats))


def print_findings(found: Explanation, source: Source, top: int) -> None:
    titles = [source.title(name) for name in found.screened.data.names]
    width = shutil.get_terminal_size().columns
    ends = found.ends[:top]
    short = _shortened(ends, titles, max((width - 8) // 2, _LEAST_NAME_WIDTH))
    for place, (x, y) in enumerate(ends.tolist()):
        controls = " and ".join(titles[column] for column in found.controls[place])
        kind, facts = KINDS[found.kinds[place]], f"strength {found.strength[place]:.2f}"
        if kind == "explained":
            kind = f"explained by {controls}"
        elif controls:
            facts += f", and {found.strength_left[place]:.2f} given {controls}"
        click.echo(f"{place + 1:>3}. {short[x]} × {short[y]}")
        for text in (f"{kind}; {facts}; n = {found.n[place]:,}", found.summaries[place].text):
            click.echo(textwrap.indent(textwrap.fill(printable(text), max(width - 6, 20)), " " * 5))
    if len(ends) < len(found.ends):
        click.echo(f"\nThese are the top {top:,} of {len(found.ends):,} pairs; see --top and -o.")


def findings_summary(found: Explanation) -> str:
    counts = np.bincount(found.kinds, minlength=len(KINDS)).tolist()
    significant, totals = len(found.screened.significant), found.screened.totals
    kinds = [f"{count:,} {kind}" for kind, count in zip(KINDS, counts, strict=True) if count]
    if repeats := significant - sum(counts):
        kinds.append(f"{repeats:,} repeated through a copy")
    return (
        (
            f"{significant:,} of {totals.pairs:,} pairs are significant (usp or chi2, adjust "
            f"{found.record['adjust']}, alpha {found.record['alpha']:g})"
        )
        + (f": {', '.join(kinds)}" if kinds else "")
        + caveat(found.screened)
    )


def caveat(screened: Screened) -> str:
    return "; a survey's p-values are approximate" if screened.sample else ""
