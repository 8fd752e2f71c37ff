"""Every kind of input as one thing: named columns that arrive in batches of rows."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import polars as pl

Column: TypeAlias = pd.Series | pl.Series
Item = TypeVar("Item")

_CELLS_PER_BATCH, _CELLS_PER_STACK = 2**23, 2**17
_MIN_BATCH_ROWS = 2**13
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

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]: ...


@dataclass(frozen=True)
class Source:
    names: list[Any]
    parts: list[Part]
    schema: Callable[[], Mapping[Any, Any]]  # polars types, for selectors
    is_pandas: bool = False
    is_text: bool = False  # labels were read as text, so they may spell measurements
    has_header: bool = False  # a reader has already looked for further rows of the header
    paths: tuple[Path, ...] = ()  # of the parts, if they are files
    options: dict[Any, list[str]] = field(default_factory=dict)  # of the columns that were split


@dataclass(frozen=True)
class _InMemory:
    column: Callable[[Any], Column]

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        yield [_unnamed(self.column(name)) for name in names]


@dataclass(frozen=True)
class _Lazy:
    frame: pl.LazyFrame

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        for batch in lazy_batches(self.frame, names):
            yield list(map(_unnamed, batch.get_columns()))


def _unnamed(column: Column) -> Column:
    """Polars reads a name such as "*" as a pattern, even in the methods of a series."""
    return column.alias("") if isinstance(column, pl.Series) else column


def batch_rows(columns: int) -> int:
    return max(_CELLS_PER_BATCH // max(columns, 1), _MIN_BATCH_ROWS)


def in_stacks(columns: list[Item], rows: int) -> list[list[Item]]:
    """Group short columns to be handled end to end, since each call into polars has its cost."""
    step = max(_CELLS_PER_STACK // max(rows, 1), 1) if rows < _MIN_BATCH_ROWS // 2 else 1
    return [columns[start : start + step] for start in range(0, len(columns), step)]


def lazy_batches(frame: pl.LazyFrame, names: Sequence[str]) -> Iterator[pl.DataFrame]:
    # By position, because polars reads names such as "*" and "^a$" as patterns.
    places = {name: place for place, name in enumerate(frame.collect_schema().names())}
    chosen = frame.select(pl.nth([places[name] for name in names]))
    yield from chosen.collect_batches(chunk_size=batch_rows(len(names)))


def as_source(df: Any) -> Source:
    if isinstance(df, pd.DataFrame):
        # One list for both uses, since a name that is NaN equals only the very same object.
        names = list(df.columns)
        places = {name: place for place, name in enumerate(names)}
        # One pass over all columns is several times faster for each than asking for it.
        every = cache(lambda: [column for _, column in df.items()])
        part = _InMemory(lambda name: every()[places[name]])
        return Source(names, [part], lambda: _schema(part, names), is_pandas=True)
    if isinstance(df, pl.LazyFrame):
        return Source(df.collect_schema().names(), [_Lazy(df)], df.collect_schema)
    if isinstance(df, pl.DataFrame):
        return Source(df.columns, [_InMemory(df.get_column)], df.collect_schema)
    if isinstance(df, Mapping):
        return _from_mapping(df)
    if hasattr(df, "__arrow_c_stream__") and not isinstance(df, pd.Series | pl.Series):
        return as_source(_from_arrow(df))
    if isinstance(df, str | PathLike):
        raise TypeError(
            f"df must be a dataframe, got the path {str(df)!r}. Read it first, for example with "
            "pl.scan_csv or pl.scan_parquet, or use the ctgpu command"
        )
    raise TypeError(
        "df must be a pandas or polars frame, an Arrow table or a dict of columns, got "
        f"{type(df).__name__}. For tables of counts, use ctgpu.independence_test"
    )


def _from_arrow(stream: Any) -> pl.DataFrame | dict[str, Column]:
    try:
        if pyarrow := sys.modules.get("pyarrow"):
            stream = pyarrow.table(stream)
            if any(map(_is_beyond_polars, stream.schema.types)):
                return dict(zip(stream.column_names, stream.columns, strict=True))
        return pl.DataFrame(stream)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError) as error:
        raise ValueError(f"could not read the Arrow data as columns: {error}") from error


def _is_beyond_polars(arrow_type: Any) -> bool:
    return str(arrow_type).startswith(("decimal256", "run_end_encoded", "extension<"))


def _from_mapping(given: Mapping[Any, Any]) -> Source:
    columns = {name: _as_column(name, values) for name, values in given.items()}
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) > 1:
        listed = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"columns must have the same number of rows, but {listed}")
    names, part = list(columns), _InMemory(columns.__getitem__)
    if repeated := [text for text, uses in Counter(map(str, names)).items() if uses > 1]:
        raise ValueError(f"two columns would be called {repeated[0]!r} in the result; rename one")
    return Source(names, [part], lambda: _schema(part, names))


def _as_column(name: Any, values: Any) -> Column:
    if isinstance(values, pd.Series | pl.Series):
        return values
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


def _schema(part: _InMemory, names: list[Any]) -> dict[Any, Any]:
    return {name: _nearest_polars_type(part.column(name)) for name in names}


def _nearest_polars_type(column: Column) -> Any:
    if isinstance(column, pl.Series):
        return column.dtype
    if column.dtype.kind in "iuf":
        size = getattr(column.dtype, "itemsize", 8)
        return pl.Series(np.empty(0, f"{column.dtype.kind}{min(size, 8)}")).dtype
    if column.dtype.kind in "mM":
        return pl.Duration() if column.dtype.kind == "m" else pl.Datetime()
    return _BY_CONTENTS.get(pd.api.types.infer_dtype(column), pl.String)()
