"""Result columns as a pandas or polars frame. NaN and None become each library's null."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ctgpu._support.text import encodable


@dataclass(frozen=True)
class Labelled:
    codes: np.ndarray  # [row]: places in `labels`
    labels: Sequence[Any]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.fromiter(self.labels, object, len(self.labels))[self.codes]


if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

# A column that is given as a list has a list of names in each entry. A masked array holds integers.
Columns: TypeAlias = Mapping[str, np.ndarray | Labelled | list[list[Any]]]


def as_frame(columns: Columns, is_pandas: bool) -> Any:
    return as_pandas(columns) if is_pandas else as_polars(columns)


def as_pandas(columns: Columns) -> "pd.DataFrame":
    import pandas as pd

    def series(labels: np.ndarray) -> pd.Series:
        """pandas' own type for text cannot hold a lone surrogate."""
        is_odd = any(isinstance(label, str) and label != encodable(label) for label in labels)
        return pd.Series(labels, dtype=object if is_odd else None)

    def column(values: Any) -> Any:
        if isinstance(values, list):
            return np.fromiter(values, object, len(values))
        if isinstance(values, np.ma.MaskedArray):
            return pd.arrays.IntegerArray(values.filled(0), np.ma.getmaskarray(values).copy())
        if not isinstance(values, Labelled):
            return series(values) if values.dtype == object else values
        # pandas picks the type, from the labels that occur.
        used = np.zeros(len(values.labels), bool)
        used[values.codes] = True
        labels = series(np.asarray(Labelled(np.flatnonzero(used), values.labels)))
        taken = labels.array.take((used.cumsum() - 1)[values.codes])
        return pd.Series(taken, dtype=labels.dtype, copy=False)

    return pd.DataFrame({name: column(values) for name, values in columns.items()}, copy=False)


def as_polars(columns: Columns) -> "pl.DataFrame":
    import polars as pl

    def series(name: str, values: Any) -> pl.Series:
        """Names of other types are turned into text, since a polars column has one type."""
        if isinstance(values, list):
            return pl.Series(
                name, [list(map(encodable, names)) for names in values], pl.List(pl.String)
            )
        if isinstance(values, Labelled):
            texts = [None if label is None else encodable(label) for label in values.labels]
            return pl.Series(name, texts, pl.String).gather(values.codes)
        if isinstance(values, np.ma.MaskedArray):
            return pl.Series(name, values.tolist(), pl.Int64)
        if values.dtype != object:
            return pl.Series(name, values, nan_to_null=True)
        return pl.Series(name, [text and encodable(text) for text in values], pl.String)

    return pl.DataFrame([series(name, values) for name, values in columns.items()])
