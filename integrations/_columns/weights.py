"""A column of frequency weights as counts."""

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._limits import MAX_N

from .._sources import Column

# "1.000" and "1,000" could be one or a thousand, so they are left out.
_WHOLE_TEXT = r"^(\d+)(?:[.,]0{1,2})?$"


def read_weights(name: Any, column: Column, is_text: bool) -> np.ndarray:
    if isinstance(column, pl.Series):
        numbers = column
        if is_text and column.dtype == pl.String:
            numbers = column.str.extract(_WHOLE_TEXT).cast(pl.Float64)
        numeric = numbers.dtype.is_numeric() or numbers.dtype == pl.Boolean
        values = numbers.cast(pl.Float64).to_numpy() if numeric else np.full(len(column), np.nan)
    elif (plain := column.infer_objects()).dtype.kind in "iufb":
        values = plain.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.full(len(column), np.nan)
    bad = ~((values >= 0) & (values <= MAX_N) & (values == np.floor(values)))
    if bad.any():
        place = int(bad.argmax())
        found = column[place] if isinstance(column, pl.Series) else column.iloc[[place]].tolist()[0]
        if pd.isna(found) is True:
            raise ValueError(
                f"weights column {name!r} has a missing value; fill it or drop the row"
            )
        raise ValueError(
            f"weights column {name!r} must hold whole-number counts from 0 to {MAX_N:,}, got "
            f"{found!r}. A weight says how many observations a row stands for. Fractional "
            "survey weights do not, and would make the p-values wrong: use a design-based test "
            "such as Rao–Scott for those"
        )
    return values.astype(np.int64)
