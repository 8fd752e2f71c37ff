"""Sections of a report, as text for a terminal and as HTML for a notebook."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from ctgpu._display.forest import Forest
from ctgpu._support.text import aligned, printable, shorten_apart, text_width

_LINE_WIDTH, LABEL_WIDTH = 100, 30


@dataclass(frozen=True)
class Section:
    caption: str
    rows: list[list[str]]  # headings first; empty for a line of text
    text_columns: int = 1
    forest: Forest | None = None  # drawn as a last column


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
    columns += [section.forest.as_text()] if section.forest else []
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
    short = shorten_apart(labels, LABEL_WIDTH)
    return short if len(set(short)) == len(set(labels)) else list(map(printable, labels))


def report_as_html(sections: list[Section]) -> str:
    def line(cells: list[str], tag: str, text_columns: int, drawing: str) -> str:
        sides = ["left"] * text_columns + ["right"] * len(cells)
        aligned_cells = (
            f'<{tag} style="text-align:{side}">{_as_html(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        last = f"<{tag}>{drawing}</{tag}>" if drawing else ""
        return f"<tr>{''.join(aligned_cells)}{last}</tr>"

    blocks = []
    for section in sections:
        blocks.append(f"<p><b>{_as_html(section.caption)}</b></p>")
        if section.rows:
            drawings = section.forest.as_svg() if section.forest else [""] * len(section.rows)
            head = line(section.rows[0], "th", section.text_columns, drawings[0])
            below = zip(section.rows[1:], drawings[1:], strict=True)
            body = "".join(line(row, "td", section.text_columns, one) for row, one in below)
            blocks.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _as_html(text: str) -> str:
    # Some notebooks ignore the `*_ignore` classes, but no notebook typesets mathematics across an
    # element's boundary.
    return escape(printable(text)).replace("$", "<span>$</span>")
