"""Columns that are mostly 0, which are made dense one column of one batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import polars as pl

from .from_pandas import nearest_polars_type, to_polars
from .joined_columns import STACK_TYPES, LazyColumns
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
        in_matrix = [name for name in names if name in self.places]
        places, numbers = [self.places[name] for name in in_matrix], count()
        origins = [next(numbers) if name in self.places else None for name in names]
        # Each column of a batch has its cost, so more columns must not mean ever more batches.
        step = batch_rows(len(places) // _USUAL_BYTES_PER_CELL)
        for first in range(0, max(self.matrix.shape[0], 1), step):
            rows = slice(first, first + step)
            matrix = self.matrix[rows][:, places].tocsc()
            columns = [
                to_polars(self.others[name][rows]) if origin is None else origin
                for name, origin in zip(names, origins, strict=True)
            ]
            yield _Batch((matrix, columns, self.labels), matrix.shape[0], list(range(len(names))))

    def flags(self) -> frozenset[Any]:
        """The columns that hold only 0 and 1, which no binning need look at."""
        is_flag = np.ones(self.matrix.shape[1], bool)
        is_flag[self.matrix.indices[~np.isin(self.matrix.data, (0, 1))]] = False
        return frozenset(name for name, place in self.places.items() if is_flag[place])

    def types(self) -> dict[Any, Any]:
        series = pl.Series(np.zeros(1, self.matrix.dtype)) if self.labels is None else self.labels
        return dict.fromkeys(self.places, series.dtype)


class _Batch(LazyColumns):
    # A CSC matrix, each column or its place in that matrix, and any labels for 0 and 1.
    values: tuple[Any, list[pl.Series | int], pl.Series | None]

    def column(self, place: int) -> pl.Series:
        _, origins, labels = self.values
        if not isinstance(origin := origins[place], int):
            return origin
        return (
            pl.Series(self._dense(origin)) if labels is None else labels.gather(self._dense(origin))
        )

    def flag_codes(self, place: int) -> np.ndarray | None:
        _, origins, labels = self.values
        is_flag = isinstance(origin := origins[place], int) and labels is not None
        return self._dense(origin).view(np.int8) if is_flag else None

    def stack_types(self) -> list[Any]:
        matrix, origins, labels = self.values
        plain = STACK_TYPES.get(type(pl.Series(matrix.data[:0]).dtype)) if labels is None else None
        return [plain if isinstance(origins[place], int) else None for place in self.places]

    def end_to_end(self) -> pl.Series:
        return pl.Series(np.concatenate([self._dense(self.values[1][one]) for one in self.places]))

    def _dense(self, origin: Any) -> np.ndarray:
        matrix = self.values[0]
        entries, values = (
            slice(*matrix.indptr[origin : origin + 2]),
            np.zeros(self.height, matrix.dtype),
        )
        values[matrix.indices[entries]] = matrix.data[entries]
        return values


def sparse_source(part: SparseColumns) -> Source:
    def schema() -> dict[Any, Any]:
        return {name: nearest_polars_type(one) for name, one in part.others.items()} | part.types()

    return Source([*part.others, *part.places], [part], schema, flags=part.flags())
