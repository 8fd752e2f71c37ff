"""The partitions of a Dask frame, as parts that a worker can read where they lie.

A part may be wrapped in others that derive columns. A wrapper has the field `part`, and says which
of that part's columns are `needed` for its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pandas as pd

from .from_pandas import FrameColumns
from .sources import Column, batch_rows


@dataclass(frozen=True)
class Partition:
    graphs: Callable[[tuple[Any, ...]], list[Any]]  # each partition of some columns, as a `Delayed`
    number: int

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]:
        return _Computed(self.graphs(tuple(names))[self.number].compute()).batches(names)


def partitions_of(frame: Any) -> list[Partition]:
    import dask

    @lru_cache(4)
    def graphs(names: tuple[Any, ...]) -> list[Any]:
        # Dask would fuse a file's partitions if few columns are read, so each pass had other parts.
        with dask.config.set({"optimization.tune.active": False}):
            found: list[Any] = frame[list(dict.fromkeys(names))].to_delayed()
        if len(found) != frame.npartitions:
            raise ValueError("Dask cut the frame anew for some of its columns; persist it first")
        return found

    return [Partition(graphs, number) for number in range(frame.npartitions)]


@dataclass(frozen=True)
class _Computed:
    frame: Any  # a pandas frame, or None on the way to a worker

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]:
        places = {name: place for place, name in enumerate(self.frame.columns)}
        step = batch_rows(len(names))
        for first in range(0, len(self.frame), step):
            rows = self.frame.iloc[first : first + step]
            yield FrameColumns(rows, len(rows), [places[name] for name in names])


def detached(part: Any, names: Sequence[Any]) -> tuple[Any, Any]:
    """Split a part into one that can be sent, and the graph of its partition, if it has one."""
    if isinstance(part, Partition):
        return _Computed(None), part.graphs(tuple(names))[part.number]
    if not hasattr(part, "needed"):
        return part, None
    inner, graph = detached(part.part, part.needed(names))
    return replace(part, part=inner), graph


def attached(part: Any, partition: pd.DataFrame) -> Any:
    """Undo `detached`, once a worker has computed the graph."""
    if isinstance(part, _Computed):
        return _Computed(partition)
    return replace(part, part=attached(part.part, partition))
