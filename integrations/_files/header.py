"""Find the header among the first rows of a text file or a sheet, and name the columns."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

from ctgpu._support.text import shorten, some_names

from .options import ReadOptions

SAMPLE_ROWS = 200


class NoRowsError(ValueError):
    """No harm in one file among several."""


def remark(label: str, message: str) -> None:
    warnings.warn(f"{label}: {message}", stacklevel=2)


def remark_on_empty_rows(label: str, count: int) -> None:
    if count:
        remark(label, f"passed over {count:,} row(s) in which every field is empty")


def is_blank(row: Sequence[str]) -> bool:
    return not any(field.strip() for field in row)


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, float]:
    """Return the commonest number of fields above one, and the share of rows that have it."""
    widths = [len(row) for row in rows if not is_blank(row)]
    width, count = next(iter(Counter(w for w in widths if w > 1).most_common(1)), (1, 0))
    return width, count / max(len(widths), 1)


def read_header(label: str, rows: list[list[str]], options: ReadOptions) -> tuple[list[str], int]:
    """Return the columns' names, and how many of the rows come before the data."""
    start = _title_rows(rows, options) if options.skip_rows is None else options.skip_rows
    while start < len(rows) and is_blank(rows[start]):
        start += 1
    if start >= len(rows):
        raise ValueError(
            "is empty" if all(map(is_blank, rows)) else "has no rows after those skipped"
        )
    if options.skip_rows is None and (title := [row for row in rows[:start] if not is_blank(row)]):
        text = shorten(" ".join(title[0]).strip(), 40)
        remark(
            label, f"skipped {start} row(s) as a title, from {text!r}; --skip-rows overrides this"
        )
    if options.header is False:
        return [f"column_{place + 1}" for place in range(len(rows[start]))], start
    fields = [unicodedata.normalize("NFC", field.strip()) for field in rows[start]]
    data = [row for row in rows[start + 1 :] if not is_blank(row)]
    if not data and len(rows) < SAMPLE_ROWS:
        raise NoRowsError("has a header but no rows")
    categories = _categories(data, len(fields))
    if options.header is None and _is_mostly(True, fields, categories):
        remark(
            label,
            "the first row was taken as the header but looks like data; if it is, use --no-header",
        )
    elif _starts_with_header(data, len(fields)):
        remark(
            label,
            "the row under the header looks like a second header but counts as data; "
            "if it is one, delete it or use --skip-rows",
        )
    return _distinct_names(label, fields), start + 1


def _title_rows(rows: list[list[str]], options: ReadOptions) -> int:
    width = usual_width(rows)[0]

    def is_title(place: int) -> bool:
        row = rows[place]
        set_apart = place + 1 < len(rows) and is_blank(rows[place + 1])
        if len(row) == width:
            # Spreadsheets pad a title to the table's width. Without a header, so does missing data.
            alone = width > 1 and is_blank(row[1:]) and options.header is not False
            short = is_blank(row[(width - 1) // 2 :]) and width > 2
            headed = options.header is not False and _starts_with_header(rows[place + 1 :], width)
            return is_blank(row) or alone or (set_apart and (short or headed))
        # A header with a field too few or too many is an error, and must not pass for a title.
        return is_blank(row[1:]) or 2 * len(row) < width or set_apart

    return next((place for place in range(len(rows)) if not is_title(place)), 0)


def _starts_with_header(rows: list[list[str]], width: int) -> bool:
    first, *data = [row for row in rows if not is_blank(row)] or [[]]
    categories = _categories(data, width)
    return len(first) == width and len(categories) > 1 and _is_mostly(False, first, categories)


def _categories(data: list[list[str]], width: int) -> dict[int, set[str]]:
    """The values of the columns that vary and repeat themselves, by place.

    A tick box is left out, since it may well be called after its only label.
    """
    whole = [row for row in data if len(row) == width]
    values = {place: {row[place].strip() for row in whole} - {""} for place in range(width)}
    return {place: seen for place, seen in values.items() if 1 < len(seen) <= len(whole) / 2}


def _is_mostly(familiar: bool, row: list[str], categories: dict[int, set[str]]) -> bool:
    """Whether most of a row's fields are among their columns' values, or most are not."""
    fields = {place: row[place].strip() for place in categories}
    fitting = [
        bool(field) and (field in categories[place]) == familiar for place, field in fields.items()
    ]
    return 2 * sum(fitting) > len(fitting)


def _distinct_names(label: str, fields: list[str]) -> list[str]:
    names: dict[str, None] = {}
    taken = set(fields)
    for place, field in enumerate(fields):
        name = base = field or f"column_{place + 1}"
        copy = 1
        while name in names or (name != field and name in taken):
            copy += 1
            name = f"{base} ({copy})"
        names[name] = None
    if repeated := [field for field, uses in Counter(fields).items() if field and uses > 1]:
        remark(label, f"repeated names get a number, as in 'name (2)': {some_names(repeated)}")
    return list(names)
