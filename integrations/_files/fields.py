"""From a block of whole lines to fields: by polars' parser if it is tidy, else field by field."""

import codecs
import re
from typing import NamedTuple

import numpy as np
import polars as pl


class Records(NamedTuple):
    fields: pl.Series  # record after record
    widths: np.ndarray  # [record]
    last_lines: np.ndarray  # [record]: counted from 1 within the block
    open_quote: int | None  # the line of the first quote that is not closed where its field ends

    def as_lists(self) -> list[list[str]]:
        fields, ends = self.fields.to_list(), self.widths.cumsum().tolist()
        return [fields[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _patterns(delimiter: str) -> tuple[str, str]:
    """Return regular expressions for the delimiter and for a quoted field."""
    quoted = '"(?:[^"]|"")*"'
    if delimiter == "\t":
        # Many writers of TSV never quote, so two quotes that are rows apart are plain characters.
        quoted = r'(?:"(?:[^"\t]|"")*"|"(?:[^"\n]|"")*")'
    return f"\\x{{{ord(delimiter):x}}}", quoted


def occurrences(block: bytes, character: str) -> int:
    """Count an ASCII character in the block, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _as_text(block: bytes) -> pl.Series:
    try:
        return pl.Series([block]).cast(pl.String)
    except pl.exceptions.PolarsError:
        # Python's error says more.
        return pl.Series([block.decode()])


def _quotes_enclose_fields(block: bytes, delimiter: str) -> bool:
    """Whether quotes open and close in turn, each at a field's edge or doubled."""
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    # Index −1 wraps to the last byte, a line break, so a quote at the start is at a field's edge.
    outside = (data.take(quotes[::2] - 1), data[1:].take(quotes[1::2]))
    edges = f'{delimiter}\n"'.encode()
    return len(quotes) % 2 == 0 and not any(one.tobytes().translate(None, edges) for one in outside)


def parse_tidy(block: bytes, delimiter: str, width: int) -> pl.DataFrame | None:
    """Return None unless each record has `width` fields, and each quote is where CSV has them.

    Polars alone would pad a short row, and guess at a stray quote.
    """
    has_quotes = b'"' in block
    # Polars would drop a leading mark or blank line.
    if not delimiter.isascii() or block.startswith((codecs.BOM_UTF8, b"\n")):
        return None
    if has_quotes and not _quotes_enclose_fields(block, delimiter):
        return None
    try:
        frame = pl.read_csv(
            # Polars may take a block that starts with x for zlib.
            b"#\n" + block if block.startswith(b"x") else block,
            skip_lines=int(block.startswith(b"x")),
            has_header=False,
            separator=delimiter,
            quote_char='"' if has_quotes else None,
            infer_schema=False,
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.width != width:
        return None
    if (not has_quotes or delimiter == "\t") and occurrences(block, "\n") != frame.height:
        rows_apart = pl.any_horizontal(pl.all().str.contains(r"(?s)\t.*\n|\n.*\t").any())
        if not has_quotes or frame.select(rows_apart).item():
            return None
    if frame[:, -1].has_nulls() or delimiter == " ":
        inside = pl.sum_horizontal(pl.all().str.count_matches(delimiter, literal=True).sum())
        expected = frame.height * (width - 1) + (frame.select(inside).item() if has_quotes else 0)
        if occurrences(block, delimiter) != expected or (
            delimiter == " " and frame.null_count().max_horizontal().item()
        ):
            return None
    return frame.with_columns(pl.col(one.name).fill_null("") for one in frame if one.null_count())


def _is_unquoted(block: bytes, delimiter: str) -> bool:
    """Whether the fields are just what lies between delimiters and line breaks."""
    return delimiter != " " and b'"' not in block and block.endswith(b"\n")


def _split(block: bytes, delimiter: str) -> pl.Series:
    text = _as_text(block).str.replace_all("\n", delimiter, literal=True)
    return text.str.split(delimiter)[0].head(-1)


def parse_filled(block: bytes, delimiter: str, width: int) -> pl.Series | None:
    """Return all fields, record after record, unless a line is quoted, ragged or may be blank."""
    if not delimiter.isascii() or not _is_unquoted(block, delimiter):
        return None
    between = delimiter.encode()
    visible = re.compile(rb"[^\x00- \x7f-\xff%b]" % re.escape(between))
    lines = block.split(b"\n")[:-1]
    if all(line.count(between) == width - 1 and visible.search(line) for line in lines):
        return _split(block, delimiter)
    return None


def parse_records(block: bytes, delimiter: str) -> Records:
    if _is_unquoted(block, delimiter):
        widths = np.array([line.count(delimiter.encode()) + 1 for line in block.split(b"\n")[:-1]])
        fields = _split(block, delimiter).str.strip_chars(" ")
        return Records(fields, widths, np.arange(1, len(widths) + 1), None)
    between, quoted = _patterns(delimiter)
    pattern = rf"(?: *{quoted} *|[^{between}\n]*)[{between}\n]"
    if delimiter == " ":
        pattern = rf" *(?:{quoted}|[^ \n]*)(?: *\n| )"
    tokens = _as_text(block).str.extract_all(pattern)[0]
    ends = np.flatnonzero(tokens.str.ends_with("\n").to_numpy())
    lines = tokens.str.count_matches("\n", literal=True).to_numpy().cumsum(dtype=np.int64)
    fields = tokens.str.head(-1).str.strip_chars(" ")
    is_quoted = fields.str.contains(rf"\A{quoted}\z")
    inside = fields.str.slice(1).str.head(-1).str.replace_all('""', '"', literal=True)
    stray = (fields.str.starts_with('"') & ~is_quoted).arg_true()
    open_quote = None
    if len(stray) and delimiter != "\t":
        open_quote = 1 + int(lines[stray[0] - 1] if stray[0] else 0)
    return Records(
        inside.zip_with(is_quoted, fields), np.diff(ends, prepend=-1), lines[ends], open_quote
    )


def ends_within_quotes(block: bytes, delimiter: str) -> bool:
    """Whether the last record may go on in the lines after this block."""
    between, quoted = _patterns(delimiter)
    field = rf'(?: *{quoted} *| *(?:[^" {between}\n][^{between}\n]*)?)'
    if delimiter == "\t":
        return bool(_as_text(block).str.contains(r'[\t\n] *"(?:[^"\t]|"")*\z').item())
    open_ended = rf'\A(?:{field}[{between}\n])* *"(?:[^"]|"")*\z'
    return b'"' in block and bool(_as_text(block).str.contains(open_ended).item())
