"""A source, the common form of every input: named columns that arrive in batches of rows."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.forks import check_threads_of
from ctgpu._support.tuning import tuning
from ctgpu._support.wording import Argument, Message

from .pandas_columns import PandasColumns
from .reruns import Rerun
from .sparse_columns import SparseColumns

Column: TypeAlias = pd.Series | pl.Series
Item = TypeVar("Item")

_CELLS_PER_BATCH, _CELLS_PER_STACK = 2**23, 2**17
_MIN_BATCH_ROWS = 2**13
# A pandas frame with at least this many sparse columns is made dense one batch at a time.
_MANY_SPARSE_COLUMNS = 100
_BEYOND_POLARS = re.compile(r"^(decimal256|run_end_encoded|extension<)|_union<|_nano_interval")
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


class Part(Protocol):
    """A frame or a file. It can be read more than once."""

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]: ...


class Order(NamedTuple):
    levels: list[Any]
    is_sure: bool


class RowsToDrop(NamedTuple):
    part: int
    rows: list[int]  # rising, from 0 within the part
    total: int

    @property
    def at_top(self) -> int:
        return sum(row == place for place, row in enumerate(self.rows))

    @property
    def at_end(self) -> int:
        return sum(row == self.total - place for place, row in enumerate(self.rows[::-1], 1))

    @property
    def are_at_the_edges(self) -> bool:
        return self.at_top + self.at_end >= len(self.rows)


_OR_MAKE_MISSING = ", or make those values missing"


def _drop_from_pandas(rows: RowsToDrop) -> str:
    if rows.are_at_the_edges:
        return f"use df.iloc[{rows.at_top or ''}:{-rows.at_end or ''}]"
    return f"use df.reset_index(drop=True).drop({rows.rows}){_OR_MAKE_MISSING}"


def _drop_from_polars(rows: RowsToDrop) -> str:
    if rows.are_at_the_edges:
        length = f", {rows.total - len(rows.rows)}" if rows.at_end else ""
        return f"use df.slice({rows.at_top}{length})"
    return f"use df.remove(pl.int_range(pl.len()).is_in({rows.rows})){_OR_MAKE_MISSING}"


def _drop_from_any(_: RowsToDrop) -> str:
    return f"leave it out{_OR_MAKE_MISSING}"


@dataclass(frozen=True)
class Source:
    names: list[Any]
    parts: list[Part]
    schema: Callable[[], Mapping[Any, Any]]  # polars types, for selectors
    is_pandas: bool = False
    is_text: bool = False  # labels were read as text, so they may spell measurements
    is_header_settled: bool = False  # the caller has given the number of header rows
    has_decimal_commas: bool = False  # so that "34.332" is likely to have a thousands mark
    transposed_columns: tuple[list[str], ...] = ()  # of each file, whose columns became the rows
    is_lazy: bool = False  # whether each pass runs a query anew
    paths: tuple[Path, ...] = ()  # of the parts, if they are files
    options: dict[Any, list[str]] = field(default_factory=dict)  # of the columns that were split
    orders: dict[Any, Order] = field(default_factory=dict)  # which the batches may not show
    questions: dict[Any, str] = field(default_factory=dict)  # what a column's name stands for
    flags: frozenset[Any] = frozenset()  # columns that are known to hold only 0 and 1
    items: dict[Any, list[Any]] = field(default_factory=dict)  # by the column that listed them
    gone: dict[Any, str] = field(default_factory=dict)  # why `items` has left a column out
    declared_weights: Any = None
    footer_rows: int = 0  # that are skipped in each part
    part_names: tuple[str, ...] = ()
    how_to_drop: Callable[[RowsToDrop], str] = _drop_from_any  # in the caller's own terms

    def title(self, name: Any) -> str:
        """A column's name for people, with its question if the file has one."""
        question = self.questions.get(name, name)
        return str(name) if question is name or question == name else f"{name} ({question})"


@dataclass(frozen=True)
class _InMemory:
    column: Callable[[Any], Column]

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        yield [_unnamed(self.column(name)) for name in names]


@dataclass(frozen=True)
class _InPandas:
    columns: PandasColumns
    places: dict[Any, int]

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]:
        yield self.columns.chosen([self.places[name] for name in names])


@dataclass(frozen=True)
class _Lazy:
    frame: pl.LazyFrame

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        for batch in lazy_batches(self.frame, names):
            yield list(map(_unnamed, batch.get_columns()))


def _unnamed(column: Column) -> Column:
    """Polars reads a name such as "*" as a pattern, even in the methods of a series."""
    return column.alias("") if isinstance(column, pl.Series) else column


def is_missing(column: Column) -> np.ndarray:
    if isinstance(column, pl.Series):
        if column.dtype.is_float():
            return np.isnan(column.to_numpy())
        return column.is_null().to_numpy()
    # Masked and Arrow floats keep NaN apart from null.
    values = column.to_numpy(float, na_value=np.nan) if column.dtype.kind == "f" else column
    return np.asarray(pd.isna(values), bool)


def batch_rows(columns: int) -> int:
    return tuning.batch_rows or max(_CELLS_PER_BATCH // max(columns, 1), _MIN_BATCH_ROWS)


def in_stacks(columns: list[Item], rows: int) -> list[list[Item]]:
    """Group short columns to be handled end to end, since each call into polars has its cost."""
    step = max(_CELLS_PER_STACK // max(rows, 1), 1) if rows < _MIN_BATCH_ROWS // 2 else 1
    return [columns[start : start + step] for start in range(0, len(columns), step)]


def lazy_batches(frame: pl.LazyFrame, names: Sequence[str]) -> Iterator[pl.DataFrame]:
    check_threads_of("polars")
    # By position, because polars reads names such as "*" and "^a$" as patterns.
    places = {name: place for place, name in enumerate(frame.collect_schema().names())}
    chosen = frame.select(pl.nth([places[name] for name in names]))
    yield from chosen.collect_batches(chunk_size=batch_rows(len(names)))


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
        return Source(
            df.columns, [_InMemory(df.get_column)], df.collect_schema, how_to_drop=_drop_from_polars
        )
    # Importing SciPy is slow, and no matrix can exist without it.
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(df) and df.ndim == 2:
        return sparse_source(SparseColumns.of(df, list(range(df.shape[1])), {}))
    if isinstance(df, Mapping):
        return _from_mapping(df)
    if type(df).__module__.startswith("dask"):
        raise TypeError(
            "df is a Dask collection. Pass df.compute() if it fits in memory; if not, save it with "
            "df.to_parquet(folder) and pass pl.scan_parquet(folder). client= takes the cluster"
        )
    if hasattr(df, "__arrow_c_stream__") and not isinstance(df, pd.Series | pl.Series):
        return _from_arrow(df)
    raise TypeError(
        "df must be a pandas or polars frame, an Arrow table, a dict of columns, a sparse matrix "
        f"or a path, got {type(df).__name__}. For tables of counts, use ctgpu.independence_test"
    )


def sparse_source(part: SparseColumns) -> Source:
    return Source(
        [*part.others, *part.places],
        [part],
        lambda: _schema(part.others.items()) | part.types(),
        flags=part.flags(),
    )


def sparse_with(matrix: Any, names: list[Any], others: Mapping[Any, Any]) -> Source:
    """Return a source made of a sparse matrix and further columns of any kind."""
    columns = {name: _as_column(name, values) for name, values in others.items()}
    if lengths := {len(column) for column in columns.values()} - {matrix.shape[0]}:
        raise ValueError(
            f"columns must have the same number of rows, got {matrix.shape[0]} and {min(lengths)}"
        )
    return sparse_source(SparseColumns.of(matrix, names, columns))


def _from_pandas(df: pd.DataFrame) -> Source:
    # One list for both uses, since a name that is NaN equals only the very same object.
    names, dtypes = list(df.columns), df.dtypes.tolist()
    if odd := [place for place, dtype in enumerate(dtypes) if _is_sparse_with_na(dtype)]:
        df = df.copy(deep=False)
        for place in odd:
            df.isetitem(place, _dense(df.iloc[:, place]).array)
        dtypes = df.dtypes.tolist()
    columns = PandasColumns(df, dtypes, list(range(len(names))))
    in_arrow = [place for place, dtype in enumerate(dtypes) if isinstance(dtype, pd.ArrowDtype)]
    arrow_names = [names[place] for place in in_arrow]
    source = Source(
        names,
        [_InPandas(columns, {name: place for place, name in enumerate(names)})],
        lambda: _schema(zip(names, columns, strict=True)),
        is_pandas=True,
        orders=_dictionary_orders(zip(arrow_names, columns.chosen(in_arrow), strict=True)),
        how_to_drop=_drop_from_pandas,
    )
    in_matrix = [place for place, dtype in enumerate(dtypes) if _is_sparse_count(dtype)]
    if len(in_matrix) < _MANY_SPARSE_COLUMNS or len(set(names)) < len(names):
        return source
    # The columns of the matrix must be alike, or their labels would change their type.
    in_matrix = [place for place in in_matrix if dtypes[place] == dtypes[in_matrix[0]]]
    rest = sorted(set(range(len(names))).difference(in_matrix))
    part = SparseColumns.of(
        _as_matrix([column.array for column in columns.chosen(in_matrix)]),
        [names[place] for place in in_matrix],
        dict(zip((names[place] for place in rest), columns.chosen(rest), strict=True)),
    )
    return replace(source, parts=[part], flags=part.flags())


def _is_sparse_count(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.kind in "biuf" and dtype.fill_value == 0


def _is_sparse_with_na(dtype: Any) -> bool:
    """pandas cannot turn such a column into an array of numbers."""
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value is pd.NA


def _dense(column: pd.Series) -> pd.Series:
    return pd.Series(list(column), dtype=object).convert_dtypes()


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

    # A column is converted only when it is read, so that one that is left out can do no harm.
    @cache
    def column(name: str) -> Column:
        try:
            return _as_column(name, columns[name])
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError) as error:
            problem = f"could not read the Arrow column {name!r} ({error}); cast it to text, or "
            raise ValueError(Message(problem, "list it in ", Argument("exclude"))) from error

    return Source(
        list(columns),
        [_InMemory(column)],
        lambda: _schema((name, column(name)) for name in columns),
        orders=_dictionary_orders(columns.items()),
    )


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


def _is_beyond_polars(arrow_type: Any) -> bool:
    return _BEYOND_POLARS.search(str(arrow_type)) is not None


def _from_mapping(given: Mapping[Any, Any]) -> Source:
    columns = {name: _as_column(name, values) for name, values in given.items()}
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) > 1:
        listed = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"columns must have the same number of rows, but {listed}")
    names, part = list(columns), _InMemory(columns.__getitem__)
    if repeated := [text for text, uses in Counter(map(str, names)).items() if uses > 1]:
        raise ValueError(f"two columns would be called {repeated[0]!r} in the result; rename one")
    orders = _dictionary_orders(given.items())
    return Source(names, [part], lambda: _schema(columns.items()), orders=orders)


def _as_column(name: Any, values: Any) -> Column:
    if _is_sparse_with_na(getattr(values, "dtype", None)):
        return _dense(values)
    if isinstance(values, pd.Series | pl.Series):
        return values
    if str(getattr(values, "type", None)) == "month_day_nano_interval":
        return pl.Series(list(map(_microseconds_of, values.to_pylist()))).cast(pl.Duration("us"))
    if _is_beyond_polars(getattr(values, "type", None)):
        return pd.Series(values.to_pylist(), dtype=object)
    if hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__"):
        return pl.Series(values)
    if isinstance(values, list | tuple | range):
        # Left to itself, pandas would round large integers to floats where one is None.
        objects = pd.Series(values, dtype=object)
        if pd.api.types.infer_dtype(objects) == "integer" and objects.isna().any():
            return pd.Series(pd.array([None if pd.isna(value) else value for value in values]))
        return pd.Series(values)
    if getattr(values, "ndim", None) != 1:
        raise TypeError(f"column {name!r} must be a list, a series or an array with one axis")
    return pd.Series(values if hasattr(values, "isna") else np.asanyarray(values))


def _microseconds_of(interval: Any) -> int | None:
    """A month counts as 30 days, as it does where a database compares intervals."""
    if interval is None:
        return None
    return (30 * interval.months + interval.days) * 86_400_000_000 + interval.nanoseconds // 1000


def _schema(columns: Iterable[tuple[Any, Column]]) -> dict[Any, Any]:
    return {name: _nearest_polars_type(column) for name, column in columns}


def _nearest_polars_type(column: Column) -> Any:
    if isinstance(column, pl.Series):
        return column.dtype
    if column.dtype.kind in "iuf":
        size = getattr(column.dtype, "itemsize", 8)
        return pl.Series(np.empty(0, f"{column.dtype.kind}{min(size, 8)}")).dtype
    if column.dtype.kind in "mM":
        return pl.Duration() if column.dtype.kind == "m" else pl.Datetime()
    return _BY_CONTENTS.get(pd.api.types.infer_dtype(column), pl.String)()
