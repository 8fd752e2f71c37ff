"""Columns that are mostly 0, which are made dense one batch of rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.tuning import tuning

from .from_pandas import nearest_polars_type, to_polars
from .sources import Source

_BYTES_PER_BATCH = 30 * 2**20


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """A part with a sparse matrix, and perhaps some other columns beside it."""

    matrix: Any  # CSR [row, column]
    places: dict[Any, int]  # in the matrix
    others: dict[Any, Any]  # series of either library, which are converted batch by batch
    labels: pl.Series | None = None  # for 0 and 1, if the values are not to be taken as they are

    @classmethod
    def of(cls, matrix: Any, names: list[Any], others: dict[Any, Any]) -> "SparseColumns":
        """Make a part from a copy of any SciPy sparse matrix."""
        from scipy import sparse

        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"a sparse matrix must hold real numbers, got {matrix.dtype}")
        if matrix.dtype.kind != "b" and np.isin(matrix.data, np.arange(-128, 128)).all():
            matrix = matrix.astype(np.int8)
        return cls(matrix, {name: place for place, name in enumerate(names)}, others)

    def batches(self, names: Sequence[Any]) -> Iterator[list[pl.Series]]:
        places = [self.places[name] for name in names if name in self.places]
        row_bytes = max(len(places), 1) * self.matrix.dtype.itemsize
        step = tuning.batch_rows or max(_BYTES_PER_BATCH // row_bytes, 1)
        for first in range(0, max(self.matrix.shape[0], 1), step):
            rows = slice(first, first + step)
            dense = iter(self.matrix[rows][:, places].tocsc().toarray(order="F").T)
            yield [
                self._column(next(dense))
                if name in self.places
                else to_polars(self.others[name][rows])
                for name in names
            ]

    def flags(self) -> frozenset[Any]:
        """The columns that hold only 0 and 1, which no binning need look at."""
        is_flag = np.ones(self.matrix.shape[1], bool)
        is_flag[self.matrix.indices[~np.isin(self.matrix.data, (0, 1))]] = False
        return frozenset(name for name, place in self.places.items() if is_flag[place])

    def types(self) -> dict[Any, Any]:
        return dict.fromkeys(self.places, self._column(np.zeros(1, self.matrix.dtype)).dtype)

    def _column(self, values: np.ndarray) -> pl.Series:
        return pl.Series(values) if self.labels is None else self.labels.gather(values)


def sparse_source(part: SparseColumns) -> Source:
    def schema() -> dict[Any, Any]:
        return {name: nearest_polars_type(one) for name, one in part.others.items()} | part.types()

    return Source([*part.others, *part.places], [part], schema, flags=part.flags())
