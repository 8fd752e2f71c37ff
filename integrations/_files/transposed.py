"""A file with a variable in each row, named by its first field, as gene tables are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ctgpu._support.messages import recording_warnings

from .._columns.joined_columns import JoinedColumns
from .detection import Format, Typed
from .header import distinct_names


@dataclass(frozen=True)
class Transposed:
    is_text = True
    stored: Format
    name_column: str
    names: list[str] = field(repr=False)

    @classmethod
    def of(cls, stored: Format, path: Path, label: str) -> "Transposed":
        if len(stored.names) < 2:
            raise ValueError("has just one column, so there is nothing to transpose")
        first = [_saved_index(stored, path) or stored.names[0]]
        batches = (_texts(frame, first) for frame in stored.frames(path, label, first))
        fields = [name.strip() for batch in batches for name in batch.fill_null("")]
        return cls(stored, first[0], distinct_names(label, fields))

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[JoinedColumns]:
        """Yield a single batch, because every row of the file spans all observations."""
        place_of = {name: place for place, name in enumerate(self.names)}
        wanted = np.array([place_of[name] for name in names])
        observations = [name for name in self.stored.names if name != self.name_column]
        rising, as_codes = np.sort(wanted), pl.Categorical(pl.Categories.random())
        pieces, first = [], 0
        # Any warnings about the file were already given when the names were read.
        with recording_warnings(quietly=True):
            for frame in self.stored.frames(path, label, observations):
                values = _texts(frame, observations)
                height = len(values) // len(observations)
                rows = rising[(rising >= first) & (rising < first + height)] - first
                cells = np.add.outer(rows, height * np.arange(len(observations)))
                pieces.append(values.gather(cells.ravel()).cast(as_codes))
                first += height
        values = pl.concat(pieces, rechunk=True)
        if not np.array_equal(wanted, rising):
            starts = np.searchsorted(rising, wanted) * len(observations)
            values = values.gather(np.add.outer(starts, np.arange(len(observations))).ravel())
        yield JoinedColumns(values, len(observations), list(range(len(names))))


def _saved_index(stored: Format, path: Path) -> str | None:
    """Return the column in which pandas saved a Parquet file's row names, after the others."""
    from pyarrow import parquet

    if not (isinstance(stored, Typed) and stored.kind == "parquet"):
        return None
    saved = (parquet.read_schema(path).pandas_metadata or {}).get("index_columns", [])
    return next((name for name in saved if isinstance(name, str)), None)


def _texts(frame: pl.DataFrame | JoinedColumns, names: Sequence[str]) -> pl.Series:
    """The columns end to end."""
    if isinstance(frame, JoinedColumns):
        return frame.values
    return pl.concat([frame.get_column(name).cast(pl.String) for name in names], rechunk=True)
