"""Columns that lie end to end in one series, since each call into polars has its cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import overload

import polars as pl


@dataclass(frozen=True, eq=False)
class JoinedColumns(Sequence[pl.Series]):
    values: pl.Series
    height: int
    places: list[int]  # among the columns in `values`, rising

    def __len__(self) -> int:
        return len(self.places)

    @overload
    def __getitem__(self, index: int) -> pl.Series: ...

    @overload
    def __getitem__(self, index: slice) -> "JoinedColumns": ...

    def __getitem__(self, index: int | slice) -> "pl.Series | JoinedColumns":
        if isinstance(index, slice):
            return replace(self, places=self.places[index])
        return self.values.slice(self.places[index] * self.height, self.height)

    @property
    def dtypes(self) -> list[pl.DataType]:
        return [self.values.dtype] * len(self)

    def chosen(self, indices: list[int]) -> "JoinedColumns":
        return replace(self, places=[self.places[index] for index in indices])

    def end_to_end(self) -> pl.Series:
        first, last = self.places[0], self.places[-1]
        if last - first >= len(self):
            return pl.concat(list(self))
        return self.values.slice(first * self.height, len(self) * self.height)
