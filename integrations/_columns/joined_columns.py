"""Batches whose columns are made on demand, since a series for each short column has its cost."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self, overload

import numpy as np
import polars as pl

NUMPY_INTEGERS = {pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64}
# In these types, a value has the same label whatever else its column holds.
STACK_TYPES: dict[Any, Any] = {
    **{dtype: dtype for dtype in (*NUMPY_INTEGERS, pl.Float32, pl.Float64, pl.Boolean, pl.String)},
    pl.Categorical: pl.String,
}


@dataclass(frozen=True, eq=False)
class LazyColumns(Sequence[pl.Series]):
    """Some columns of a store, which can hand out several of one type as a single series."""

    values: Any  # the store
    height: int
    places: list[int]  # in the store

    @abstractmethod
    def column(self, place: int) -> pl.Series: ...

    @abstractmethod
    def stack_types(self) -> list[Any]:
        """Columns of one stack type can be joined. None marks a column that is encoded alone."""

    @abstractmethod
    def end_to_end(self) -> pl.Series: ...

    def flag_codes(self, place: int) -> np.ndarray | None:
        """A yes/no column as 0 and 1, if the store can give that faster than a series."""
        return None

    def __len__(self) -> int:
        return len(self.places)

    @overload
    def __getitem__(self, index: int) -> pl.Series: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> pl.Series | Self:
        if isinstance(index, slice):
            return replace(self, places=self.places[index])
        return self.column(self.places[index])

    def __iter__(self) -> Iterator[pl.Series]:
        return map(self.column, self.places)

    def chosen(self, indices: list[int]) -> Self:
        return replace(self, places=[self.places[index] for index in indices])


class JoinedColumns(LazyColumns):
    """Columns that lie end to end in one series. Their places rise."""

    values: pl.Series

    def column(self, place: int) -> pl.Series:
        return self.values.slice(place * self.height, self.height)

    def stack_types(self) -> list[Any]:
        return [STACK_TYPES.get(type(self.values.dtype))] * len(self)

    def end_to_end(self) -> pl.Series:
        first, last = self.places[0], self.places[-1]
        if last - first >= len(self):
            return pl.concat(list(self))
        return self.values.slice(first * self.height, len(self) * self.height)


class ListedColumns(LazyColumns):
    """Columns that are separate series already."""

    values: Sequence[pl.Series]

    def column(self, place: int) -> pl.Series:
        return self.values[place]

    def stack_types(self) -> list[Any]:
        return [STACK_TYPES.get(type(column.dtype)) for column in self]

    def end_to_end(self) -> pl.Series:
        if STACK_TYPES[type(self[0].dtype)] is not pl.String:
            return pl.concat(self, rechunk=True)
        runs = (pl.concat(run) for _, run in groupby(self, lambda column: column.dtype))
        return pl.concat([run.cast(pl.String) for run in runs])


class MixedColumns(LazyColumns):
    """Separate series beside the columns of a batch, which are still made only on demand."""

    values: tuple[LazyColumns, list[pl.Series | int]]  # each column, or its index in the batch

    def column(self, place: int) -> pl.Series:
        batch, origins = self.values
        origin = origins[place]
        return batch[origin] if isinstance(origin, int) else origin

    def flag_codes(self, place: int) -> np.ndarray | None:
        batch, origins = self.values
        origin = origins[place]
        return batch.flag_codes(batch.places[origin]) if isinstance(origin, int) else None

    def stack_types(self) -> list[Any]:
        origins, stored = self.values[1], iter(self._stored().stack_types())
        return [next(stored) if isinstance(origins[one], int) else None for one in self.places]

    def end_to_end(self) -> pl.Series:
        return self._stored().end_to_end()

    def _stored(self) -> LazyColumns:
        batch, origins = self.values
        return batch.chosen(
            [one for place in self.places if isinstance(one := origins[place], int)]
        )
