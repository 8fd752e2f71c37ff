"""Have a cluster's workers read the parts of a source: a Dask frame, or files that they all see."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._engine.workers import Execution, Task
from ctgpu._support.messages import advise, recording_warnings
from ctgpu._support.progress import progress_bar

from .partitions import attached, detached
from .sources import Part, Source

Result = TypeVar("Result")

_HEAD_BYTES = 2**16


@dataclass(frozen=True)
class ClusterReading:
    workers: ClusterWorkers
    progress: bool | None

    @classmethod
    def of(cls, source: Source, execution: Execution) -> "ClusterReading | None":
        """Return None if the source is to be read in this process."""
        workers = execution.workers
        if source.is_distributed and not isinstance(workers, ClusterWorkers):
            # As with Dask's own methods, a client that is open does the work.
            with suppress(ImportError, ValueError):
                from distributed import get_client

                workers = ClusterWorkers(get_client(), "cpu")
        if not isinstance(workers, ClusterWorkers):
            return None
        can_read = source.is_distributed or reachable(source.paths, workers)
        return cls(workers, execution.progress) if can_read else None

    def map(
        self,
        parts: list[Part],
        names: Sequence[Any],
        work: Callable[[Part, Any], Result],
        *,
        warns: bool = False,
    ) -> Iterator[Result]:
        """Yield `work(part, device)` for each part. It may read only the columns `names`."""
        sent = (detached(part, names) for part in parts)
        tasks = (Task(None, partial(_on_worker, work, part), graph) for part, graph in sent)
        with progress_bar(self.progress, "reading", "parts", len(parts)) as bar:
            for _, (result, warnings) in self.workers.run(tasks, on_host=True):
                advise(warnings if warns else ())
                yield result
                bar.update()


def _on_worker(
    work: Callable[[Part, Any], Result], part: Part, device: Any, partition: Any = None
) -> tuple[Result, list[str]]:
    part = part if partition is None else attached(part, partition)
    with recording_warnings(quietly=True) as warnings:
        return work(part, device or "cpu"), warnings


def reachable(paths: tuple[Path, ...], cluster: Any) -> bool:
    """Whether every worker of a cluster finds these same files."""
    if not paths:
        return False
    seen, own = cluster.on_each(partial(_glances, paths)), _glances(paths)
    return bool(seen) and all(glances == own for glances in seen)


def _glances(paths: tuple[Path, ...]) -> list[tuple[int, int, bytes]] | None:
    glances = []
    try:
        for path in paths:
            with path.open("rb") as file:
                head = hashlib.sha256(file.read(_HEAD_BYTES)).digest()
            glances.append((path.stat().st_size, int(path.stat().st_mtime), head))
    except OSError:
        return None
    return glances
