"""One batch of one column as integer codes and labels."""

import datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.forks import check_threads_of

from .readings import without_infinite_dates
from .sources import Column

Kind: TypeAlias = Literal["labels", "booleans", "numbers", "times", "nested"]

_TIMES = (
    datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
)
# Labels kept of a column that has too many, to tell what sort of values it holds.
_SAMPLE = 1000
_NESTED_IN_ARROW = ("list", "large_list", "fixed_size_list", "struct", "map")
NUMPY_INTEGERS = {pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64}
_MAX_SPAN = 2**16
_CLOSE_SPAN = 32
# Up to this many labels, counting each in a separate pass is faster than one pass for all.
COUNTED_ONE_BY_ONE = 12


class Encoded(NamedTuple):
    kind: Kind
    labels: list[Any]  # only a sample, if there are no codes
    codes: np.ndarray | None  # [row]: −1 where missing; None if there are too many labels
    missing: np.ndarray  # [row]
    declared_order: list[Any] | None = None
    is_ordered: bool = False  # by its type, not just listed in some order
    counts: list[int] | None = None  # the rows of each label, if encoding has counted them


def code_type(levels: int) -> np.dtype[Any]:
    return np.min_scalar_type(-levels - 1)


def encode(column: Column, most_labels: int) -> Encoded:
    if isinstance(column, pl.Series) and column.dtype == pl.Object:
        column = pd.Series(column.to_list(), dtype=object)
    if _has_plain_integers(column) and (coded := _encode_close_integers(column.to_numpy())):
        return coded
    if isinstance(column, pl.Series):
        return _encode_polars(column, most_labels)
    if isinstance(column.dtype, pd.CategoricalDtype) and (
        coded := _encode_pandas_categories(column.array, most_labels)
    ):
        return coded
    return _encode_pandas(column, most_labels)


def _has_plain_integers(column: Column) -> bool:
    if isinstance(column, pl.Series):
        is_integer = column.dtype in NUMPY_INTEGERS or column.dtype == pl.Boolean
        return is_integer and not column.has_nulls() and len(column) > 0
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub" and len(column) > 0


def _encode_close_integers(values: np.ndarray) -> Encoded | None:
    """Encode integers of a narrow range without hashing. Return None if the range is wide."""
    is_boolean = values.dtype.kind == "b"
    values = values.astype(np.int8) if is_boolean else values
    low, high = int(values.min()), int(values.max())
    if high - low >= _CLOSE_SPAN:
        return None
    codes = (values - low).astype(np.int8, copy=False)
    present = [code for code in range(high - low + 1) if (codes == code).any()]
    if len(present) <= high - low:
        codes = np.searchsorted(present, np.arange(high - low + 1)).astype(np.int8).take(codes)
    labels = [bool(low + code) if is_boolean else low + code for code in present]
    kind: Kind = "booleans" if is_boolean else "numbers"
    return Encoded(kind, labels, codes, np.zeros(len(codes), bool))


def _encode_polars(column: pl.Series, most_labels: int) -> Encoded:
    dtype = column.dtype
    if dtype.is_float():
        check_threads_of("polars")
        column = column.cast(pl.Float64).fill_nan(None)
    missing = column.is_null().to_numpy() if column.has_nulls() else np.zeros(len(column), bool)
    if dtype.is_nested():
        return Encoded("nested", [], None, missing)
    kind: Kind = "booleans" if dtype == pl.Boolean else "labels"
    if dtype.is_numeric() or dtype.is_temporal():
        kind = "numbers" if dtype.is_numeric() else "times"
    if missing.all():
        return Encoded(kind, [], np.full(len(column), -1, np.int8), missing)
    if isinstance(dtype, pl.Enum):
        # Bins and split options are such columns, and making a long one may need the threads.
        check_threads_of("polars")
    if isinstance(dtype, pl.Categorical | pl.Enum) and (
        coded := _encode_few_categories(column, missing, most_labels)
    ):
        return coded
    check_threads_of("polars")
    # An ID gives itself away early, before the whole column is hashed.
    uniques = column.head(2 * most_labels).drop_nulls().unique()
    if len(column) > 2 * most_labels and len(uniques) <= most_labels:
        uniques = column.unique().drop_nulls()
    # Python's times stop at microseconds.
    labels = _written_times(uniques) if kind == "times" else uniques
    if len(uniques) > most_labels:
        return Encoded(kind, labels.head(_SAMPLE).to_list(), None, missing)
    order = dtype.categories.to_list() if isinstance(dtype, pl.Enum) else None
    codes = _polars_codes(column, uniques, missing)
    return Encoded(kind, labels.to_list(), codes, missing, order, order is not None)


def _written_times(times: pl.Series) -> pl.Series:
    finite, signs = without_infinite_dates(times)
    infinite = pl.Series(np.where(signs < 0, "-infinity", "infinity"))
    return finite.dt.to_string().zip_with(pl.Series(signs == 0), infinite)


def _encode_few_categories(
    column: pl.Series, missing: np.ndarray, most_labels: int
) -> Encoded | None:
    """Encode small category codes without hashing. Return None if the codes are large.

    Each label is read from the first row that has its code.
    """
    numbers = column.to_physical()
    physical = (numbers.fill_null(0) if numbers.has_nulls() else numbers).to_numpy()
    if (span := int(physical.max()) + 1) > min(_CLOSE_SPAN, most_labels):
        return None
    codes = physical.astype(np.int8)
    codes[missing] = -1
    firsts = {
        code: row for code in range(span) if codes[row := int((codes == code).argmax())] == code
    }
    if len(firsts) < span:
        codes = (
            np.append(np.searchsorted(list(firsts), np.arange(span)), -1)
            .astype(np.int8)
            .take(codes)
        )
    if isinstance(column.dtype, pl.Enum):
        order = column.dtype.categories.to_list()
        return Encoded(
            "labels", [order[code] for code in firsts], codes, missing, order, is_ordered=True
        )
    return Encoded("labels", [column[row] for row in firsts.values()], codes, missing)


def _polars_codes(column: pl.Series, uniques: pl.Series, missing: np.ndarray) -> np.ndarray:
    if column.dtype == pl.String:
        column, uniques = (series.cast(pl.Enum(uniques)) for series in (column, uniques))
    values, keys = column.to_physical(), uniques.to_physical()
    if values.dtype == pl.Boolean:
        values, keys = values.cast(pl.UInt8), keys.cast(pl.UInt8)
    places = np.arange(len(keys), dtype=code_type(len(keys)))
    listed = keys.to_list()
    if keys.dtype.is_integer() and min(listed) >= 0 and max(listed) < _MAX_SPAN:
        look_up = np.zeros(max(listed) + 1, places.dtype)
        look_up[listed] = places
        codes = look_up.take(values.cast(pl.UInt16).fill_null(0).to_numpy())
        codes[missing] = -1
        return codes
    return (
        values.replace_strict(keys, pl.Series(places), default=-1).to_numpy().astype(places.dtype)
    )


def _encode_pandas_categories(values: pd.Categorical, most_labels: int) -> Encoded | None:
    """Reuse pandas' codes, without the unused categories. Return None for many categories."""
    if len(values.categories) > min(_CLOSE_SPAN, most_labels):
        return None
    order, codes = values.categories.tolist(), values.codes.astype(np.int8)
    present = [code for code in range(len(order)) if (codes == code).any()]
    if len(present) < len(order):
        codes = np.append(np.searchsorted(present, range(len(order))), -1).astype(np.int8)[codes]
    labels = [order[code] for code in present]
    return Encoded("labels", labels, codes, codes < 0, order, bool(values.ordered))


def _encode_pandas(column: pd.Series, most_labels: int) -> Encoded:
    if hasattr(arrow_type := getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        # An Arrow dictionary may hold unused, repeated or null values.
        column = column.astype(pd.ArrowDtype(arrow_type.value_type))  # type: ignore[union-attr]
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder())
    try:
        codes, uniques = pd.factorize(column.iloc[: 2 * most_labels])
        if len(uniques) <= most_labels and len(codes) < len(column):
            codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        # Arrow cannot hash some plain types, such as UUIDs, but Python can.
        if arrow_type is not None and not str(arrow_type).startswith(_NESTED_IN_ARROW):
            values = column.array.__arrow_array__().to_pylist()
            return _encode_pandas(pd.Series(values, dtype=object).infer_objects(), most_labels)
        return Encoded("nested", [], None, column.isna().to_numpy())
    labels = uniques[: _SAMPLE if len(uniques) > most_labels else None].tolist()
    kind = _pandas_kind(column.dtype, labels)
    if len(uniques) > most_labels:
        return Encoded(kind, labels, None, np.asarray(column.isna(), bool))
    codes = codes.astype(code_type(len(labels)))
    # Masked and Arrow floats keep NaN apart from null.
    absent = np.array([pd.isna(label) is True for label in labels], bool)
    if absent.any():
        codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1).astype(codes.dtype)[
            codes
        ]
        labels = [label for label, gone in zip(labels, absent, strict=True) if not gone]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return Encoded(kind, labels, codes, codes < 0)
    order = column.dtype.categories.tolist()
    return Encoded(kind, labels, codes, codes < 0, order, bool(column.dtype.ordered))


def _pandas_kind(dtype: Any, labels: list[Any]) -> Kind:
    if isinstance(dtype, pd.CategoricalDtype):
        return "labels"
    if dtype.kind == "b":
        return "booleans"
    if dtype.kind in "iufc" or (labels and all(isinstance(label, Decimal) for label in labels)):
        return "numbers"
    if dtype.kind in "mM" or (labels and all(isinstance(label, _TIMES) for label in labels)):
        return "times"
    return "labels"
