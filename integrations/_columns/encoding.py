"""One batch of one column as integer codes and labels."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from itertools import compress
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.forks import check_threads_of

from .from_pandas import hashable
from .joined_columns import NUMPY_INTEGERS
from .readings import without_infinite_dates

Kind: TypeAlias = Literal["labels", "booleans", "numbers", "times", "nested"]

_TIMES = (
    datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
)
# Labels kept of a column that has too many, to tell what sort of values it holds.
_SAMPLE = 1000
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


def encode(column: pl.Series, most_labels: int | None = None) -> Encoded:
    """Without `most_labels`, any number of labels get codes."""
    dtype, most_labels = column.dtype, most_labels or max(len(column), 1)
    if dtype == pl.Object:
        return _encode_objects(column, most_labels)
    if dtype.is_float() or dtype in NUMPY_INTEGERS or dtype == pl.Boolean:
        return _encode_numbers(column, most_labels)
    return _encode_with_polars(column, most_labels)


def encode_flags(codes: np.ndarray) -> Encoded:
    """Encode 0 and 1 as an ordered column of "no" and "yes"."""
    labels = ["no", "yes"]
    return _without_unused("labels", labels, codes)._replace(declared_order=labels, is_ordered=True)


def label_rows(codes: np.ndarray, labels: int) -> list[int]:
    """Count the rows of each label."""
    if labels <= COUNTED_ONE_BY_ONE:
        return [int(np.count_nonzero(codes == code)) for code in range(labels)]
    return np.bincount(codes + 1, minlength=labels + 1)[1:].tolist()


def _without_unused(kind: Kind, labels: Sequence[Any], codes: np.ndarray) -> Encoded:
    """Count the rows of each label, and drop the labels that have none."""
    counts = label_rows(codes, len(labels))
    if not all(counts):
        renumbered = np.append(np.cumsum(np.array(counts) > 0) - 1, -1)
        codes = renumbered.astype(codes.dtype).take(codes)
    missing = np.zeros(len(codes), bool) if sum(counts) == len(codes) else codes < 0
    used = list(compress(labels, counts))
    return Encoded(kind, used, codes, missing, counts=list(filter(None, counts)))


def _encode_by_hashing(kind: Kind, values: Any, most_labels: int) -> Encoded:
    """Encode an array of NumPy or of pandas."""
    # An ID gives itself away early, before the whole column is hashed.
    codes, uniques = pd.factorize(values[: 2 * most_labels])
    if len(uniques) <= most_labels and len(codes) < len(values):
        codes, uniques = pd.factorize(values)
    if len(uniques) > most_labels:
        return Encoded(kind, uniques[:_SAMPLE].tolist(), None, np.asarray(pd.isna(values), bool))
    codes, labels = codes.astype(code_type(len(uniques))), uniques.tolist()
    # Arrow keeps NaN apart from null.
    for code, label in enumerate(labels):
        if pd.isna(label) is True:
            codes[codes == code] = -1
    return _without_unused(kind, labels, codes)


def _encode_numbers(column: pl.Series, most_labels: int) -> Encoded:
    """Encode numbers or booleans without polars' threads, which a forked process may lack."""
    is_boolean = column.dtype == pl.Boolean
    kind: Kind = "booleans" if is_boolean else "numbers"
    if column.dtype.is_float():
        return _encode_by_hashing(kind, column.to_numpy(), most_labels)
    numbers = column.cast(pl.Int8) if is_boolean else column
    low, high = cast(tuple[int | None, int], (numbers.min(), numbers.max()))
    if low is None or high - low >= _CLOSE_SPAN:
        values = pd.arrays.ArrowExtensionArray(column.to_arrow())
        return _encode_by_hashing(kind, values, most_labels)
    # In a narrow range, a number's distance from the lowest is its code.
    if numbers.has_nulls():
        filled = numbers.to_arrow().fill_null(low).to_numpy()
        codes = (filled - low).astype(np.int8, copy=False) - numbers.is_null().to_numpy()
    else:
        codes = (numbers.to_numpy() - low).astype(np.int8, copy=False)
    labels = list(map(bool if is_boolean else int, range(low, high + 1)))
    return _without_unused(kind, labels, codes)


def _encode_objects(column: pl.Series, most_labels: int) -> Encoded:
    values = hashable(column)
    if isinstance(values, pd.Categorical):
        order = values.categories.tolist()
        if len(order) <= min(_CLOSE_SPAN, most_labels):
            encoded = _without_unused("labels", order, values.codes.astype(np.int8))
        else:
            encoded = _encode_by_hashing("labels", values, most_labels)
        if encoded.codes is None:
            return encoded
        return encoded._replace(declared_order=order, is_ordered=bool(values.ordered))
    try:
        encoded = _encode_by_hashing("labels", values, most_labels)
    except (TypeError, NotImplementedError):
        return Encoded("nested", [], None, np.asarray(pd.isna(values), bool))
    return encoded._replace(kind=_kind_of(values.dtype.kind, encoded.labels))


def _kind_of(numpy_kind: str, labels: list[Any]) -> Kind:
    if numpy_kind == "b":
        return "booleans"
    if numpy_kind in "iufc" or (labels and all(isinstance(label, Decimal) for label in labels)):
        return "numbers"
    if numpy_kind in "mM" or (labels and all(isinstance(label, _TIMES) for label in labels)):
        return "times"
    return "labels"


def _encode_with_polars(column: pl.Series, most_labels: int) -> Encoded:
    dtype = column.dtype
    missing = column.is_null().to_numpy() if column.has_nulls() else np.zeros(len(column), bool)
    if dtype.is_nested():
        return Encoded("nested", [], None, missing)
    kind: Kind = "labels"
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
    """Encode small category codes without hashing. Return None if the codes are large."""
    numbers = column.to_physical()
    physical = (numbers.fill_null(0) if numbers.has_nulls() else numbers).to_numpy()
    if (span := int(physical.max()) + 1) > min(_CLOSE_SPAN, most_labels):
        return None
    codes = physical.astype(np.int8)
    codes[missing] = -1
    if isinstance(column.dtype, pl.Enum):
        order = column.dtype.categories.to_list()
        encoded = _without_unused("labels", order[:span], codes)
        return encoded._replace(declared_order=order, is_ordered=True)
    # Each label is read from the first row that has its code.
    labels = [column[int((codes == code).argmax())] for code in range(span)]
    return _without_unused("labels", labels, codes)


def _polars_codes(column: pl.Series, uniques: pl.Series, missing: np.ndarray) -> np.ndarray:
    if column.dtype == pl.String:
        column, uniques = (series.cast(pl.Enum(uniques)) for series in (column, uniques))
    values, keys = column.to_physical(), uniques.to_physical()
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
