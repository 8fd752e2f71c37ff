"""Result columns as a pandas or polars frame. NaN and None become each library's null."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


def as_pandas(columns: dict[str, np.ndarray]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


def as_polars(columns: dict[str, np.ndarray]) -> "pl.DataFrame":
    import polars as pl

    def series(name: str, values: np.ndarray) -> pl.Series:
        if values.dtype != object:
            return pl.Series(name, values, nan_to_null=True)
        return pl.Series(name, values.tolist(), pl.String)

    return pl.DataFrame([series(name, values) for name, values in columns.items()])
