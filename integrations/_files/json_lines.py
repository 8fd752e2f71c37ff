"""JSON Lines, read as text in batches of rows, since a field may change its type at any line."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from .._columns.sources import batch_rows
from .decoding import lines_of

_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_DECODER = json.JSONDecoder(
    parse_int=str,
    # Writers turn whole numbers into 1.0 where a column has gaps.
    parse_float=lambda text: repr(float(text)).removesuffix(".0"),
    parse_constant=lambda word: None if word == "NaN" else repr(float(word)),
)


@dataclass(frozen=True)
class JsonLines:
    is_text = True
    encoding: str
    names: list[str]

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        records = _records(path, self.encoding)
        # Python objects take about eight times the room of polars' cells.
        while batch := list(islice(records, batch_rows(8 * len(self.names)))):
            yield pl.DataFrame({name: _column([row.get(name) for row in batch]) for name in names})


def is_json(path: Path, encoding: str) -> bool:
    with closing(lines_of(path, encoding)) as lines:
        first = next((line for line in lines if line.strip()), "").lstrip()
    if _SUFFIXES & {suffix.lower() for suffix in path.suffixes}:
        return bool(first)
    return first.startswith(('{"', '{ "', '[{"'))


def sniff_json_lines(path: Path, encoding: str) -> JsonLines:
    fields: dict[str, Any] = {}
    for record in _records(path, encoding):
        fields |= record
    return JsonLines(encoding, list(fields))


def _records(path: Path, encoding: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines_of(path, encoding), 1):
        try:
            record = _DECODER.decode(line)
        except ValueError:
            record = None
        except RecursionError:
            raise ValueError(
                f"line {number} nests lists or objects too deeply to read, by the hundreds; "
                "flatten it or drop that field"
            ) from None
        if isinstance(record, dict):
            yield record
        elif line.strip():
            raise ValueError(
                f"line {number} is not a JSON object; JSON Lines has one whole object per line"
            )


def _column(values: list[Any]) -> pl.Series:
    types = set(map(type, values))
    if types & {list, dict}:
        # Such a column is never tested, so only its gaps matter.
        return pl.Series([None if v is None else [] for v in values], dtype=pl.List(pl.String))
    if bool in types:
        values = [str(value).lower() if isinstance(value, bool) else value for value in values]
    return pl.Series(values, dtype=pl.String)
