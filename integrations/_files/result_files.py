"""Write a result's frame as Parquet, CSV or JSON Lines."""

import json
from pathlib import Path
from typing import IO, Any

import polars as pl

from ctgpu._support.atomic import replacing

RESULT_SUFFIXES = (".parquet", ".csv", ".jsonl")
RESULT_FORMAT_VERSION = 1
_PLAIN_NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$"
_FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"


def write_result(result: pl.DataFrame, path: Path, record: dict[str, Any]) -> None:
    try:
        with replacing(path) as file:
            if path.suffix.lower() == ".parquet":
                text = json.dumps({"format": RESULT_FORMAT_VERSION, **record}, default=str)
                result.write_parquet(file, metadata={"ctgpu": text})
            elif path.suffix.lower() == ".jsonl":
                # JSON has no infinity, and null would say that there is no statistic.
                for rows in result.iter_slices():
                    file.write(_json_lines(rows))
            else:
                write_csv(result, file)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise OSError(f"{path}: could not be written: {error}") from error


def _json_lines(rows: pl.DataFrame) -> bytes:
    lines = rows.write_ndjson().split("\n")
    for column in rows.select(pl.col(pl.Float64)):
        for place in column.is_infinite().fill_null(value=False).arg_true():
            lines[place] = lines[place].replace(f'"{column.name}":null', f'"{column.name}":1e999')
    return "\n".join(lines).encode()


def write_csv(frame: pl.DataFrame, file: IO[bytes]) -> None:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    text = pl.col(pl.String)
    guarded = text.str.replace(_FORMULA_START, "'${1}")
    safe = without_lists(frame).with_columns(
        pl.when(text.str.contains(_PLAIN_NUMBER)).then(text).otherwise(guarded)
    )
    # Python does the writing, so that a closed pipe is the usual quiet error.
    for number, rows in enumerate(safe.iter_slices() if len(safe) else [safe]):
        file.write(rows.write_csv(include_header=number == 0).encode())
    file.flush()


def without_lists(frame: pl.DataFrame) -> pl.DataFrame:
    """Join each list of texts into one text, because CSV has no lists."""
    return frame.with_columns(pl.col(pl.List(pl.String)).list.join("; "))
