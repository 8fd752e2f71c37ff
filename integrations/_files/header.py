"""Find the header among the first rows of a text file or a sheet, and name the columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import shorten, some_names

from .._columns.spellings import as_number
from .options import ReadOptions
from .reading_notes import advise_on_file, advise_on_guess

# Guesses are based on the first 200 rows, or on the first 30 if the rows are very long.
SAMPLE_ROWS, FEWEST_SAMPLE_ROWS = 200, 30
_MOST_NOTES = 10
_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")


class Header(NamedTuple):
    names: list[str]
    first_row: int  # of the data
    rows: int


class NoRowsError(ValueError):
    """A file has a header but no rows. Such a file is skipped if another file has rows."""


def is_blank(row: Sequence[str]) -> bool:
    return not any(field.strip() for field in row)


def filled_rows(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if not is_blank(row)]


def usual_width(widths: Iterable[int]) -> tuple[int, int]:
    """Return the commonest width among rows with several fields, and how many rows have it."""
    return next(iter(Counter(w for w in widths if w > 1).most_common(1)), (1, 0))


def read_header(label: str, rows: list[list[str]], options: ReadOptions) -> Header:
    start = _title_rows(rows, options) if options.skip_rows is None else options.skip_rows
    while start < len(rows) and is_blank(rows[start]):
        start += 1
    if start >= len(rows):
        raise ValueError(
            "is empty" if all(map(is_blank, rows)) else "has no rows after those skipped"
        )
    if options.skip_rows is None and (title := filled_rows(rows[:start])):
        text = shorten(" ".join(title[0]).strip(), 40)
        advise_on_guess(label, f"skipped {start} row(s) as a title, from {text!r}", "skip_rows")
    if options.header is False:
        return Header([f"column_{place + 1}" for place in range(len(rows[start]))], start, 0)
    count = options.header_rows or _clear_header_rows(rows[start:])
    top = [[unicodedata.normalize("NFC", f.strip()) for f in row] for row in rows[start:][:count]]
    data = filled_rows(rows[start + count :])
    if not data and len(rows) < FEWEST_SAMPLE_ROWS:
        raise NoRowsError("has a header but no rows")
    if options.header is None and _is_mostly(top[0], _categories(data, len(top[0])), familiar=True):
        advise_on_file(
            label,
            Message(
                "the first row was taken as the header but looks like data; if it is, use ",
                Argument("header", False),
            ),
        )
    elif options.header_rows is None and count > 1:
        advise_on_guess(label, f"took {count} rows as the header", "header_rows")
    return Header(distinct_names(label, _joined_names(top)), start + len(top), len(top))


def _clear_header_rows(rows: list[list[str]]) -> int:
    """Count the rows of the header, by the signs that survey tools leave."""
    first, width = rows[0], len(rows[0])
    for place, row in enumerate(rows[1:3], 1):
        if 2 * sum(map(is_import_id, row)) > width:
            return place + 1
    if len(rows) < 3 or len(second := [field.strip() for field in rows[1]]) != width:
        return 1
    data = [row for row in rows[2:] if len(row) == width]
    categories = _categories(data, width)
    if any(second[place] in values for place, values in categories.items()):
        return 1
    new = [
        bool(f) and all(row[place].strip() != f for row in data) for place, f in enumerate(second)
    ]
    marked = any(is_response_mark(field) for field in compress(second, new))
    # "StartDate" above "Start Date".
    echoes = [
        is_new and _letters(a) == _letters(b) != ""
        for a, b, is_new in zip(first, second, new, strict=True)
    ]
    spanned = [place for place in _spanned(first) if any(row[place].strip() for row in data)]
    fills_spans = spanned and all(
        second[place] and as_number(second[place]) is None for place in spanned
    )
    # A note of a few cells, padded to the table's width, above a row that names every column.
    is_note = all(second) and spanned == list(range(max(width - len(spanned), 2), width))
    spans_head = fills_spans and not is_note and sum(new[place] for place in categories) > 1
    return 1 + bool(marked or sum(echoes) > 1 or spans_head)


def is_import_id(text: str) -> bool:
    """Whether the text is an import ID, which Qualtrics writes in its last header row."""
    return _IMPORT_ID.match(text) is not None


def is_response_mark(text: str) -> bool:
    """Whether SurveyMonkey writes this text in the second header row of a one-column question."""
    return text.strip() in ("Response", "Open-Ended Response")


def _letters(text: str) -> str:
    return "".join(filter(str.isalpha, text)).casefold()


def _spanned(names: Sequence[str]) -> list[int]:
    """The places of blank names that follow a name."""
    first = next((place for place, name in enumerate(names) if name.strip()), len(names))
    return [place for place in range(first, len(names)) if not names[place].strip()]


def _joined_names(top: list[list[str]]) -> list[str]:
    """Name the columns by the first row of the header.

    A column under a question that spans several columns is named "question: second row".
    """
    if len(top) == 1:
        return top[0]
    spanned, question, names = set(_spanned(top[0])), "", []
    for place, (name, part) in enumerate(zip(top[0], [*top[1], *[""] * len(top[0])], strict=False)):
        question, part = name or question, "" if is_response_mark(part) and name else part
        if place in spanned or place + 1 in spanned:
            name = f"{question}: {part}" if part else name
        names.append(name or part)
    return names


def _title_rows(rows: list[list[str]], options: ReadOptions) -> int:
    width = usual_width(map(len, filled_rows(rows)))[0]

    def is_title(place: int) -> bool:
        row = rows[place]
        set_apart = place + 1 < len(rows) and is_blank(rows[place + 1])
        if len(row) == width:
            # Spreadsheets pad a title to the table's width. In a file without a header, a row with
            # missing values looks the same.
            alone = width > 1 and is_blank(row[1:]) and options.header is not False
            short = is_blank(row[(width - 1) // 2 :]) and width > 2
            headed = options.header is not False and _starts_with_header(rows[place + 1 :], width)
            return is_blank(row) or alone or (set_apart and (short or headed))
        # A header with a field too few or too many is an error, and must not pass for a title.
        return is_blank(row[1:]) or 2 * len(row) < width or set_apart

    start = next((place for place in range(len(rows)) if not is_title(place)), 0)
    is_open = options.header is not False and options.header_rows is None
    return start + (_note_rows(rows[start:], width) if is_open else 0)


def _note_rows(rows: list[list[str]], width: int) -> int:
    """Count the rows of notes, which have gaps and lie above a row that names every column.

    Return 0 if those rows are themselves part of the header.
    """
    data = [row for row in rows[_MOST_NOTES:] or rows[-1:] if len(row) == width]
    in_use = [place for place in range(width) if any(row[place].strip() for row in data)]

    def is_whole(row: list[str]) -> bool:
        return len(row) == width and all(row[place].strip() for place in in_use)

    notes = next((place for place, row in enumerate(rows[:_MOST_NOTES]) if is_whole(row)), 0)
    if not notes or not _starts_with_header(rows[notes:], width):
        return 0
    names = [field.strip() for field in rows[notes] if field.strip()]
    # A real header may leave its first name blank, for an index.
    is_headed = len(rows[0]) == width and all(rows[0][place].strip() for place in in_use[1:])
    is_named = len(set(names)) == len(names) and all(as_number(name) is None for name in names)
    return notes if is_named and not is_headed and _clear_header_rows(rows) <= notes else 0


def _starts_with_header(rows: list[list[str]], width: int) -> bool:
    first, *data = filled_rows(rows) or [[]]
    categories = _categories(data, width)
    return (
        len(first) == width
        and len(categories) > 1
        and _is_mostly(first, categories, familiar=False)
    )


def _categories(data: list[list[str]], width: int) -> dict[int, set[str]]:
    """The values of the columns that vary and repeat themselves, by place.

    A tick box is left out, since it may well be called after its only label.
    """
    whole = [row for row in data if len(row) == width]
    values = (set(map(str.strip, set(column))) - {""} for column in zip(*whole, strict=True))
    return {place: seen for place, seen in enumerate(values) if 1 < len(seen) <= len(whole) / 2}


def _is_mostly(row: list[str], categories: dict[int, set[str]], *, familiar: bool) -> bool:
    """Whether most of the row's fields occur among their columns' values.

    With `familiar=False`, whether most fields are filled with values that do not occur there.
    """
    fields = {place: row[place].strip() for place in categories}
    fitting = [
        bool(field) and (field in categories[place]) == familiar for place, field in fields.items()
    ]
    return 2 * sum(fitting) > len(fitting)


def distinct_names(label: str, fields: list[str]) -> list[str]:
    names: dict[str, None] = {}
    taken, copies = set(fields), dict[str, int]()
    for place, field in enumerate(fields):
        name = base = field or f"column_{place + 1}"
        while name in names or (name != field and name in taken):
            copies[base] = copies.get(base, 1) + 1
            name = f"{base} ({copies[base]})"
        names[name] = None
    if repeated := [field for field, uses in Counter(fields).items() if field and uses > 1]:
        advise_on_file(
            label, f"repeated names get a number, as in 'name (2)': {some_names(repeated)}"
        )
    return list(names)
