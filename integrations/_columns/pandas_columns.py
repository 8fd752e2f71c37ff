"""Columns of a pandas frame that become series only on demand, since making one is slow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

# Per column, one pass over the whole frame is about this many times faster than indexing.
_GAIN_OF_ONE_PASS = 3
_EXACT_IN_FLOATS = 2**53


@dataclass(frozen=True, eq=False)
class PandasColumns(Sequence[pd.Series]):
    frame: pd.DataFrame
    frame_dtypes: list[Any]
    places: list[int]  # in the frame

    def __len__(self) -> int:
        return len(self.places)

    @overload
    def __getitem__(self, index: int) -> pd.Series: ...

    @overload
    def __getitem__(self, index: slice) -> "PandasColumns": ...

    def __getitem__(self, index: int | slice) -> "pd.Series | PandasColumns":
        if isinstance(index, slice):
            return replace(self, places=self.places[index])
        return self.frame.iloc[:, self.places[index]]

    def __iter__(self) -> Iterator[pd.Series]:
        if _GAIN_OF_ONE_PASS * len(self) < len(self.frame_dtypes):
            return (self.frame.iloc[:, place] for place in self.places)
        every = [column for _, column in self.frame.items()]
        return (every[place] for place in self.places)

    @property
    def dtypes(self) -> list[Any]:
        return [self.frame_dtypes[place] for place in self.places]

    def chosen(self, indices: list[int]) -> "PandasColumns":
        return replace(self, places=[self.places[index] for index in indices])

    def end_to_end(self) -> pd.Series | None:
        """Join columns of one type of number, or return None if that might round a value."""
        dtype, block = self.frame_dtypes[self.places[0]], self.frame.take(self.places, axis=1)
        if isinstance(dtype, np.dtype):
            return pd.Series(block.to_numpy().ravel("F"), copy=False)
        # Floats carry the values and the gaps of nullable columns in one pass.
        values = block.to_numpy(np.float64, na_value=np.nan).ravel("F")
        if (abs(values) >= _EXACT_IN_FLOATS).any():
            return None
        missing = np.isnan(values)
        filled = np.where(missing, 0, values).astype(dtype.numpy_dtype)
        return pd.Series(dtype.construct_array_type()(filled, missing), copy=False)
