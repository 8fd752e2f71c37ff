"""Frames, queries, Arrow tables, dicts of columns and matrices as sources."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.messages import Argument, Message, warn

from .from_pandas import FrameColumns, as_pandas, columns_at, nearest_polars_type, to_polars
from .partitions import partitions_of
from .queries import Query, as_query, is_instance
from .reruns import Rerun
from .sources import OR_MAKE_MISSING, Order, RowsToDrop, Source, lazy_batches
from .sparse_columns import SparseColumns, sparse_source

# A pandas frame with at least this many sparse columns is made dense one batch at a time.
_MANY_SPARSE_COLUMNS = 100
_MOST_ROWS_OF_A_TABLE = 10
_BEYOND_POLARS = re.compile(r"^(decimal256|run_end_encoded|extension<)|_union<|_nano_interval")


@dataclass(frozen=True)
class _InMemory:
    columns: Callable[[Sequence[Any]], Sequence[pl.Series]]  # converts the named ones

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[pl.Series]]:
        yield self.columns(names)


@dataclass(frozen=True)
class _Lazy:
    frame: pl.LazyFrame

    def batches(self, names: Sequence[Any]) -> Iterator[list[pl.Series]]:
        for batch in lazy_batches(self.frame, names):
            yield list(map(to_polars, batch.get_columns()))


def as_source(df: Any) -> Source:
    if isinstance(df, pd.DataFrame):
        return _from_pandas(df)
    if isinstance(df, pl.LazyFrame):
        return Source(
            df.collect_schema().names(),
            [Rerun(_Lazy(df))],
            df.collect_schema,
            is_lazy=True,
            how_to_drop=_drop_from_polars,
        )
    if isinstance(df, pl.DataFrame):
        return replace(
            _by_name(df.columns, df.get_column),
            schema=df.collect_schema,
            how_to_drop=_drop_from_polars,
        )
    # Importing SciPy is slow, and no matrix can exist without it.
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(df) and df.ndim == 2:
        return sparse_source(SparseColumns.of(df, list(range(df.shape[1])), {}))
    if isinstance(df, Mapping):
        return _from_mapping(df)
    if isinstance(df, np.ndarray) and df.dtype.names and df.ndim == 1:
        return _from_mapping({name: df[name] for name in df.dtype.names})
    if (isinstance(df, np.ndarray) or is_instance(df, "jax", "Array")) and df.ndim == 2:
        matrix = df if np.ma.isMaskedArray(df) else np.asarray(df)
        _warn_if_like_counts(matrix)
        return replace(
            _from_pandas(pd.DataFrame(matrix, copy=False)),
            is_pandas=False,
            how_to_drop=_drop_from_matrix,
        )
    if is_instance(df, "dask.dataframe", "DataFrame"):
        # The frame's `_meta` is an empty pandas frame with its types.
        empty = _from_pandas(df._meta)
        return Source(
            empty.names,
            [*partitions_of(df)],
            empty.schema,
            is_pandas=True,
            is_lazy=True,
            is_distributed=True,
        )
    if query := as_query(df):
        return _from_query(query)
    if hasattr(df, "__arrow_c_stream__") and not isinstance(df, pd.Series | pl.Series):
        return _from_arrow(df)
    raise TypeError(
        "df must be a frame of pandas, polars, Dask, DuckDB or Ibis, an Arrow table or dataset, a "
        "dict of columns, a matrix with a column for each variable, or a path, "
        f"got {_kind_of(df)}. "
        'For a SQL connection, pass polars.read_database("SELECT * FROM name", connection). For '
        "cuDF, pass df.to_arrow(). For a list of rows or anything else, pass pandas.DataFrame(df)"
    )


def _warn_if_like_counts(matrix: np.ndarray) -> None:
    is_short = 0 < len(matrix) <= _MOST_ROWS_OF_A_TABLE and matrix.size
    if is_short and matrix.dtype.kind in "iu" and matrix.min() >= 0 and matrix.max() > len(matrix):
        warn(
            f"the matrix is read as {len(matrix)} observations. If it is a table of counts, pass "
            "it to independence_test"
        )


def _kind_of(df: Any) -> str:
    axes = f" of shape {df.shape}" if isinstance(df, np.ndarray) else ""
    return type(df).__name__ + axes


def is_column(values: Any) -> bool:
    """Tell the values of one column from a frame or a path."""
    is_flat = getattr(values, "ndim", 1) == 1 and not hasattr(type(values), "schema")
    is_flat = is_flat and not getattr(getattr(values, "dtype", None), "names", None)
    return is_flat and isinstance(values, Iterable) and not isinstance(values, str | Mapping)


def sparse_with(matrix: Any, names: list[Any], others: Mapping[Any, Any]) -> Source:
    """Return a source made of a sparse matrix and further columns of any kind."""
    columns = {
        name: to_polars(_as_series(_checked(name, values))) for name, values in others.items()
    }
    if lengths := {len(column) for column in columns.values()} - {matrix.shape[0]}:
        raise ValueError(
            f"columns must have the same number of rows, got {matrix.shape[0]} and {min(lengths)}"
        )
    return sparse_source(SparseColumns.of(matrix, names, columns))


def _by_name(names: list[Any], column: Callable[[Any], pd.Series | pl.Series]) -> Source:
    """A column is fetched only when it is read, so that one that is left out can do no harm."""
    return Source(
        names,
        [_InMemory(lambda wanted: [to_polars(column(name)) for name in wanted])],
        lambda: {name: nearest_polars_type(column(name)) for name in names},
    )


def _from_pandas(df: pd.DataFrame) -> Source:
    # One list for all uses, since a name that is NaN equals only the very same object.
    names, dtypes = df.columns.tolist(), df.dtypes.tolist()
    places = {name: place for place, name in enumerate(names)}

    def named(chosen: list[int]) -> dict[Any, pd.Series]:
        return dict(zip((names[place] for place in chosen), columns_at(df, chosen), strict=True))

    def schema() -> dict[Any, Any]:
        columns = named(list(range(len(names))))
        return {name: nearest_polars_type(column) for name, column in columns.items()}

    in_arrow = [place for place, dtype in enumerate(dtypes) if isinstance(dtype, pd.ArrowDtype)]
    source = Source(
        names,
        [_InMemory(lambda wanted: FrameColumns(df, len(df), [places[name] for name in wanted]))],
        schema,
        is_pandas=True,
        orders=_dictionary_orders(named(in_arrow).items()),
        how_to_drop=_drop_from_pandas,
    )
    in_matrix = [place for place, dtype in enumerate(dtypes) if _is_sparse_count(dtype)]
    if len(in_matrix) < _MANY_SPARSE_COLUMNS or len(places) < len(names):
        return source
    # The columns of the matrix must be alike, or their labels would change their type.
    in_matrix = [place for place in in_matrix if dtypes[place] == dtypes[in_matrix[0]]]
    counts, rest = named(in_matrix), sorted(set(range(len(names))).difference(in_matrix))
    matrix = _as_matrix([column.array for column in counts.values()])
    others = {name: column.reset_index(drop=True) for name, column in named(rest).items()}
    part = SparseColumns.of(matrix, list(counts), others)
    return replace(source, parts=[part], flags=part.flags())


def _is_sparse_count(dtype: Any) -> bool:
    if not isinstance(dtype, pd.SparseDtype) or dtype.fill_value is pd.NA:
        return False
    return dtype.kind in "biuf" and dtype.fill_value == 0


def _as_matrix(arrays: list[Any]) -> Any:
    from scipy import sparse

    values = np.concatenate([array.sp_values for array in arrays])
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    starts = np.cumsum([0, *(array.npoints for array in arrays)])
    return sparse.csc_array((values, rows, starts), (len(arrays[0]), len(arrays)))


def _from_arrow(stream: Any) -> Source:
    import pyarrow as pa

    try:
        table = pa.table(stream)
        if repeated := [name for name, uses in Counter(table.column_names).items() if uses > 1]:
            raise ValueError(f"several are called {repeated[0]!r}; rename them")
    except ValueError as error:
        raise ValueError(f"could not read the Arrow data as columns: {error}") from error
    columns = dict(zip(table.column_names, table.columns, strict=True))

    @cache
    def column(name: str) -> pd.Series | pl.Series:
        try:
            return _as_series(columns[name])
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError) as error:
            problem = f"could not read the Arrow column {name!r} ({error}); cast it to text, or "
            raise ValueError(Message(problem, "list it in ", Argument("exclude"))) from error

    return replace(_by_name(list(columns), column), orders=_dictionary_orders(columns.items()))


@dataclass(frozen=True)
class _Queried:
    query: Query

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[pl.Series]]:
        for table in self.query.tables(list(dict.fromkeys(names))):
            yield from _from_arrow(table).parts[0].batches(names)


def _from_query(query: Query) -> Source:
    empty = _from_arrow(query.without_rows())
    ordered = [field.name for field in query.schema if getattr(field.type, "ordered", False)]
    first = next(query.tables(ordered), None) if ordered else None
    orders = {name: Order(levels, is_sure=True) for name, levels in query.enums.items()}
    orders |= {} if first is None else _from_arrow(first).orders
    return Source(empty.names, [Rerun(_Queried(query))], empty.schema, is_lazy=True, orders=orders)


def _dictionary_orders(columns: Iterable[tuple[Any, Any]]) -> dict[Any, Order]:
    """The levels of the columns that are ordered Arrow dictionaries."""
    orders = {}
    for name, values in columns:
        if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
            values = values.array.__arrow_array__()
        if getattr(getattr(values, "type", None), "ordered", False):
            chunks = getattr(values, "chunks", [values])
            levels = (level for chunk in chunks for level in chunk.dictionary.to_pylist())
            orders[name] = Order(list(dict.fromkeys(levels)), is_sure=True)
    return orders


def _from_mapping(mapping: Mapping[Any, Any]) -> Source:
    given = {name: _checked(name, values) for name, values in mapping.items()}
    column = cache(lambda name: _as_series(given[name]))
    lengths = {
        len(one if isinstance(one, Sized) else column(name)): name for name, one in given.items()
    }
    if len(lengths) > 1:
        listed = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"columns must have the same number of rows, but {listed}")
    if repeated := [text for text, uses in Counter(map(str, given)).items() if uses > 1]:
        raise ValueError(f"two columns would be called {repeated[0]!r} in the result; rename one")
    return replace(_by_name(list(given), column), orders=_dictionary_orders(given.items()))


def _is_arrow(values: Any) -> bool:
    return hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")


def _checked(name: Any, values: Any) -> Any:
    has_one_axis = isinstance(values, list | tuple | range) or getattr(values, "ndim", None) == 1
    if not (has_one_axis or _is_arrow(values)):
        raise TypeError(f"column {name!r} must be a list, a series or an array with one axis")
    return values


def _as_series(values: Any) -> pd.Series | pl.Series:
    if isinstance(values, pd.Series | pl.Series):
        return values
    if not _is_arrow(values):
        return as_pandas(values)
    arrow_type = str(getattr(values, "type", None))
    if arrow_type == "month_day_nano_interval":
        return pl.Series(list(map(_microseconds_of, values.to_pylist()))).cast(pl.Duration("us"))
    if _BEYOND_POLARS.search(arrow_type):
        return pd.Series(values.to_pylist(), dtype=object)
    return pl.Series(values)


def _microseconds_of(interval: Any) -> int | None:
    """A month counts as 30 days, as it does where a database compares intervals."""
    if interval is None:
        return None
    return (30 * interval.months + interval.days) * 86_400_000_000 + interval.nanoseconds // 1000


def _drop_from_pandas(rows: RowsToDrop) -> str:
    if rows.are_at_the_edges:
        return f"use df.iloc[{rows.at_top or ''}:{-rows.at_end or ''}]"
    return f"use df.reset_index(drop=True).drop({rows.rows}){OR_MAKE_MISSING}"


def _drop_from_matrix(rows: RowsToDrop) -> str:
    return f"use numpy.delete(df, {rows.rows}, axis=0){OR_MAKE_MISSING}"


def _drop_from_polars(rows: RowsToDrop) -> str:
    if rows.are_at_the_edges:
        length = f", {rows.total - len(rows.rows)}" if rows.at_end else ""
        return f"use df.slice({rows.at_top}{length})"
    return f"use df.remove(pl.int_range(pl.len()).is_in({rows.rows})){OR_MAKE_MISSING}"
