"""The partitions of a Dask frame, as parts that a worker can read where they lie.

A part may be wrapped in others that derive columns. A wrapper has the field `part`, and says which
of that part's columns are `needed` for its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import pandas as pd

from .from_pandas import FrameColumns
from .sources import Column, batch_rows

_FEWEST_SHARED_TASKS = 3


@dataclass(frozen=True)
class Partition:
    graphs: Callable[[tuple[Any, ...]], list[Any]]  # each partition of some columns, as a `Delayed`
    number: int

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]:
        return _Computed(self.graphs(tuple(names))[self.number].compute()).batches(names)


def partitions_of(frame: Any) -> list[Partition]:
    whole = _graphs_of(frame)

    @cache
    def persisted() -> Any:
        from dask.base import persist

        return persist(*whole)

    @lru_cache(4)
    def graphs(names: tuple[Any, ...]) -> list[Any]:
        chosen = list(dict.fromkeys(names))
        if _share_their_work(whole):
            # Each partition would repeat all of a shuffle, and its rows could come in any order.
            return [graph[chosen] for graph in persisted()]
        narrow = _graphs_of(frame[chosen])
        # A frame that is cut by its size in bytes is cut otherwise for fewer columns.
        return narrow if len(narrow) == len(whole) else [graph[chosen] for graph in whole]

    return [Partition(graphs, number) for number in range(len(whole))]


def _graphs_of(frame: Any) -> list[Any]:
    import dask

    # Dask would fuse a file's partitions if few columns are read, so each pass had other parts.
    with dask.config.set({"optimization.tune.active": False}):
        return list(frame.to_delayed())


def _share_their_work(graphs: list[Any]) -> bool:
    from dask.optimization import cull

    def tasks_of(graph: Any) -> set[Any]:
        return set(cull(dict(graph.dask), [graph.key])[0])

    first, last = tasks_of(graphs[0]), tasks_of(graphs[-1])
    return len(first & last) >= max(len(graphs) / 2, _FEWEST_SHARED_TASKS)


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
