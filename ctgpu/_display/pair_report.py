"""A report on one table, as text for a terminal and as HTML for a notebook."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np

from ctgpu._display.pair_effects import fourfold_effects, strata_effects, table_residuals
from ctgpu._statistics.effects import Estimate, Residuals
from ctgpu._support.text import aligned, percentage, printable, shorten_apart, text_width
from ctgpu._tables.labels import LabelledStrata, LabelledTable

_ROWS_SHOWN, _COLUMNS_SHOWN, _CELLS_SHOWN = 15, 10, 5
_LINE_WIDTH, _LABEL_WIDTH = 100, 30


@dataclass(frozen=True)
class Section:
    caption: str
    rows: list[list[str]]  # headings first; empty for a line of text
    text_columns: int = 1


def pair_report(table: LabelledTable, outcomes: Mapping[str, Any], design: str) -> list[Section]:
    first, table = next(iter(outcomes.values())), table.for_display()
    shares = [_percentages(table)] if first.dof else []
    sections = [_counts(table, first.n), *_unweighted(table), *shares, _tests(outcomes, design)]
    is_tested = any(not math.isnan(one.pvalue) for one in outcomes.values())
    if table.by_design and is_tested and not math.isnan(table.by_design.f_test[-1]):
        sections.append(_rao_scott(table.by_design.f_test, is_pooled=bool(table.strata)))
    if table.strata:
        sections.append(_strata(table, table.strata, first))
    elif first.dof:
        effect = (
            f"Cramér's V {first.cramers_v:.3f}, corrected for bias {first.cramers_v_corrected:.3f}"
        )
        sections += [Section(effect, []), *_risks(table)]
    return [*sections, _departures(table, table_residuals(table))] if first.dof else sections


def pvalue_text(outcome: Any) -> str:
    return ("≤" if outcome.at_floor else "") + _number(outcome.pvalue, ".3g")


def _number(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form)


def _count(table: LabelledTable, row: int, column: int) -> str:
    return format(table.counts[row, column], ",.1f" if table.is_weighted else ",")


def _counts(table: LabelledTable, n: int) -> Section:
    rows, columns = table.largest_levels(_ROWS_SHOWN, _COLUMNS_SHOWN)
    caption = f"{table.row_name} × {table.column_name}, n = {n:,}"
    if (len(rows), len(columns)) != table.counts.shape:
        caption += " (the largest of {} × {} levels)".format(*table.counts.shape)
    if table.is_weighted:
        caption += "; weighted"
    if table.strata:
        caption += f", given {table.strata.name}; all strata together"
    lines = [["", *(table.column_labels[j] for j in columns)]]
    lines += [[table.row_labels[i], *(_count(table, i, j) for j in columns)] for i in rows]
    return Section(caption, lines)


def _unweighted(table: LabelledTable) -> list[Section]:
    if table.by_design is None:
        return []
    counts = _counts(replace(table, counts=table.by_design.rows), 0)
    return [replace(counts, caption="Unweighted counts")]


def _percentages(table: LabelledTable) -> Section:
    rows, columns = table.largest_levels(_ROWS_SHOWN, _COLUMNS_SHOWN)
    labels, counts = [*table.row_labels, "(all)"], np.vstack([table.counts, table.counts.sum(0)])

    def share(row: int, column: int) -> str:
        value = counts[row, column] / counts[row].sum()
        if table.by_design is None:
            return percentage(value)
        low, high = 100 * table.by_design.share_bounds[:, row, column]
        return f"{value:.1%}" + ("" if math.isnan(low) else f" ({low:.1f} to {high:.1f})")

    lines = [["", *(table.column_labels[j] for j in columns)]]
    lines += [[labels[i], *(share(i, j) for j in columns)] for i in (*rows, -1) if counts[i].any()]
    weighted = ", weighted, with 95% intervals" * table.is_weighted
    return Section(f"Percentages of each row{weighted}", lines)


def _rao_scott(figures: tuple[float, ...], is_pooled: bool) -> Section:
    statistic, dof, design_dof, pvalue = (_number(value, ".4g") for value in figures)
    name = "Rao and Scott's F" + " of the pooled strata" * is_pooled
    return Section(
        f"{name} = {statistic} on {dof} and {design_dof} degrees of freedom, p = {pvalue}", []
    )


def _with_interval(effect: Estimate, form: str = ".3g") -> list[str]:
    estimate, low, high = (_number(value, form).replace("inf", "∞") for value in effect)
    return [estimate, "–" if math.isnan(effect.low) else f"{low} to {high}"]


def _risks(table: LabelledTable) -> list[Section]:
    lines = [
        [name.replace("_", " "), *_with_interval(effect)]
        for name, effect in fourfold_effects(table)._asdict().items()
        if effect
    ]
    if not lines:
        return []
    outcome, groups = table.column_labels[0], " against ".join(table.row_labels)
    caption = f"Chance of {table.column_name} = {outcome}, for {table.row_name} = {groups}"
    return [Section(caption, [["", "estimate", "95% interval"], *lines])]


def _tests(outcomes: Mapping[str, Any], design: str) -> Section:
    lines = [["test", "method", "statistic", "p"]]
    for name, outcome in outcomes.items():
        method = outcome.method
        if method == "resample":
            method = f"{outcome.n_resamples:,} draws" if outcome.n_resamples else "upper bound"
        lines.append(
            [name, method or "none", _number(outcome.statistic, ".4g"), pvalue_text(outcome)]
        )
    notes = dict.fromkeys(outcome.note for outcome in outcomes.values() if outcome.note)
    return Section("; ".join([f"Tests ({design})", *notes]), lines, text_columns=2)


def _strata(table: LabelledTable, strata: LabelledStrata, overall: Any) -> Section:
    effects = strata_effects(table, strata.cells, len(strata.labels))
    shown, common = effects.largest(_ROWS_SHOWN), fourfold_effects(table).odds_ratio

    def line(label: str, n: float, strength: float, odds_ratio: Estimate | None) -> list[str]:
        ratio = _with_interval(odds_ratio) if odds_ratio else []
        return [label, f"{n:,.0f}", _number(strength, ".3f"), *ratio]

    def stratum_line(label: str, place: int) -> list[str]:
        odds_ratio = effects.odds_ratio(place) if common else None
        return line(label, effects.n[place], effects.cramers_v_corrected[place], odds_ratio)

    lines = [[strata.name, "n", "corrected V", *(["odds ratio", "95% interval"] if common else [])]]
    lines += [stratum_line(strata.labels[place], place) for place in shown]
    lines.append(line("(within strata)", overall.n, overall.cramers_v_corrected, common))
    lines.append(stratum_line("(ignoring strata)", -1))
    occupied = np.count_nonzero(effects.n[:-1])
    cut = f" (the {len(shown)} largest of {occupied:,})" if len(shown) < occupied else ""
    return Section(f"Strata{cut}", lines)


def _departures(table: LabelledTable, residuals: Residuals) -> Section:
    # Rounding keeps the four equal residuals of a 2×2 table in reading order.
    size = np.nan_to_num(np.abs(residuals.adjusted), nan=-1).round(9)
    lines = [[table.row_name, table.column_name, "observed", "expected", "residual"]]
    for place in np.argsort(-size, axis=None, kind="stable")[:_CELLS_SHOWN]:
        i, j = divmod(int(place), size.shape[1])
        if size[i, j] >= 0:
            figures = (
                _count(table, i, j),
                f"{residuals.expected[i, j]:,.1f}",
                f"{residuals.adjusted[i, j]:+.1f}",
            )
            lines.append([table.row_labels[i], table.column_labels[j], *figures])
    kind = "adjusted residuals" + ", which ignore the design" * table.is_weighted
    kind += ", within strata" * bool(table.strata)
    return Section(f"Cells furthest from independence ({kind})", lines, text_columns=2)


def report_as_text(sections: list[Section], width: int = _LINE_WIDTH) -> str:
    blocks = []
    for section in sections:
        blocks.append(printable(section.caption))
        if section.rows:
            blocks[-1] += "\n" + "\n\n".join(_wrapped(section, width))
    return "\n\n".join(blocks)


def _wrapped(section: Section, line_width: int) -> Iterator[str]:
    """Split a table into parts that fit the line width. Each part repeats the row labels."""
    first, headings = section.text_columns, section.rows[0]
    columns = list(map(list, zip(*section.rows, strict=True)))
    columns[:first] = map(_told_apart, columns[:first])
    for column, heading in zip(columns[first:], _told_apart(headings[first:]), strict=True):
        column[:] = [heading, *map(printable, column[1:])]
    widths = [max(map(text_width, column)) + 2 for column in columns]
    room, parts, used = line_width + 2 - sum(widths[:first]), [columns[:first]], 0
    for column, width in zip(columns[first:], widths[first:], strict=True):
        if used and used + width > room:
            parts, used = [*parts, columns[:first]], 0
        parts[-1].append(column)
        used += width
    return (aligned(list(zip(*part, strict=True)), first) for part in parts)


def _told_apart(labels: Sequence[str]) -> list[str]:
    """Shorten the labels, unless two of them would become equal."""
    short = shorten_apart(labels, _LABEL_WIDTH)
    return short if len(set(short)) == len(set(labels)) else list(map(printable, labels))


def report_as_html(sections: list[Section]) -> str:
    def line(cells: list[str], tag: str, text_columns: int) -> str:
        sides = ["left"] * text_columns + ["right"] * len(cells)
        aligned_cells = (
            f'<{tag} style="text-align:{side}">{_as_html(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f"<tr>{''.join(aligned_cells)}</tr>"

    blocks = []
    for section in sections:
        blocks.append(f"<p><b>{_as_html(section.caption)}</b></p>")
        if section.rows:
            head = line(section.rows[0], "th", section.text_columns)
            body = "".join(line(row, "td", section.text_columns) for row in section.rows[1:])
            blocks.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _as_html(text: str) -> str:
    # Some notebooks ignore the `*_ignore` classes, but no notebook typesets mathematics across an
    # element's boundary.
    return escape(printable(text)).replace("$", "<span>$</span>")
