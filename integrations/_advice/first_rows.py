"""A look at the first rows of columns that have too many values to be coded."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from ctgpu._support.messages import recording_warnings

from .._columns.sources import Column, Source

_MOST_ROWS = 2**17


def first_rows(source: Source, names: list[Any]) -> dict[Any, Column]:
    """Return no column if the input cannot be read again, since advice must not stop a job."""
    columns: Sequence[Column] = []
    # Any warnings about the files were already given in the first pass.
    with recording_warnings(quietly=True), suppress(ValueError, pl.exceptions.PolarsError):
        columns = next(iter(source.parts[0].batches(names)), []) if names else []
    return {
        name: column.head(_MOST_ROWS) if isinstance(column, pl.Series) else column.iloc[:_MOST_ROWS]
        for name, column in zip(names, columns, strict=False)
    }
