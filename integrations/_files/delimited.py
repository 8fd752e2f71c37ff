"""CSV, TSV and their kin, read as text in batches of rows."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from .decoding import open_text
from .header import SAMPLE_ROWS, is_blank, read_header, remark, remark_on_empty_rows, usual_width
from .options import ReadOptions

# On a tie the comma loses, since it also turns up in numbers and prose.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_CHARACTERS_PER_BATCH = 2**23
_MAX_FIELD_CHARACTERS = 2**24


@dataclass(frozen=True)
class Delimited:
    encoding: str
    delimiter: str
    names: list[str]
    first_row: int

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        places = {name: place for place, name in enumerate(self.names)}
        with open_text(path, self.encoding) as text:
            done = empty_rows = 0
            swallowed = False
            for line, _ in islice(_records(text, self.delimiter, 0), self.first_row):
                done = line
            while lines := text.readlines(_CHARACTERS_PER_BATCH):
                fields, widths, numbers = self._split(lines, text, done)
                before, done = done, int(numbers[-1])
                starts = self._row_starts(fields, widths, numbers)
                empty_rows += int(np.sum(widths == len(self.names))) - len(starts)
                self._check_for_header(label, fields, starts)
                if not swallowed and len(numbers) < done - before:
                    swallowed = self._check_for_swallowed_rows(label, fields, widths, numbers)
                yield pl.DataFrame({name: fields.gather(starts + places[name]) for name in names})
        remark_on_empty_rows(label, empty_rows)

    def _split(
        self, lines: list[str], rest: IO[str], done: int
    ) -> tuple[pl.Series, np.ndarray, np.ndarray]:
        """Return all fields in a row, with each record's number of fields and last line."""
        if not any('"' in line for line in lines):
            # Without quotes a line is a record, and polars splits those several times faster.
            split = pl.Series(lines).str.strip_suffix("\n").str.split(self.delimiter)
            widths = split.list.len().to_numpy().astype(np.int64)
            return split.explode(), widths, done + 1 + np.arange(len(lines))
        fields: list[str] = []
        sizes, numbers = [], []
        for number, record in _records(chain(lines, rest), self.delimiter, done):
            fields += record or [""]
            sizes.append(len(record) or 1)
            numbers.append(number)
            if number >= done + len(lines):
                break
        return pl.Series(fields), np.array(sizes), np.array(numbers)

    def _row_starts(self, fields: pl.Series, widths: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Pass over blank records, and refuse ragged ones."""
        starts = widths.cumsum() - widths
        filled = np.logical_or.reduceat(fields.str.strip_chars().ne("").to_numpy(), starts)
        if (ragged := filled & (widths != len(self.names))).any():
            first = ragged.argmax()
            raise ValueError(
                f"line {numbers[first]} has {widths[first]} field(s) where the first row has "
                f"{len(self.names)}. Mend that line, or check --delimiter and --skip-rows"
            )
        return starts[filled]

    def _check_for_header(self, label: str, fields: pl.Series, starts: np.ndarray) -> None:
        for place, name in enumerate(self.names):
            starts = starts[
                fields.gather(starts + place).str.strip_chars(" \ufeff").eq(name).to_numpy()
            ]
            if not len(starts):
                return
        remark(label, "a row repeats the header and counts as data; give joined files one by one")

    def _check_for_swallowed_rows(
        self, label: str, fields: pl.Series, widths: np.ndarray, numbers: np.ndarray
    ) -> bool:
        """Two stray quotes make one field of the rows between them, and that is valid CSV."""
        breaks = fields.str.count_matches("\n", literal=True)
        delimiters = fields.str.count_matches(self.delimiter, literal=True)
        found = ((breaks > 0) & (delimiters == breaks * (len(self.names) - 1))).arg_true()
        if len(found):
            last = numbers[np.searchsorted(widths.cumsum(), found[0], side="right")]
            remark(
                label,
                f"a quoted field that ends at line {last} seems to hold whole rows, which then "
                "count as one; check it for stray quotes",
            )
        return bool(len(found))


def sniff_delimited(path: Path, label: str, encoding: str, options: ReadOptions) -> Delimited:
    skipped = options.skip_rows or 0

    def sample(delimiter: str, strict: bool) -> list[list[str]]:
        with open_text(path, encoding) as text:
            records = _records(text, delimiter, 0, strict)
            return [record for _, record in islice(records, skipped + SAMPLE_ROWS)]

    delimiter = options.delimiter
    if delimiter is None:
        fits = {
            candidate: usual_width(sample(candidate, False)[skipped:]) for candidate in _DELIMITERS
        }
        delimiter = max(fits, key=lambda candidate: fits[candidate][1])
        if not fits[delimiter][1]:
            delimiter = ","
            if not all(map(is_blank, sample(delimiter, False))):
                remark(label, "found only one column; if there are more, give --delimiter")
        elif delimiter != ",":
            remark(
                label,
                f"guessed {_DELIMITERS[delimiter]} between fields; --delimiter overrides this",
            )
    return Delimited(encoding, delimiter, *read_header(label, sample(delimiter, True), options))


def _records(
    lines: Iterable[str], delimiter: str, done: int, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its last line, where `done` lines came before."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_FIELD_CHARACTERS))
    # The strict reader catches stray quotes, but would also refuse spaces after a closing one.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    trimmed = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=strict)
    last = 0
    try:
        for record in reader:
            last = reader.line_num
            yield done + last, record
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {done + last + 1} has a quote that is not closed where its field ends "
                f"({error}). Within a quoted field, write a quote twice"
            ) from error
