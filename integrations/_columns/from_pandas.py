"""Pandas columns, lists and NumPy arrays as polars series.

Numbers and booleans get polars' own types, and any other column becomes `Objects`. Nothing here
needs polars' threads, so that pandas input works in a forked process.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import polars as pl

from .joined_columns import LazyColumns

_BY_CONTENTS: dict[str, Callable[[], pl.DataType]] = {
    "boolean": pl.Boolean,
    "categorical": pl.Categorical,
    "date": pl.Date,
    "datetime": pl.Datetime,
    "decimal": pl.Decimal,
    "floating": pl.Float64,
    "integer": pl.Int64,
    "time": pl.Time,
}
_NESTED_IN_ARROW = ("list", "large_list", "fixed_size_list", "struct", "map")
# Per column, one pass over a whole frame is about this many times faster than indexing.
_GAIN_OF_ONE_PASS = 3


class Objects(pl.Series):
    """A series of type `pl.Object` whose values stay as pandas stores them.

    So labels keep their Python types, categories keep their order, and no value is copied. The
    methods below work on the stored values. Any other method first makes an object of each row.
    """

    def __init__(self, stored: pd.Series) -> None:
        self.stored = stored

    @cached_property
    def stored(self) -> pd.Series:
        """Polars makes the results of its own methods without calling `__init__`."""
        return pd.Series(super().to_list(), dtype=object)

    @cached_property
    def _s(self) -> Any:  # type: ignore[override]
        """The data that polars' own methods work on."""
        return pl.Series(self.to_list(), dtype=pl.Object)._s

    @property
    def dtype(self) -> pl.DataType:
        return pl.Object()

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int):
            return self[[rows]].to_list()[0]
        return Objects(self.stored.iloc[rows])

    def head(self, n: int = 10) -> pl.Series:
        return self[:n]

    def filter(self, predicate: Any) -> Self:
        return self[np.asarray(predicate)]

    def to_list(self) -> list[Any]:
        rows = zip(self.stored.tolist(), self.stored.isna().tolist(), strict=True)
        return [None if is_gap else value for value, is_gap in rows]

    def is_null(self) -> pl.Series:
        return pl.Series(np.asarray(self.stored.isna(), bool))


def to_polars(column: pd.Series | pl.Series) -> pl.Series:
    """Convert a column. The result has no name, since polars reads one like "*" as a pattern."""
    if isinstance(column, pl.Series):
        return column if isinstance(column, Objects) else column.alias("")
    column = _unless_sparse_with_na(column)
    dtype = column.dtype
    if str(dtype) == "string_view[pyarrow]":
        # Pandas can neither filter nor index this type.
        return pl.Series(column.array.__arrow_array__())
    if not _is_dense_number(dtype):
        return Objects(column)
    if isinstance(dtype, np.dtype):
        return pl.Series(column.to_numpy(_native(dtype)))
    return pl.Series(column.array.__arrow_array__())


def _unless_sparse_with_na(column: pd.Series) -> pd.Series:
    """Make a sparse column dense if it is filled with `pd.NA`, since pandas cannot work on it."""
    if isinstance(column.dtype, pd.SparseDtype) and column.dtype.fill_value is pd.NA:
        return pd.Series(list(column), dtype=object).convert_dtypes()
    return column


def _is_dense_number(dtype: Any) -> bool:
    """Whether a type holds numbers or booleans in NumPy, under a mask or in Arrow."""
    return dtype.kind in "iufb" and (isinstance(dtype, np.dtype) or hasattr(dtype, "numpy_dtype"))


def _native(dtype: Any) -> np.dtype[Any]:
    """Polars takes neither another machine's byte order nor numbers of over 8 bytes."""
    return np.dtype(f"{dtype.kind}{min(getattr(dtype, 'itemsize', 8), 8)}")


def as_pandas(values: Any) -> pd.Series:
    """Make a series of a list, or of an array with one axis."""
    if not isinstance(values, list | tuple | range):
        return pd.Series(values if hasattr(values, "isna") else np.asanyarray(values))
    # Left to itself, pandas would round large integers to floats where one is None.
    objects = pd.Series(values, dtype=object)
    if pd.api.types.infer_dtype(objects) == "integer" and objects.isna().any():
        return pd.Series(pd.array([None if pd.isna(value) else value for value in values]))
    return pd.Series(values)


class FrameColumns(LazyColumns):
    """Columns of a pandas frame, each converted only while it is used."""

    values: pd.DataFrame

    def column(self, place: int) -> pl.Series:
        return to_polars(self.values.iloc[:, place])

    def __iter__(self) -> Iterator[pl.Series]:
        return map(to_polars, columns_at(self.values, self.places))

    def stack_types(self) -> list[Any]:
        dtypes = self.values.dtypes.iloc[self.places].tolist()
        return [dtype if _is_dense_number(dtype) else None for dtype in dtypes]

    def end_to_end(self) -> pl.Series:
        alike = self.values.take(self.places, axis=1)
        if isinstance(alike.dtypes.iloc[0], np.dtype):
            joined = alike.to_numpy().ravel("F")
        else:
            arrays = [column.array for _, column in alike.items()]
            joined = arrays[0]._concat_same_type(arrays)
        return to_polars(pd.Series(joined, copy=False))


def columns_at(frame: pd.DataFrame, places: list[int]) -> list[pd.Series]:
    if _GAIN_OF_ONE_PASS * len(places) < frame.shape[1]:
        return [frame.iloc[:, place] for place in places]
    every = [column for _, column in frame.items()]
    return [every[place] for place in places]


def nearest_polars_type(column: pd.Series | pl.Series) -> Any:
    """The type by which polars' selectors choose a column."""
    if isinstance(column, pl.Series):
        return column.dtype
    column = _unless_sparse_with_na(column)
    if column.dtype.kind in "iuf":
        return pl.Series(np.empty(0, _native(column.dtype))).dtype
    if column.dtype.kind in "mM":
        return pl.Duration() if column.dtype.kind == "m" else pl.Datetime()
    return _BY_CONTENTS.get(pd.api.types.infer_dtype(column), pl.String)()


def hashable(objects: pl.Series) -> Any:
    """Return objects as an array that pandas can hash, unless they are lists or records."""
    if not isinstance(objects, Objects):
        return np.fromiter(objects.to_list(), object, len(objects))
    values = objects.stored
    if isinstance(values.dtype, pd.ArrowDtype):
        values = _hashable_arrow(values)
    if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    # NumPy's own arrays are the quickest to hash, but would list times as integers.
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
    return np.asarray(values) if is_plain else values.array


def _hashable_arrow(values: pd.Series) -> pd.Series:
    if hasattr(arrow_type := values.dtype.pyarrow_dtype, "index_type"):
        # An Arrow dictionary may hold unused, repeated or null values.
        values = values.astype(pd.ArrowDtype(arrow_type.value_type))
    try:
        pd.factorize(values.iloc[:1])
    except (TypeError, NotImplementedError):
        # Arrow cannot hash some plain types, such as UUIDs, but Python can.
        if not str(arrow_type).startswith(_NESTED_IN_ARROW):
            listed = values.array.__arrow_array__().to_pylist()
            return pd.Series(listed, dtype=object).infer_objects()
    return values


def measurable(column: pl.Series) -> pl.Series:
    """Give objects the polars type of their numbers, times or text, unless they are categories."""
    if not isinstance(column, Objects):
        return column
    values = column.stored
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "c":
        return column
    if values.dtype.kind in "iufb":
        return by_values(column)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        return pl.Series(values.to_numpy().astype(f"{values.dtype.kind}8[us]"))
    try:
        return pl.Series(values.to_numpy(object, na_value=None).tolist(), strict=False)
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        return column


def by_values(column: pl.Series) -> pl.Series:
    """Give objects, categories or sparse numbers the type of their values."""
    if not isinstance(column, Objects):
        return column
    if column.stored.dtype.kind in "iufb":
        return to_polars(pd.Series(np.asarray(column.stored)))
    if column.stored.dtype not in (object, "category"):
        return column
    objects = column.stored.astype(object)
    # Text may hold what Arrow's strings cannot.
    is_text = pd.api.types.infer_dtype(objects) in ("string", "mixed", "mixed-integer")
    # Pandas 2 tries a cast to integers, which warns of infinite values.
    with np.errstate(invalid="ignore"):
        return to_polars(objects if is_text else objects.convert_dtypes())
