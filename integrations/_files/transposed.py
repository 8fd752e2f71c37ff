"""A file with a variable in each row, named by its first field, as gene tables are."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.messages import recording_warnings

from .._columns.joined_columns import JoinedColumns
from .._columns.usage import is_saved_index
from .detection import Format, Typed
from .header import distinct_names

# What the first column is called where pandas or R saved an index that had no name.
_UNNAMED = ("", "column_1", "Unnamed: 0", "index")


@dataclass(frozen=True)
class Transposed:
    stored: Format
    name_column: str | None  # read only through the repr, which a checkpoint's digest hashes
    names: list[str] = field(repr=False)
    observations: list[str] = field(repr=False)  # the file's columns
    # The type that holds the values of all observations. None if they are read as text.
    value_type: Any = field(repr=False)

    @property
    def is_text(self) -> bool:
        return self.value_type is None

    @classmethod
    def of(cls, stored: Format, path: Path, label: str, skipped: Collection[str]) -> "Transposed":
        columns = [name for name in stored.names if name not in skipped]
        if len(columns) < 2:
            raise ValueError("has just one column, so there is nothing to transpose")
        index, fields = _index_among(columns, stored, path, label)
        observations = [name for name in columns if name not in index]
        names = distinct_names(label, fields.fill_null("").to_list())
        types = stored.types(path) if isinstance(stored, Typed) else {}
        value_type = _common_type({types[name] for name in observations}) if types else None
        return cls(stored, index[-1] if index else None, names, observations, value_type)

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[JoinedColumns]:
        """Yield a single batch, because every row of the file spans all observations."""
        place_of = {name: place for place, name in enumerate(self.names)}
        wanted, count = np.array([place_of[name] for name in names]), len(self.observations)
        rising, value_type = np.sort(wanted), self.value_type or pl.String
        held_as = pl.Categorical(pl.Categories.random()) if value_type == pl.String else value_type
        pieces, first = [], 0
        # Any warnings about the file were already given when the names were read.
        with recording_warnings(quietly=True):
            for frame in self.stored.frames(path, label, self.observations):
                values = _end_to_end(frame, self.observations, value_type)
                height = len(values) // count
                rows = rising[(rising >= first) & (rising < first + height)] - first
                cells = np.add.outer(rows, height * np.arange(count))
                pieces.append(values.gather(cells.ravel()).cast(held_as))
                first += height
        values = pl.concat(pieces, rechunk=True)
        if not np.array_equal(wanted, rising):
            starts = np.searchsorted(rising, wanted) * count
            values = values.gather(np.add.outer(starts, np.arange(count)).ravel())
        yield JoinedColumns(values, count, list(range(len(names))))


def _index_among(
    columns: list[str], stored: Format, path: Path, label: str
) -> tuple[list[str], pl.Series]:
    """Return the columns that are no observations, and the name of each row."""
    saved = stored.saved_index(path) if isinstance(stored, Typed) else []
    index = [] if isinstance(saved, range) else [name for name in saved if name in columns]
    index = index or columns[:1]
    fields = _row_names(stored, path, label, index)
    if not _are_numbers(fields):
        return index, fields
    if isinstance(saved, range) and len(saved) == len(fields) >= 2 * fields.n_unique():
        return [], pl.Series(saved).cast(pl.String)
    others = [name for name in columns if name not in index]
    if len(others) > 1 and all(name in _UNNAMED or is_saved_index(name) for name in index):
        # An index that only numbers the rows may stand before the column that names them.
        following, next_one = (_row_names(stored, path, label, [one]) for one in others[:2])
        if _are_names(following, next_one):
            return [*index, others[0]], following
    return index, fields


def _row_names(stored: Format, path: Path, label: str, columns: list[str]) -> pl.Series:
    """Name each row by its fields in `columns`, of which an index may have several."""
    names = [pl.Series(dtype=pl.String)]
    for frame in stored.frames(path, label, columns):
        fields = _end_to_end(frame, columns, pl.String).str.strip_chars()
        height = len(fields) // len(columns)
        parts = {str(place): fields.slice(place * height, height) for place in range(len(columns))}
        joined = pl.concat_str(pl.all(), separator=":", ignore_nulls=True)
        names.append(pl.DataFrame(parts).select(joined).to_series())
    return pl.concat(names)


def _are_numbers(fields: pl.Series) -> bool:
    return bool(fields.str.contains(r"(?i)^([-+\d.,e]*|nan?)$").all())


def _are_names(fields: pl.Series, observation: pl.Series) -> bool:
    """Whether a column names the rows. Numbers do so only if the values beside them repeat."""
    if not _are_numbers(fields):
        return 2 * fields.n_unique() > len(fields)
    return fields.n_unique() == len(fields) > 2 * observation.n_unique()


def _common_type(types: set[Any]) -> Any:
    """The type of a transposed frame's columns, or None if only text can hold all the values."""
    types = types - {pl.Null}
    if all(isinstance(one, pl.String | pl.Categorical | pl.Enum) for one in types):
        return pl.String
    if len(types) == 1:
        return next(iter(types))
    if all(one.is_numeric() or one == pl.Boolean for one in types):
        # A value in single precision equals the same value in double only after rounding.
        return pl.Float32 if pl.Float32 in types else pl.Float64
    return None


def _end_to_end(frame: pl.DataFrame | JoinedColumns, names: Sequence[str], dtype: Any) -> pl.Series:
    if isinstance(frame, JoinedColumns):
        return frame.values.cast(dtype)
    return pl.concat([frame.get_column(name).cast(dtype) for name in names], rechunk=True)
