"""A table as text that fits the terminal."""

import shutil
import textwrap
from itertools import zip_longest

from ctgpu._display.sections import LABEL_WIDTH, Section, report_as_text
from ctgpu._support.text import shorten, text_width

from .paper_table import Line, PaperTable

_USUAL_WIDTH, _NARROWEST_LABEL, _LONGEST_WORD, _LONGEST_TEXT = 100, 14, 20, 200
_GAP = 2


def as_text(table: PaperTable) -> str:
    """Labels and headings wrap first, and then the widest cells. Only then is the table split."""
    width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
    labels, *columns = zip(*(line.cells for line in table.lines), strict=True)
    longest_label = min(max(map(text_width, labels)) + _GAP, LABEL_WIDTH)
    widest = max(len(cell) for column in columns for cell in column)
    for limit in (None, *range(widest, 0, -1), widest):
        widths = [_width(*one, limit) for one in zip(table.headings[1:], columns, strict=True)]
        room = width - sum(widths) - _GAP * len(widths)
        if room >= (longest_label if limit is None else min(longest_label, _NARROWEST_LABEL)):
            break
    else:
        room = longest_label
    headings = [
        [*_wrapped(first, own), *filter(None, [second])]
        for (first, second), own in zip(table.headings, [1, *widths], strict=True)
    ]
    rows = list(map(list, zip_longest(*map(reversed, headings), fillvalue="")))[::-1]
    for line in table.lines:
        rows += _rows(line, min(room, longest_label), widths)
    _, body = report_as_text([Section("", rows)], width).split("\n", 1)
    caption, *notes = (textwrap.fill(text, width) for text in (table.caption, *table.notes))
    return "\n".join([caption, body, "", *notes])


def _width(heading: tuple[str, str], cells: tuple[str, ...], limit: int | None) -> int:
    """The width that a column needs, if its cells are broken where they exceed `limit`.

    Without a limit, the heading stays whole too.
    """
    first, second = heading
    if limit is None:
        return max(min(text_width(first), LABEL_WIDTH), len(second), *map(len, cells))
    words = (min(text_width(word), _LONGEST_WORD) for word in first.split())
    return max(len(second), *words, *(len(part) for one in {*cells} for part in _parts(one, limit)))


def _parts(cell: str, limit: int) -> list[str]:
    return [cell] if len(cell) <= limit else cell.replace(" (", "\n(").split("\n")


def _wrapped(text: str, width: int, indent: str = "", further: str = "") -> list[str]:
    if text_width(indent + text) <= width:
        return [indent + text]
    shown = shorten(text, _LONGEST_TEXT)
    return textwrap.wrap(shown, width, initial_indent=indent, subsequent_indent=indent + further)


def _rows(line: Line, label_width: int, widths: list[int]) -> list[list[str]]:
    label = _wrapped(line.cells[0], label_width, "" if line.is_heading else "  ", " ")
    cells = map(_parts, line.cells[1:], widths)
    return list(map(list, zip_longest(label, *cells, fillvalue="")))
