"""A source, the common form of every input: named columns that arrive in batches of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import polars as pl

from ctgpu._support.forks import check_threads_of
from ctgpu._support.tuning import tuning

Column: TypeAlias = pl.Series
Item = TypeVar("Item")

_CELLS_PER_BATCH, _CELLS_PER_STACK = 2**23, 2**17
_MIN_BATCH_ROWS = 2**13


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


OR_MAKE_MISSING = ", or make those values missing"


def _drop_from_any(_: RowsToDrop) -> str:
    return f"leave it out{OR_MAKE_MISSING}"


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
    is_distributed: bool = False  # whether the parts are the partitions of a Dask frame
    paths: tuple[Path, ...] = ()  # of the parts, if they are files
    options: dict[Any, list[str]] = field(default_factory=dict)  # of the columns that were split
    orders: dict[Any, Order] = field(default_factory=dict)  # which the batches may not show
    questions: dict[Any, str] = field(default_factory=dict)  # what a column's name stands for
    labels: dict[Any, str] = field(default_factory=dict)  # the caller's titles
    flags: frozenset[Any] = frozenset()  # columns that are known to hold only 0 and 1
    items: dict[Any, list[Any]] = field(default_factory=dict)  # by the column that listed them
    gone: dict[Any, str] = field(default_factory=dict)  # why `items` has left a column out
    declared_weights: Any = None
    part_names: tuple[str, ...] = ()
    how_to_drop: Callable[[RowsToDrop], str] = _drop_from_any  # in the caller's own terms

    def title(self, name: Any) -> str:
        """A column's name for people."""
        return self.labels.get(name) or self.description(name)

    def description(self, name: Any) -> str:
        """A column's name, with its question if the file has one."""
        question = self.questions.get(name, name)
        return str(name) if question is name or question == name else f"{name} ({question})"


def is_missing(column: Column) -> np.ndarray:
    return np.isnan(column.to_numpy()) if column.dtype.is_float() else column.is_null().to_numpy()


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
