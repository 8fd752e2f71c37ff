"""A column of frequency weights as counts."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import MAX_N

from .from_pandas import by_values
from .selection import Selection
from .sources import is_missing

# "1.000" and "1,000" could be one or a thousand, so they are left out. R writes 1e+05.
_WHOLE_TEXT = r"^(\d+([.,](0|00|0{4,}))?|\d([.,]\d+)?[eE]\+?\d+)$"


def row_counts(
    columns: Sequence[pl.Series], names: list[Any], selection: Selection, is_text: bool
) -> np.ndarray | None:
    """How many observations each row of a batch stands for, or None if each stands for one.

    A row that lacks a required value stands for none. `names` are those of the `columns`.
    """
    counts = None
    if selection.weights is not None:
        counts = read_weights(selection.weights, columns[names.index(selection.weights)], is_text)
    for name in selection.required:
        if (is_lacking := is_missing(columns[names.index(name)])).any():
            counts = np.where(is_lacking, 0, 1 if counts is None else counts)
    return counts


def read_weights(name: Any, column: pl.Series, is_text: bool) -> np.ndarray:
    if isinstance(column.dtype, pl.Enum):
        raise ValueError(
            f"weights column {name!r} holds labelled levels, not counts; remove its value labels, "
            "or cast it to integers"
        )
    values = _as_floats(by_values(column), is_text)
    bad = ~((values >= 0) & (values <= MAX_N) & (values == np.floor(values)))
    if bad.any():
        weight = column[int(bad.argmax())]
        if pd.isna(weight) is True:
            raise ValueError(
                f"weights column {name!r} has a missing value; fill it or drop the row"
            )
        raise ValueError(
            Message(
                f"weights column {name!r} must hold whole-number counts from 0 to {MAX_N:,}, got "
                f"{weight!r}. A weight says how many observations a row stands for. Fractional "
                "survey weights do not, rounded or not, and would make the p-values far too "
                "small: for those, use ",
                Argument("weights", name, form="survey"),
            )
        )
    return values.astype(np.int64)


def _as_floats(column: pl.Series, is_text: bool) -> np.ndarray:
    """NaN stands for whatever is not a number."""
    if is_text and isinstance(column.dtype, pl.String | pl.Categorical):
        whole = column.cast(pl.String).str.extract(_WHOLE_TEXT)
        return whole.str.replace(",", ".").cast(float).to_numpy()
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64).to_numpy()
    numbers = (value if isinstance(value, Real | Decimal) else np.nan for value in column.to_list())
    return np.fromiter(numbers, np.float64, len(column))
