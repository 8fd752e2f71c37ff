"""Users' text, made fit for one line of a message, a terminal or a plot."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise

_NAMES_SHOWN, _LONGEST_RANGE = 4, 60
_RANGE = re.compile(r"(?=.*\d)(?:[-+<≥\d.,:e ]|to|inf|days?)+")
# These characters can make a line appear in another order than it is stored in.
DIRECTION_CONTROLS = "[\u202a-\u202e\u2066-\u2069]"


def printable(text: object) -> str:
    """Replace line breaks and terminal controls by spaces, so that a terminal cannot obey them."""
    line = re.sub(DIRECTION_CONTROLS, "", str(text))
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp", "Cs") else c for c in line)


def encodable(text: object) -> str:
    """Escape lone surrogates, which Python allows in text but UTF-8 cannot encode."""
    return str(text).encode(errors="backslashreplace").decode()


def plain_label(label: object) -> str:
    """Show "3.0" as "3", since a gap in a column of integers turns them into floats."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(label))


def plain_labels(labels: list[str]) -> list[str]:
    """Apply `plain_label` to all levels of a column, unless two labels would become equal."""
    plain = list(map(plain_label, labels))
    return plain if len(set(plain)) == len(set(labels)) else labels


def joined_labels(labels: list[list[str]], levels: Iterable[Iterable[int]]) -> list[str]:
    """Name each combination of levels [column][group], from the columns' labels.

    Brackets tell the names apart if commas within labels would not.
    """
    parts = [[own[level] for level in used] for own, used in zip(labels, levels, strict=True)]
    combinations = list(zip(*parts, strict=True))
    names = list(map(", ".join, combinations))
    return names if len(set(names)) == len(names) else list(map(str, combinations))


def percentage(share: float) -> str:
    """Format a share, with enough decimals that it does not round to 0% or 100%."""
    distance = 100 * min(share, 1 - share)
    digits = 0 if distance <= 1e-9 or distance >= 0.95 else 1 - math.ceil(math.log10(distance))
    return f"{100 * share:.{digits}f}%"


def percentages_apart(one: float, other: float) -> tuple[str, str]:
    """Format two shares, with enough decimals to show that they differ.

    >>> percentages_apart(0.501, 0.499)
    ('50.1%', '49.9%')
    """
    texts = percentage(one), percentage(other)
    if texts[0] != texts[1] or one == other:
        return texts
    digits = 1 - math.ceil(math.log10(100 * abs(one - other)))
    return f"{one:.{digits}%}", f"{other:.{digits}%}"


def text_width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )


def shorten(text: object, width: int) -> str:
    """Cut out the middle, since survey questions often differ only at their ends.

    A number is never cut, so a range of numbers or dates may come out wider.

    >>> shorten("a question about nothing", 12), shorten("120000 to 135000", 10)
    ('a que…othing', '120000 to 135000')
    """
    line = printable(text)
    if text_width(line) <= width or (len(line) <= _LONGEST_RANGE and _RANGE.fullmatch(line)):
        return line
    for keep in range(min(width, len(line)) - 1, 0, -1):
        short = _head(line, keep // 2) + "…" + _head(line[::-1], keep - keep // 2)[::-1]
        if text_width(short) <= width:
            return short
    return "…"


def _head(line: str, length: int) -> str:
    """Return at most `length` characters from the start of `line`.

    The cut never splits a number, and moves back to a space if there is one nearby.
    """
    if (space := line.rfind(" ", 0, length + 1)) >= length - length // 4:
        length = space
    for number in re.finditer(r"\d+(?:[.,:]\d+)*", line[: length + 2]):
        if number.start() < length < number.end():
            length = number.start()
    return line[:length].rstrip()


def shorten_apart(texts: Sequence[object], width: int) -> list[str]:
    """Shorten names, keeping the part in which each differs from the name most like it.

    >>> asked = "How useful is each of these for you? [{}] Please rate it from one to five"
    >>> shorten_apart([asked.format("Chat"), asked.format("Board")], 24)
    ['How useful is… [Chat]…', 'How useful is… [Board]…']
    """
    lines = list(map(printable, texts))
    in_order, differences = sorted(set(lines)), dict[str, tuple[int, int]]()
    for pair in pairwise(in_order):
        start = _shared_length(*pair)
        after = _shared_length(*(line[start:][::-1] for line in pair))
        for line in pair:
            differences[line] = max(differences.get(line, (0, 0)), (start, len(line) - after))
    return [_around(line, *differences.get(line, (0, 0)), width) for line in lines]


def _shared_length(one: str, other: str) -> int:
    differing = (place for place, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))


def _around(line: str, start: int, stop: int, width: int) -> str:
    """Keep the whole words from `start` to `stop`, after as much of the beginning as fits."""
    if text_width(line) <= width or start < width // 3 or _RANGE.fullmatch(line):
        return shorten(line, width)
    word = line.rfind(" ", 0, start) + 1
    start = word if start - word <= width // 3 else start
    stop = space if 0 <= (space := f"{line} ".find(" ", stop)) - stop <= width // 3 else stop
    tail = "…" * (stop < len(line))
    core = shorten(line[start:stop], width - 1 - len(tail)) + tail
    room = width - text_width(core) - 2
    heads = (_head(line, length) for length in range(min(room, start), 0, -1))
    head = next((head for head in heads if text_width(head) <= room), "")
    return f"{head}… {core}" if head else f"…{core}"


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
