"""Columns that are mostly 0, which are made dense one column of one batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import polars as pl

from .from_pandas import nearest_polars_type, to_polars
from .joined_columns import STACK_TYPES, LazyColumns, MixedColumns
from .sources import Source, batch_rows

# The cells of other inputs are this much larger, so a batch can hold more of these.
_USUAL_BYTES_PER_CELL = 4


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

    def batches(self, names: Sequence[Any]) -> Iterator[LazyColumns]:
        places = [self.places[name] for name in names if name in self.places]
        # Each column of a batch has its cost, so more columns must not mean ever more batches.
        step = batch_rows(len(places) // _USUAL_BYTES_PER_CELL)
        for first in range(0, max(self.matrix.shape[0], 1), step):
            rows, indices = slice(first, first + step), count()
            matrix = self.matrix[rows][:, places].tocsc()
            batch = _Batch((matrix, self.labels), matrix.shape[0], list(range(len(places))))
            origins = [
                next(indices) if name in self.places else to_polars(self.others[name][rows])
                for name in names
            ]
            yield MixedColumns((batch, origins), batch.height, list(range(len(names))))

    def flags(self) -> frozenset[Any]:
        """The columns that hold only 0 and 1, which no binning need look at."""
        is_flag = np.ones(self.matrix.shape[1], bool)
        is_flag[self.matrix.indices[~np.isin(self.matrix.data, (0, 1))]] = False
        return frozenset(name for name, place in self.places.items() if is_flag[place])

    def types(self) -> dict[Any, Any]:
        series = pl.Series(np.zeros(1, self.matrix.dtype)) if self.labels is None else self.labels
        return dict.fromkeys(self.places, series.dtype)


class _Batch(LazyColumns):
    values: tuple[Any, pl.Series | None]  # a CSC matrix, and any labels for 0 and 1

    def column(self, place: int) -> pl.Series:
        dense, labels = self._dense(place), self.values[1]
        return pl.Series(dense) if labels is None else labels.gather(dense)

    def flag_codes(self, place: int) -> np.ndarray | None:
        labels = self.values[1]
        return None if labels is None else self._dense(place).view(np.int8)

    def stack_types(self) -> list[Any]:
        matrix, labels = self.values
        plain = STACK_TYPES.get(type(pl.Series(matrix.data[:0]).dtype)) if labels is None else None
        return [plain] * len(self)

    def end_to_end(self) -> pl.Series:
        return pl.Series(np.concatenate(list(map(self._dense, self.places))))

    def _dense(self, place: int) -> np.ndarray:
        matrix = self.values[0]
        entries = slice(*matrix.indptr[place : place + 2])
        values = np.zeros(self.height, matrix.dtype)
        values[matrix.indices[entries]] = matrix.data[entries]
        return values


def sparse_source(part: SparseColumns) -> Source:
    def schema() -> dict[Any, Any]:
        return {name: nearest_polars_type(one) for name, one in part.others.items()} | part.types()

    return Source([*part.others, *part.places], [part], schema, flags=part.flags())
