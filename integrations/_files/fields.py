"""From a block of whole lines to fields, by pyarrow's CSV parser.

The parser accepts any quote, also one that is never closed, and takes the spaces before a quote for
text. So a block's quotes are checked first, and a loosely written block is made standard CSV.
"""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import compute, csv

from ctgpu._support.messages import Argument, Message
from ctgpu._support.resources import core_count

# The delimiter of a block that has been rewritten.
_UNIT_SEPARATOR = "\x1f"
_QUOTED = '"(?:[^"]|"")*"'
# Many writers of TSV never quote, so two quotes that are rows apart are plain characters.
_QUOTED_IN_TSV = r'(?:"(?:[^"\t]|"")*"|"(?:[^"\n]|"")*")'
# White space as Unicode and polars know it. Python adds four control characters.
_SPACE = r"[^\S\x1c-\x1f]"
_LEAST_PIECE_BYTES = 2**20


class RowShape(NamedTuple):
    width: int
    last_line: int
    is_blank: bool


class Fields(NamedTuple):
    labels: pl.Series
    codes: np.ndarray  # each field's place among the labels


class _StandardCsv(NamedTuple):
    data: bytes
    delimiter: str


@dataclass(frozen=True)
class Block:
    """Whole lines, each ending in "\\n". The spaces around its fields have no meaning."""

    text: str
    delimiter: str
    lines_above: int = 0

    @cached_property
    def line_count(self) -> int:
        # Several times faster than `str.count`.
        return int(np.count_nonzero(np.frombuffer(self._standard.data, np.uint8) == ord("\n")))

    @property
    def unclosed_line(self) -> int | None:
        """The line of the first quote that is not closed where its field ends."""
        rest = self._from_unclosed_quote
        return self.lines_above + self.text.count("\n") - rest.count("\n") + 1 if rest else None

    @property
    def ends_within_quotes(self) -> bool:
        """Whether the last row may go on in the lines after this block."""
        if self.delimiter == "\t":
            return '"' in self.text and _matches(self.text, r'[\t\n] *"(?:[^"\t]|"")*\z')
        return _matches(self._from_unclosed_quote, r'\A *"(?:[^"]|"")*\z')

    def columns(self, width: int, places: Sequence[int]) -> list[Fields]:
        """Read the columns at `places`. Pass over blank lines, and refuse ragged rows."""
        data, delimiter = self._standard

        def on_ragged(row: csv.InvalidRow) -> str:
            return "skip" if _is_blank(row.text, delimiter) else "error"

        # Threads need rows that fit their pieces, and must not call back into Python.
        with suppress(pa.ArrowInvalid):
            return _parse(data, delimiter, width, places, threads=core_count())
        try:
            return _parse(data, delimiter, width, places, on_ragged)
        except pa.ArrowInvalid:
            self.check_widths(width)
            raise

    def fields(self) -> Fields:
        """Read all fields, row after row. Unlike `columns`, this has no cost for each column."""
        data, delimiter = self._standard
        # With each field on a line of its own, all fit in one column. A block has no other "\r".
        ((labels, codes),) = _parse(data.replace(delimiter.encode(), b"\r\n"), delimiter, 1, [0])
        return Fields(labels.str.replace_all("\r\n", delimiter, literal=True), codes)

    def rows(self) -> list[list[str]]:
        labels, codes = self.fields()
        texts = iter(labels.str.strip_chars(" ").to_numpy()[codes].tolist())
        return [list(islice(texts, shape.width)) for shape in self.shapes]

    @cached_property
    def shapes(self) -> list[RowShape]:
        data, delimiter = self._standard
        shapes, line = [], self.lines_above

        def note(row: csv.InvalidRow) -> str:
            nonlocal line
            line += row.text.count("\n") + 1
            is_blank = _is_blank(row.text.replace(delimiter + "\n", "\n"), delimiter)
            shapes.append(RowShape(row.actual_columns - 1, line, is_blank))
            return "skip"

        # The parser describes only rows that do not fit. With a spare field, none fits one column.
        _parse(data.replace(b"\n", delimiter.encode() + b"\n"), delimiter, 1, [0], note)
        return shapes

    def check_widths(self, width: int) -> None:
        for shape in self.shapes:
            if shape.width != width and not shape.is_blank:
                raise ValueError(
                    Message(
                        f"line {shape.last_line} has {shape.width} field(s) where the first row "
                        f"has {width}. Mend that line, or check ",
                        Argument("delimiter"),
                        ", ",
                        Argument("skip_rows"),
                        " and ",
                        Argument("skip_footer"),
                    )
                )

    @cached_property
    def _is_standard(self) -> bool:
        """Whether each quoted field is closed, and no spaces lie around it."""
        if self.delimiter == " ":
            field = rf'(?:{_QUOTED}|[^" \n][^ \n]*)'
            return _matches(self.text, rf"\A(?:(?:{field}(?: {field})*)?\n)*\z")
        between, quoted, unquoted = _patterns(self.delimiter)
        all_fields = rf"\A(?:(?:{quoted}|{unquoted})[{between}\n])*\z"
        return '"' not in self.text or _matches(self.text, all_fields)

    @cached_property
    def _from_unclosed_quote(self) -> str:
        if self.delimiter == "\t" or self._is_standard:
            return ""
        between, quoted, unquoted = _patterns(self.delimiter)
        sound_fields = rf"\A(?:(?: *{quoted} *|{unquoted})[{between}\n])*"
        return self.text[len(pl.Series([self.text]).str.extract_all(sound_fields)[0][0]) :]

    @cached_property
    def _standard(self) -> _StandardCsv:
        # The parser can overlook a delimiter that follows a NUL (apache/arrow#50481).
        text = self.text.replace("\0", "\N{SYMBOL FOR NULL}")
        if self._is_standard and self.delimiter.isascii():
            return _StandardCsv(text.encode(), self.delimiter)
        between, quoted, _ = _patterns(self.delimiter)
        if self.delimiter == " ":
            field = rf" *(?:({quoted})|([^ \n]*))(?: *(\n)| )"
        else:
            field = rf"(?: *({quoted}) *|([^{between}\n]*))(?:(\n)|{between})"
        if self.delimiter != _UNIT_SEPARATOR:
            text = text.replace(_UNIT_SEPARATOR, "\N{SYMBOL FOR UNIT SEPARATOR}")
        # An unquoted field gets a space before it, after which any quote is a plain character.
        rewritten = "${1} ${2}" + _UNIT_SEPARATOR + "${3}"
        text = pl.Series([text]).str.replace_all(field, rewritten).item()
        return _StandardCsv(text.replace(_UNIT_SEPARATOR + "\n", "\n").encode(), _UNIT_SEPARATOR)


def _patterns(delimiter: str) -> tuple[str, str, str]:
    """Return regular expressions for the delimiter, a quoted field and an unquoted field."""
    between = f"\\x{{{ord(delimiter):x}}}"
    unquoted = rf' *(?:[^" {between}\n][^{between}\n]*)?'
    return between, _QUOTED_IN_TSV if delimiter == "\t" else _QUOTED, unquoted


def _matches(text: str, pattern: str) -> bool:
    """Arrow's regular expressions take linear time, and are much faster than Python's."""
    return bool(text and compute.match_substring_regex(text, pattern).as_py())


def _is_blank(row: str, delimiter: str) -> bool:
    return bool(re.fullmatch(rf'(?:{_SPACE}|{re.escape(delimiter)}|"{_SPACE}*"(?!"))*+', row))


def _parse(
    data: bytes,
    delimiter: str,
    width: int,
    places: Sequence[int],
    on_ragged: Callable[[csv.InvalidRow], str] | None = None,
    threads: int = 1,
) -> list[Fields]:
    # The parser drops one byte-order mark at the start, and this one spares the text's own.
    data = codecs.BOM_UTF8 + data if data.startswith(codecs.BOM_UTF8) else data
    names = list(map(str, range(width)))
    wanted = [names[place] for place in places]
    piece = max(len(data) // threads + 1, _LEAST_PIECE_BYTES)
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, block_size=piece, use_threads=piece < len(data)),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=width > 1,
            invalid_row_handler=on_ragged,
        ),
        csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.dictionary(pa.int32(), pa.string())),
            check_utf8=False,
        ),
    )
    columns = (column.combine_chunks() for column in table.columns)
    return [Fields(pl.Series(one.dictionary), one.indices.to_numpy()) for one in columns]
