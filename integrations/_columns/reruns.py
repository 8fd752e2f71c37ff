"""Make sure that every pass over a lazy input sees the same rows, in whatever order."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import polars as pl


class ChangedInputError(ValueError):
    def __init__(self, change: str) -> None:
        super().__init__(
            f"the input is read more than once, and {change}. It may be a stream that can be read "
            "only once, or a query that changes; collect it first, or save it to a file"
        )


@dataclass
class Rerun:
    """A part whose batches of polars series are worked out anew for each pass."""

    part: Any
    # What the first whole pass found. Each column has its checksum from the first that read it.
    _rows: int | None = None
    _checksums: dict[Any, int] = field(default_factory=dict)
    held: list[dict[Any, pl.Series]] | None = None  # a pass that stands in for the next ones

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[pl.Series]]:
        if self.held is not None:
            yield from ([batch[name] for name in names] for batch in self.held)
            return
        rows, checksums = 0, Counter[Any]()
        for columns in self.part.batches(names):
            rows += len(columns[0])
            if self._rows is not None and rows > self._rows:
                raise ChangedInputError(f"it had {self._rows:,} rows at first but more later")
            checksums.update(dict(zip(names, map(_checksum, columns), strict=True)))
            yield columns
        if self._rows not in (None, rows):
            raise ChangedInputError(f"it had {self._rows:,} rows at first but {rows:,} later")
        self._rows = rows
        for name, checksum in checksums.items():
            if self._checksums.setdefault(name, checksum % 2**64) != checksum % 2**64:
                raise ChangedInputError(f"the values of {name!r} changed in between")


@contextmanager
def in_one_pass(wanted: Iterable[tuple[Any, Sequence[Any]]]) -> Iterator[bool]:
    """Run each query once for these parts and their columns, so that all come in one order of rows.

    Yields whether any part is a query.
    """
    queries, columns = dict[int, Rerun](), defaultdict[int, list[Any]](list)
    for part, names in wanted:
        while hasattr(part, "needed"):
            part, names = part.part, part.needed(names)
        if isinstance(part, Rerun):
            queries[id(part)] = part
            columns[id(part)] += names
    try:
        for key, query in queries.items():
            names = list(dict.fromkeys(columns[key]))
            query.held = [dict(zip(names, batch, strict=True)) for batch in query.batches(names)]
        yield bool(queries)
    finally:
        for query in queries.values():
            query.held = None


def _checksum(column: pl.Series) -> int:
    """A sum over the rows. Floats may round, and categories be numbered, anew in each pass."""
    if column.dtype.is_integer() or column.dtype in (pl.String, pl.Boolean):
        return int(column.hash().to_numpy().sum())
    return column.null_count()
