"""Result columns as a pandas or polars frame. NaN and None become each library's null."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ctgpu._support.labelled import Labelled

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Columns: TypeAlias = Iterable[tuple[str, np.ndarray | Labelled]]


def as_pandas(columns: Columns) -> "pd.DataFrame":
    import pandas as pd

    def column(values: np.ndarray | Labelled) -> Any:
        if not isinstance(values, Labelled):
            return values
        # pandas picks the type, from the labels that occur.
        used = np.zeros(len(values.labels), bool)
        used[values.codes] = True
        labels = pd.Series(np.asarray(Labelled(np.flatnonzero(used), values.labels)))
        taken = labels.array.take((used.cumsum() - 1)[values.codes])
        return pd.Series(taken, dtype=labels.dtype, copy=False)

    return pd.DataFrame({name: column(values) for name, values in columns}, copy=False)


def as_polars(columns: Columns) -> "pl.DataFrame":
    import polars as pl

    def series(name: str, values: np.ndarray | Labelled) -> pl.Series:
        if isinstance(values, Labelled):
            return pl.Series(name, values.labels, pl.String).gather(values.codes)
        if values.dtype != object:
            return pl.Series(name, values, nan_to_null=True)
        return pl.Series(name, values.tolist(), pl.String)

    return pl.DataFrame([series(name, values) for name, values in columns])
