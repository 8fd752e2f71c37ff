"""Encode a batch. Short columns of one type are joined into a stack, and encoded as one column."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads

from .encoding import COUNTED_ONE_BY_ONE, NUMPY_INTEGERS, Encoded, code_type, encode
from .joined_columns import JoinedColumns
from .pandas_columns import PandasColumns
from .sources import Column, in_stacks

# In these types, a value has the same label whatever else its column holds.
_POLARS_STACK_TYPES: dict[Any, Any] = {
    **{dtype: dtype for dtype in (*NUMPY_INTEGERS, pl.Float32, pl.Float64, pl.Boolean, pl.String)},
    pl.Categorical: pl.String,
}
_PANDAS_NUMBERS = (
    *(f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)),
    *("Float32", "Float64"),
)
_PANDAS_STACK_TYPES = {
    type(pd.api.types.pandas_dtype(name))
    for name in (*_PANDAS_NUMBERS, *map(str.lower, _PANDAS_NUMBERS), "boolean", "bool")
}


def encode_all(columns: Sequence[Column], limits: list[int], kept: np.ndarray) -> list[Encoded]:
    """Encode the rows of a batch that `kept` [row] marks. `limits` caps each column's labels."""
    rows, encoded = int(np.count_nonzero(kept)), dict[int, Encoded]()
    # No column of a stack may have too many labels.
    if 0 < rows <= min(limits):
        for places, stack in _stacks(columns, len(kept)):
            whole = encode(stack, len(stack))
            encoded.update(zip(places, _split(whole, kept), strict=True))

    def encode_alone(job: tuple[int, Column]) -> Encoded:
        place, column = job
        return encode(column if rows == len(kept) else _rows(column, kept), limits[place])

    rest = [place for place in range(len(columns)) if place not in encoded]
    jobs = zip(rest, _chosen(columns, rest), strict=True)
    threads = 1 if rows < ROWS_WORTH_THREADS else None
    encoded.update((job[0], column) for job, column in on_threads(encode_alone, jobs, threads))
    return [encoded[place] for place in range(len(columns))]


def _rows(column: Column, keep: np.ndarray) -> Column:
    return column.filter(pl.Series(keep)) if isinstance(column, pl.Series) else column.iloc[keep]


def _chosen(columns: Sequence[Column], places: list[int]) -> Sequence[Column]:
    if isinstance(columns, PandasColumns | JoinedColumns):
        return columns.chosen(places)
    return [columns[place] for place in places]


def _stacks(columns: Sequence[Column], rows: int) -> Iterator[tuple[list[int], Column]]:
    """Yield the places of like columns, and their values end to end."""
    by_type = defaultdict(list)
    for place, stack_type in enumerate(_stack_types(columns)):
        if stack_type is not None:
            by_type[stack_type].append(place)
    for alike in by_type.values():
        for places in in_stacks(alike, rows):
            stack = _end_to_end(_chosen(columns, places)) if len(places) > 1 else None
            if stack is not None and not _has_negative_zero(stack):
                yield places, stack


def _stack_types(columns: Sequence[Column]) -> list[Any]:
    """Columns of one stack type can be joined. None marks a column that is encoded alone."""
    if isinstance(columns, PandasColumns):
        return [dtype if type(dtype) in _PANDAS_STACK_TYPES else None for dtype in columns.dtypes]
    dtypes = (
        columns.dtypes
        if isinstance(columns, JoinedColumns)
        else [column.dtype for column in columns]
    )
    return [_POLARS_STACK_TYPES.get(type(dtype)) for dtype in dtypes]


def _end_to_end(columns: Sequence[Any]) -> Column | None:
    if isinstance(columns, PandasColumns | JoinedColumns):
        return columns.end_to_end()
    if _POLARS_STACK_TYPES[type(columns[0].dtype)] is not pl.String:
        return pl.concat(columns, rechunk=True)
    runs = (pl.concat(list(run)) for _, run in groupby(columns, lambda column: column.dtype))
    return pl.concat([run.cast(pl.String) for run in runs])


def _has_negative_zero(stack: Column) -> bool:
    """Whether the stack holds −0.0, in which case its columns must be encoded separately.

    A column labels its zeros as 0.0 or −0.0 by the first zero in it. A stack would give all its
    columns the same label.
    """
    if isinstance(stack, pl.Series):
        if not stack.dtype.is_float():
            return False
        values = stack.to_numpy()
    elif stack.dtype.kind == "f":
        values = stack.to_numpy(np.float64, na_value=np.nan)
    else:
        return False
    return bool((np.signbit(values) & (values == 0)).any())


def _split(whole: Encoded, kept: np.ndarray) -> Iterator[Encoded]:
    """Give each column of a stack just the labels that occur in its `kept` rows."""
    assert whole.codes is not None
    codes = whole.codes.reshape(-1, len(kept))
    codes = codes if kept.all() else codes.compress(kept, axis=1)
    renumber = _by_counting if len(whole.labels) <= COUNTED_ONE_BY_ONE else _by_hashing
    codes, widths, stack_codes, counts = renumber(codes, len(whole.labels))
    labels, label_rows = [whole.labels[code] for code in stack_codes.tolist()], counts.tolist()
    ends = pairwise([0, *widths.cumsum().tolist()])
    for (start, stop), column_codes, missing in zip(ends, codes, codes < 0, strict=True):
        yield Encoded(
            whole.kind, labels[start:stop], column_codes, missing, counts=label_rows[start:stop]
        )


def _by_counting(codes: np.ndarray, span: int) -> tuple[np.ndarray, ...]:
    """Number the labels of each column of `codes` [column, row] from 0.

    Return four arrays: the new codes, the number of labels [column], each label's old code and each
    label's count. The last two list the labels column by column.
    """
    counts = np.empty((len(codes), span), np.min_scalar_type(codes.shape[1]))
    renumbered = codes.copy()
    for code in range(span):
        counts[:, code] = (codes == code).view(np.uint8).sum(axis=1, dtype=counts.dtype)
        lacking = np.flatnonzero(counts[:, code] == 0)
        renumbered[lacking] -= codes[lacking] > code
    occurs = counts > 0
    return renumbered, occurs.sum(axis=1), occurs.nonzero()[1], counts[occurs]


def _by_hashing(codes: np.ndarray, span: int) -> tuple[np.ndarray, ...]:
    """Do what `_by_counting` does, for any number of labels."""
    # Each column's labels are told from the others' by an offset.
    present, offsets = codes >= 0, span * np.arange(len(codes))
    numbers, keys = pd.factorize((codes + offsets[:, None])[present])
    widths = np.bincount(keys // span, minlength=len(codes))
    renumbered = np.full(codes.shape, -1, code_type(int(widths.max())))
    renumbered[present] = numbers - (widths.cumsum() - widths).repeat(present.sum(axis=1))
    return renumbered, widths, keys % span, np.bincount(numbers)
