"""Encode a batch. Short columns of one type are joined into a stack, and encoded as one column."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.threads import ROWS_WORTH_THREADS, on_threads

from .encoding import COUNTED_ONE_BY_ONE, Encoded, code_type, encode, encode_flags
from .joined_columns import LazyColumns, ListedColumns
from .sources import in_stacks


def encode_all(columns: Sequence[pl.Series], limits: list[int], kept: np.ndarray) -> list[Encoded]:
    """Encode the rows of a batch that `kept` [row] marks. `limits` caps each column's labels."""
    if not isinstance(columns, LazyColumns):
        columns = ListedColumns(columns, len(kept), list(range(len(columns))))
    rows, encoded = int(np.count_nonzero(kept)), dict[int, Encoded]()
    # No column of a stack may have too many labels.
    if 0 < rows <= min(limits):
        for places, stack in _stacks(columns):
            encoded.update(zip(places, _split(encode(stack), kept), strict=True))

    no_gaps = np.zeros(rows, bool)
    for index, codes in enumerate(map(columns.flag_codes, columns.places) if rows else ()):
        if codes is not None:
            flags = encode_flags(codes if rows == len(kept) else codes[kept])
            encoded[index] = flags._replace(missing=no_gaps)

    def encode_alone(job: tuple[int, pl.Series]) -> Encoded:
        place, column = job
        return encode(
            column if rows == len(kept) else column.filter(pl.Series(kept)), limits[place]
        )

    rest = [place for place in range(len(columns)) if place not in encoded]
    jobs = zip(rest, columns.chosen(rest), strict=True)
    threads = 1 if rows < ROWS_WORTH_THREADS else None
    encoded.update((job[0], column) for job, column in on_threads(encode_alone, jobs, threads))
    return [encoded[place] for place in range(len(columns))]


def _stacks(columns: LazyColumns) -> Iterator[tuple[list[int], pl.Series]]:
    """Yield the places of like columns, and their values end to end."""
    by_type = defaultdict(list)
    for place, stack_type in enumerate(columns.stack_types()):
        if stack_type is not None:
            by_type[stack_type].append(place)
    for alike in by_type.values():
        for places in in_stacks(alike, columns.height):
            stack = columns.chosen(places).end_to_end() if len(places) > 1 else None
            if stack is not None and not _has_negative_zero(stack):
                yield places, stack


def _has_negative_zero(stack: pl.Series) -> bool:
    """Whether the stack holds −0.0, in which case its columns must be encoded separately.

    A column labels its zeros as 0.0 or −0.0 by the first zero in it. A stack would give all its
    columns the same label.
    """
    if not stack.dtype.is_float():
        return False
    values = stack.to_numpy()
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
