"""Users' text, made fit for one line of a message, a terminal or a plot."""

import unicodedata
from collections.abc import Sequence

_NAMES_SHOWN = 4


def printable(text: object) -> str:
    """Replace line breaks and terminal controls, which would act instead of show."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Zl", "Zp", "Cs") else c for c in str(text)
    )


def text_width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )


def shorten(text: object, width: int) -> str:
    """Cut out the middle, since survey questions often differ only at their ends."""
    line = printable(text)
    if text_width(line) <= width:
        return line
    for keep in range(min(width, len(line)) - 1, 0, -1):
        short = line[: keep // 2].rstrip() + "…" + line[-(keep - keep // 2) :].lstrip()
        if text_width(short) <= width:
            return short
    return "…"


def some_names(names: Sequence[object], width: int = 44) -> str:
    shown = ", ".join(shorten(repr(name), width) for name in names[:_NAMES_SHOWN])
    return shown + (f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else "")


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Lay out a table, with the first `text_columns` flush left and the others flush right."""
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]

    def pad(place: int, cell: str) -> str:
        gap = " " * (widths[place] - text_width(cell))
        return cell + gap if place < text_columns else gap + cell

    return "\n".join("  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in rows)
