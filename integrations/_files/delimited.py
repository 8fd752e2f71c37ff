"""CSV, TSV and their kin, read as text in batches of rows."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ctgpu._support.messages import Argument, Message

from .._columns.joined_columns import JoinedColumns
from .._columns.reading_advice import advise_on_empty_rows, advise_on_file, advise_on_guess
from .._columns.spellings import writes_decimal_commas
from .decoding import MAX_LINE_BYTES, Lines, LinesAboveFooter
from .fields import (
    Records,
    ends_within_quotes,
    occurrences,
    parse_filled,
    parse_records,
    parse_tidy,
)
from .header import (
    FEWEST_SAMPLE_ROWS,
    SAMPLE_ROWS,
    is_blank,
    read_header,
    usual_width,
    without_empty_rows,
)
from .options import ReadOptions

# On a tie the earlier delimiter wins. Commas and spaces come last, since they also occur in numbers
# and prose.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES, _MOST_SAMPLE_BYTES = 2**14, 2**20
# Small blocks reuse their memory, and large ones spread the cost of handling each column.
_BLOCK_BYTES, _BYTES_PER_COLUMN = (2**23, 2**25), 2**19
# From this width on, making a series for each column costs more than reading its fields.
_JOINED_FROM_WIDTH = 2**11
_FEWEST_BASKET_SIZES = 3


@dataclass(frozen=True)
class Delimited:
    is_text = True
    encoding: str
    delimiter: str
    names: list[str]
    lines_above: int
    row_names: bool  # whether each row has a first field that the header lacks
    header_rows: int = field(repr=False)
    footer: int = field(repr=False)
    has_decimal_commas: bool = field(repr=False)

    def frames(
        self, path: Path, label: str, names: Sequence[str]
    ) -> Iterator[pl.DataFrame | JoinedColumns]:
        width, done, empty_rows = len(self.names) + self.row_names, self.lines_above, 0
        place_of = {name: place + self.row_names for place, name in enumerate(self.names)}
        places = [place_of[name] for name in names]
        size = int(np.clip(width * _BYTES_PER_COLUMN, *_BLOCK_BYTES))
        with closing(LinesAboveFooter(path, self.encoding, self.footer)) as text:
            for block in _after_lines(text, done, size):
                if (joined := _joined(block, self.delimiter, width, places)) is not None:
                    done += joined.height
                    yield joined
                    continue
                if (frame := parse_tidy(block, self.delimiter, width)) is None:
                    block = _completed(block, text, self.delimiter, done)
                    frame = parse_tidy(block.rstrip(b"\n") + b"\n", self.delimiter, width)
                if frame is None:
                    frame = _whole_rows(_checked(block, self.delimiter, done), width, done)
                if (lines := occurrences(block, "\n")) > frame.height and b'"' in block:
                    self._check_for_swallowed_rows(label, frame, block, done)
                filled = without_empty_rows(frame)
                done, empty_rows = done + lines, empty_rows + frame.height - filled.height
                columns = filled.get_columns()
                yield pl.DataFrame([columns[place_of[name]].alias(name) for name in names])
        advise_on_empty_rows(label, empty_rows)

    def _check_for_swallowed_rows(
        self, label: str, frame: pl.DataFrame, block: bytes, done: int
    ) -> None:
        """Two stray quotes make one field of the rows between them, and that is valid CSV."""
        for column in frame.iter_columns():
            broken = column.filter(column.str.contains("\n", literal=True))
            breaks, delimiters = (
                broken.str.count_matches(one, literal=True) for one in ("\n", self.delimiter)
            )
            if len(suspects := broken.filter(delimiters == breaks * (frame.width - 1))):
                written = suspects[0].replace('"', '""').encode()
                last = done + 1 + block.count(b"\n", 0, block.find(written) + len(written))
                advise_on_file(
                    label,
                    f"a quoted field that ends at line {last} seems to hold whole rows, which then "
                    "count as one; check it for stray quotes",
                )
                return


def _joined(block: bytes, delimiter: str, width: int, places: list[int]) -> JoinedColumns | None:
    """The columns at `places`, if the block is wide and plain."""
    if width < _JOINED_FROM_WIDTH or (fields := parse_filled(block, delimiter, width)) is None:
        return None
    row_starts = np.arange(0, len(fields), width, dtype=np.uint32)
    values = fields.gather(np.add.outer(np.array(places, np.uint32), row_starts).ravel())
    return JoinedColumns(values, len(row_starts), list(range(len(places))))


def _after_lines(text: Lines, skipped: int, size: int) -> Iterator[bytes]:
    while block := text.read(size):
        if skipped:
            *above, block = block.split(b"\n", skipped)
            skipped -= len(above)
        if block:
            yield block


def _completed(block: bytes, text: Lines, delimiter: str, done: int) -> bytes:
    """Add lines to a block that ends within a quoted field."""
    added = 0
    while ends_within_quotes(block, delimiter) and (more := text.read(added + 1)):
        block, added = block + more, added + len(more)
        if added > MAX_LINE_BYTES:
            line = done + (parse_records(block, delimiter).open_quote or 1)
            raise ValueError(
                f"the quoted field at line {line} has over {MAX_LINE_BYTES:,} bytes, "
                "which is the limit; shorten it, or close its quote"
            )
    return block


def _checked(block: bytes, delimiter: str, done: int) -> Records:
    records = parse_records(block, delimiter)
    if records.open_quote:
        raise ValueError(
            f"line {done + records.open_quote} has a quote that is not closed where its field "
            "ends. Within a quoted field, write a quote twice"
        )
    return records


def _whole_rows(records: Records, width: int, done: int) -> pl.DataFrame:
    """Pass over blank lines, and refuse ragged rows."""
    fields, widths, last_lines, _ = records
    starts = widths.cumsum() - widths
    filled = np.logical_or.reduceat(fields.str.strip_chars().ne("").to_numpy(), starts)
    if (ragged := filled & (widths != width)).any():
        first = ragged.argmax()
        raise ValueError(
            Message(
                f"line {done + last_lines[first]} has {widths[first]} field(s) where the first row "
                f"has {width}. Mend that line, or check ",
                Argument("delimiter"),
                ", ",
                Argument("skip_rows"),
                " and ",
                Argument("skip_footer"),
            )
        )
    starts = starts[(widths == width) & (filled | (width > 1))]
    return pl.DataFrame([fields.gather(starts + place).alias(str(place)) for place in range(width)])


def sniff_delimited(path: Path, label: str, encoding: str, options: ReadOptions) -> Delimited:
    skipped = options.skip_rows or 0
    above = skipped + (options.header_rows or 0)
    with closing(LinesAboveFooter(path, encoding, options.skip_footer)) as text:
        head, wanted = b"", above + SAMPLE_ROWS
        while head.count(b"\n") < wanted and (more := text.read(len(head) + _SAMPLE_BYTES)):
            head += more
            if len(head) > _MOST_SAMPLE_BYTES:
                wanted = above + FEWEST_SAMPLE_ROWS
        if options.delimiter is None:
            _refuse_if_saved_again(head, skipped)
        delimiter = options.delimiter or _guess_delimiter(label, head, skipped)
        # Fields of many lines may have left too few rows.
        while True:
            records = _checked(head := _completed(head, text, delimiter, 0), delimiter, 0)
            if len(records.widths) >= wanted or not (more := text.read(len(head) + 1)):
                break
            head += more
    rows = records.as_lists()[:wanted]
    _refuse_baskets(rows[above:], delimiter)
    if _has_spare_header_field(rows[skipped:]):
        next(row for row in rows[skipped:] if not is_blank(row)).pop()
    row_names = options.header is not False and _has_row_names(rows[skipped:])
    if row_names and options.transpose:
        # The row names name the variables, so they must be read as a column.
        next(row for row in rows[skipped:] if not is_blank(row)).insert(0, "")
        row_names = False
    elif row_names:
        advise_on_file(
            label, "the header is one field short, so the first field of a row is its name"
        )
        width = usual_width(rows[skipped:])[0]
        rows = [row[len(row) == width :] for row in rows]
    names, first_row, header_rows = read_header(label, rows, options)
    lines_above = int(records.last_lines[first_row - 1]) if first_row else 0
    layout = lines_above, row_names, header_rows, options.skip_footer
    has_commas = writes_decimal_commas(
        {field for row in rows[first_row:] for field in row}, delimiter
    )
    return Delimited(encoding, delimiter, names, *layout, has_commas)


def _refuse_baskets(rows: list[list[str]], delimiter: str) -> None:
    """Lines of many lengths that pick from one set of labels, each once, are lists of items."""
    lines = [row for row in rows if not is_blank(row)]
    widths = Counter(map(len, lines))
    if len(widths) < _FEWEST_BASKET_SIZES or 3 * max(widths.values()) > 2 * len(lines):
        return
    later = {field for row in lines for field in row[1:]}
    are_baskets = (row[0] in later and len(set(row)) == len(row) for row in lines)
    if 2 * sum(are_baskets) > len(lines):
        separator = shlex.quote(delimiter.replace("\t", "\\t"))
        raise ValueError(
            Message(
                f"its lines have {min(widths)} to {max(widths)} fields, so each line looks like a "
                "basket of items. Reshape the file to a line for each item, as ",
                f"awk -F{separator} '{{for (i = 1; i <= NF; i++) print NR FS $i}}' FILE does, ",
                "and read that with ",
                Argument("header", False),
                " and ",
                Argument("items", ["column_1", "column_2"]),
            )
        )


def _guess_delimiter(label: str, head: bytes, skipped: int) -> str:
    def fit(delimiter: str) -> int:
        records = parse_records(head, delimiter)
        rows = records.as_lists()[skipped : skipped + SAMPLE_ROWS]
        width, count = usual_width(rows)
        if delimiter == " ":
            # Spaces are everywhere, so they must split every line alike.
            widths = [len(row) for row in rows if not is_blank(row)]
            regular = not records.open_quote and count >= len(widths) - (widths[:1] == [width - 1])
            return len(widths) if regular and count else 0
        # A wrong delimiter leaves quotes that do not close where a field ends.
        return count - (count > 1 and records.open_quote is not None)

    fits = {delimiter: delimiter.encode() in head and fit(delimiter) for delimiter in _DELIMITERS}
    delimiter = max(fits, key=fits.__getitem__)
    if not fits[delimiter]:
        if head.strip():
            advise_on_file(
                label,
                Message("found only one column; if there are more, give ", Argument("delimiter")),
            )
        return ","
    if delimiter != ",":
        advise_on_guess(label, f"guessed {_DELIMITERS[delimiter]} between fields", "delimiter")
    return delimiter


def _has_row_names(rows: list[list[str]]) -> bool:
    """R's write.table leaves the names of its rows without a heading."""
    header, *data = [row for row in rows if not is_blank(row)] or [[]]
    if len(header) < 2 or len(data) < 2 or any(len(row) != len(header) + 1 for row in data):
        return False
    return len({row[0] for row in data}) == len(data) and not all(
        is_blank(row[-1:]) for row in data
    )


def _has_spare_header_field(rows: list[list[str]]) -> bool:
    """Some programs end the header with a delimiter, and no other line."""
    header, *data = [row for row in rows if not is_blank(row)] or [[]]
    return bool(data) and is_blank(header[-1:]) and all(len(row) == len(header) - 1 for row in data)


def _refuse_if_saved_again(head: bytes, skipped: int) -> None:
    """A spreadsheet that expects semicolons cuts a comma file at them, and pads its short lines."""
    header, *lines = head.split(b"\n")[skipped : skipped + SAMPLE_ROWS] or [b""]
    names, lines = header.rstrip(b";"), [line for line in lines if line.strip(b"; ")]
    if names == header or b";" in names or not (commas := names.count(b",")):
        return
    padding = len(header) - len(names)
    fitting = [line.count(b";") >= padding and line.count(b",") >= commas for line in lines]
    if lines and sum(fitting) > 0.9 * len(lines):
        raise ValueError(
            Message(
                "looks like a comma file that a spreadsheet split at semicolons and saved again. "
                "Use the original, or delete the semicolons at the end of each line and use ",
                Argument("delimiter", ","),
            )
        )
