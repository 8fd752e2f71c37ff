"""CSV, TSV and their kin, read as text in batches of rows."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from ctgpu._support.messages import Argument, Message
from ctgpu._support.threads import one_ahead
from ctgpu._support.tuning import tuning

from .._columns.joined_columns import JoinedColumns
from .._columns.spellings import writes_decimal_commas
from .decoding import MAX_LINE_BYTES, Lines, open_text
from .fields import Block, Fields
from .header import FEWEST_SAMPLE_ROWS, SAMPLE_ROWS, filled_rows, is_blank, read_header, usual_width
from .options import ReadOptions
from .reading_notes import advise_on_empty_rows, advise_on_file, advise_on_guess

# On a tie the earlier delimiter wins. Commas and spaces come last, since they also occur in numbers
# and prose.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES, _MOST_SAMPLE_BYTES = 2**14, 2**20
# Small blocks reuse their memory, and large ones spread the cost of handling each column.
_BLOCK_BYTES, _BYTES_PER_COLUMN = (2**23, 2**25), 2**19
# In a block with fewer rows, handling each column would cost more than handling each row.
_JOINED_UP_TO_ROWS_PER_COLUMN = 8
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
        width, dropped = len(self.names) + self.row_names, 0
        place_of = {name: place + self.row_names for place, name in enumerate(self.names)}
        places = [place_of[name] for name in names]
        for block in one_ahead(self._blocks(path, _block_bytes(width))):
            # Only all columns together can tell whether a row is empty.
            parsed = range(width) if len(places) == width or _has_empty_line(block) else places
            if block.line_count < _JOINED_UP_TO_ROWS_PER_COLUMN * len(parsed):
                batch, empty = _joined(label, block, width, places)
                yield batch
            else:
                columns, empty = _separate(label, block, width, parsed)
                chosen = (_categorical(*columns[place]) for place in places)
                yield pl.DataFrame(dict(zip(names, chosen, strict=True)))
            dropped += empty
        advise_on_empty_rows(label, dropped)

    def _blocks(self, path: Path, size: int) -> Iterator[Block]:
        """Cut the data into blocks of whole rows."""
        with open_text(path, self.encoding) as file:
            for _ in range(self.lines_above):
                file.readline()
            lines, done = Lines(file, self.footer), self.lines_above
            while text := lines.read(size):
                block = _completed(Block(text, self.delimiter, done), lines)
                yield block
                done += block.line_count


def _block_bytes(width: int) -> int:
    if tuning.batch_rows:
        return tuning.batch_rows * width * 4
    return int(np.clip(width * _BYTES_PER_COLUMN, *_BLOCK_BYTES))


def _joined(label: str, block: Block, width: int, places: list[int]) -> tuple[JoinedColumns, int]:
    """Return the columns at `places` without the empty rows, and the number of such rows."""
    block.check_widths(width)
    labels, codes = block.fields()
    widths, _, is_blank_row = np.array(block.shapes).T
    row_starts = (widths.cumsum() - widths)[is_blank_row == 0]
    if len(widths) < block.line_count:
        _check_for_swallowed_rows(label, block, width, [labels])
    values = _categorical(labels, codes[np.add.outer(places, row_starts).ravel()])
    empty = int(np.sum(widths == width)) - len(row_starts)
    return JoinedColumns(values, len(row_starts), list(range(len(places)))), empty


def _separate(
    label: str, block: Block, width: int, places: Sequence[int]
) -> tuple[dict[int, Fields], int]:
    """Return the columns at `places` without the empty rows, and the number of such rows."""
    columns, is_whole = block.columns(width, places), len(places) == width
    if len(columns[0].codes) < block.line_count and '"' in block.text:
        every = columns if is_whole else block.columns(width, range(width))
        _check_for_swallowed_rows(label, block, width, [column.labels for column in every])
    if empty := _empty_rows(columns) if is_whole else []:
        columns = [Fields(labels, np.delete(codes, empty)) for labels, codes in columns]
    return dict(zip(places, columns, strict=True)), len(empty)


def _categorical(labels: pl.Series, codes: np.ndarray) -> pl.Series:
    return labels.cast(pl.Categorical(pl.Categories.random())).gather(codes.view(np.uint32))


def _has_empty_line(block: Block) -> bool:
    line = rf'[\s"{re.escape(block.delimiter)}]*\n'
    return bool(re.match(line, block.text) or re.search(r"\n" + line, block.text))


def _empty_rows(columns: list[Fields]) -> list[int]:
    empty = np.arange(len(columns[0].codes))
    for labels, codes in columns:
        is_blank_label = (labels.str.strip_chars() == "").to_numpy()
        if not len(empty := empty[is_blank_label[codes[empty]]]):
            break
    return empty.tolist()


def _check_for_swallowed_rows(label: str, block: Block, width: int, texts: list[pl.Series]) -> None:
    """Two stray quotes make one field of the rows between them, and that is valid CSV."""
    fields = pl.concat(texts)
    broken = fields.filter(fields.str.contains("\n", literal=True))
    breaks, delimiters = (
        broken.str.count_matches(one, literal=True) for one in ("\n", block.delimiter)
    )
    if len(suspects := broken.filter(delimiters == breaks * (width - 1))):
        written = suspects[0].rstrip(" ").replace('"', '""')
        end = block.text.find(written) + len(written)
        last = block.lines_above + block.text.count("\n", 0, end) + 1
        advise_on_file(
            label,
            f"a quoted field that ends at line {last} seems to hold whole rows, which then "
            "count as one; check it for stray quotes",
        )


def _completed(block: Block, lines: Lines) -> Block:
    """Add lines to a block that ends within a quoted field, and refuse a quote that stays open."""
    added = 0
    while block.ends_within_quotes and (more := lines.read(added + 1)):
        added += len(more)
        if added > MAX_LINE_BYTES:
            line = block.unclosed_line or block.lines_above + 1
            raise ValueError(
                f"the quoted field at line {line} has over {MAX_LINE_BYTES:,} bytes, "
                "which is the limit; shorten it, or close its quote"
            )
        block = replace(block, text=block.text + more)
    if block.unclosed_line:
        raise ValueError(
            f"line {block.unclosed_line} has a quote that is not closed where its field "
            "ends. Within a quoted field, write a quote twice"
        )
    return block


def sniff_delimited(path: Path, label: str, encoding: str, options: ReadOptions) -> Delimited:
    skipped = options.skip_rows or 0
    above = skipped + (options.header_rows or 0)
    with open_text(path, encoding) as file:
        lines, head, wanted = Lines(file, options.skip_footer), "", above + SAMPLE_ROWS
        while head.count("\n") < wanted and (more := lines.read(len(head) + _SAMPLE_BYTES)):
            head += more
            if len(head) > _MOST_SAMPLE_BYTES:
                wanted = above + FEWEST_SAMPLE_ROWS
        if not head:
            raise ValueError("is empty")
        if options.delimiter is None:
            _refuse_if_saved_again(head, skipped)
        delimiter = options.delimiter or _guess_delimiter(label, head, skipped)
        block = _completed(Block(head, delimiter), lines)
        # Fields of many lines may have left too few rows.
        while len(block.shapes) < wanted and (more := lines.read(len(block.text) + 1)):
            block = _completed(Block(block.text + more, delimiter), lines)
    rows = block.rows()[:wanted]
    _refuse_baskets(filled_rows(rows[above:]), delimiter)
    header, *data = filled_rows(rows[skipped:]) or [[]]
    if _has_spare_header_field(header, data):
        header.pop()
    row_names = options.header is not False and _has_row_names(header, data)
    if row_names and options.transpose:
        # The row names name the variables, so they must be read as a column.
        header.insert(0, "")
        row_names = False
    elif row_names:
        advise_on_file(
            label, "the header is one field short, so the first field of a row is its name"
        )
        rows = [row[len(row) == len(header) + 1 :] for row in rows]
    names, first_row, header_rows = read_header(label, rows, options)
    lines_above = block.shapes[first_row - 1].last_line if first_row else 0
    layout = lines_above, row_names, header_rows, options.skip_footer
    has_commas = writes_decimal_commas(
        {field for row in rows[first_row:] for field in row}, delimiter
    )
    return Delimited(encoding, delimiter, names, *layout, has_commas)


def _refuse_baskets(lines: list[list[str]], delimiter: str) -> None:
    """Lines of many lengths that pick from one set of labels, each once, are lists of items."""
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


def _guess_delimiter(label: str, head: str, skipped: int) -> str:
    def fit(delimiter: str) -> int:
        block = Block(head, delimiter)
        shapes = block.shapes[skipped : skipped + SAMPLE_ROWS]
        widths = [shape.width for shape in shapes if not shape.is_blank]
        width, count = usual_width(widths)
        if delimiter == " ":
            # Spaces are everywhere, so they must split every line alike.
            fewest = len(widths) - (widths[:1] == [width - 1])
            regular = count >= fewest and not block.unclosed_line
            return len(widths) if regular and count else 0
        # A wrong delimiter leaves quotes that do not close where a field ends.
        return count - (count > 1 and block.unclosed_line is not None)

    fits = {delimiter: delimiter in head and fit(delimiter) for delimiter in _DELIMITERS}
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


def _has_row_names(header: list[str], data: list[list[str]]) -> bool:
    """R's write.table leaves the names of its rows without a heading."""
    if len(header) < 2 or len(data) < 2 or any(len(row) != len(header) + 1 for row in data):
        return False
    are_distinct = len({row[0] for row in data}) == len(data)
    return are_distinct and not all(is_blank(row[-1:]) for row in data)


def _has_spare_header_field(header: list[str], data: list[list[str]]) -> bool:
    """Some programs end the header with a delimiter, and no other line."""
    return bool(data) and is_blank(header[-1:]) and all(len(row) == len(header) - 1 for row in data)


def _refuse_if_saved_again(head: str, skipped: int) -> None:
    """A spreadsheet that expects semicolons cuts a comma file at them, and pads its short lines."""
    header, *lines = head.split("\n")[skipped : skipped + SAMPLE_ROWS] or [""]
    names, lines = header.rstrip(";"), [line for line in lines if line.strip("; ")]
    if names == header or ";" in names or not (commas := names.count(",")):
        return
    padding = len(header) - len(names)
    fitting = [line.count(";") >= padding and line.count(",") >= commas for line in lines]
    if lines and sum(fitting) > 0.9 * len(lines):
        raise ValueError(
            Message(
                "looks like a comma file that a spreadsheet split at semicolons and saved again. "
                "Use the original, or delete the semicolons at the end of each line and use ",
                Argument("delimiter", ","),
            )
        )
