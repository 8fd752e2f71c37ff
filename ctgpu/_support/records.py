"""Work on all arrays of a record at once.

A record is a dataclass or a tuple, whose fields are arrays, records or None.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, Generic, TypeVar

import numpy as np

Record = TypeVar("Record")

# A smaller share of the records is too little to go by.
_SPARE_ROOM, _LEAST_SHARE = 1.25, 1 / 64


def taken(record: Record, ids: np.ndarray) -> Record:
    """Take the entries `ids` along the first axis, which all arrays must share."""
    return mapped(lambda array: array.take(ids, axis=0), record)


def updated(record: Record, ids: np.ndarray, entries: Record) -> Record:
    """Return a copy with `entries` at the positions `ids` of the first axis. `ids` must rise."""

    def update(array: np.ndarray, values: np.ndarray) -> np.ndarray:
        if len(values) == len(array):
            return values
        array = array.copy()
        array[ids] = values
        return array

    return mapped(update, record, entries)


def joined(records: Sequence[Record]) -> Record:
    """A new record, with the arrays of several end to end."""
    return mapped(lambda *arrays: np.concatenate(arrays), *records)


class Collector(Generic[Record]):
    """Joins records as they come, so that a large record is never held twice."""

    def __init__(self) -> None:
        self._columns: Any = None  # a record of `_Column`

    def add(self, record: Record, share_done: float) -> None:
        """`share_done` estimates how much of the whole has come, with this record."""
        self._columns = self._columns or mapped(_Column, record)
        mapped(lambda column, values: column.add(values, share_done), self._columns, record)

    def joined(self) -> Record:
        return mapped(_Column.trimmed, self._columns)


class _Column:
    """Room is set aside in advance, since NumPy holds the GIL while it enlarges an array."""

    def __init__(self, like: np.ndarray) -> None:
        self._room, self._length = like[:0].copy(), 0

    def add(self, values: np.ndarray, share_done: float) -> None:
        start, self._length = self._length, self._length + len(values)
        if self._length > len(self._room):
            # Room costs no memory until it is used.
            likely = int(_SPARE_ROOM * self._length / max(share_done, _LEAST_SHARE))
            earlier, self._room = (
                self._room,
                np.empty((likely, *values.shape[1:]), self._room.dtype),
            )
            self._room[:start] = earlier[:start]
        self._room[start : self._length] = values

    def trimmed(self) -> np.ndarray:
        self._room.resize((self._length, *self._room.shape[1:]), refcheck=False)
        return self._room


def mapped(function: Callable[..., Any], *records: Any) -> Any:
    """Make a record by calling `function` on each array, beside its counterparts in the others."""
    if (first := records[0]) is None:
        return None
    if isinstance(first, tuple):
        values = (mapped(function, *items) for items in zip(*records, strict=True))
        return getattr(first, "_make", tuple)(values)
    if is_dataclass(first) and not isinstance(first, type):
        by_field = ([getattr(record, field.name) for record in records] for field in fields(first))
        return type(first)(*(mapped(function, *values) for values in by_field))
    return function(*records)
