"""Work on all arrays of a record at once.

A record is a dataclass or a tuple, whose fields are arrays, records or None.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def taken(record: Record, ids: np.ndarray) -> Record:
    """Take the entries `ids` along the first axis, which all arrays must share."""
    return _mapped(lambda array: array.take(ids, axis=0), record)


def updated(record: Record, ids: np.ndarray, entries: Record) -> Record:
    """Return a copy with `entries` at the positions `ids` of the first axis. `ids` must rise."""

    def update(array: np.ndarray, values: np.ndarray) -> np.ndarray:
        if len(values) == len(array):
            return values
        array = array.copy()
        array[ids] = values
        return array

    return _mapped(update, record, entries)


def joined(records: Sequence[Record], axis: int = 0) -> Record:
    """A new record, with the arrays of several end to end."""
    return _mapped(lambda *arrays: np.concatenate(arrays, axis), *records)


def extend(record: Record, more: Record) -> None:
    """Append in place, so that a large record is never held twice.

    `record` must come from `joined`, because only an array that owns its memory can be resized.
    """

    def append(array: np.ndarray, values: np.ndarray) -> np.ndarray:
        array.resize((len(array) + len(values), *array.shape[1:]), refcheck=False)
        array[len(array) - len(values) :] = values
        return array

    _mapped(append, record, more)


def _mapped(function: Callable[..., np.ndarray], *records: Any) -> Any:
    if (first := records[0]) is None:
        return None
    if isinstance(first, tuple):
        values = (_mapped(function, *items) for items in zip(*records, strict=True))
        return getattr(first, "_make", tuple)(values)
    if is_dataclass(first) and not isinstance(first, type):
        by_field = ([getattr(record, field.name) for record in records] for field in fields(first))
        return type(first)(*(_mapped(function, *values) for values in by_field))
    return function(*records)
