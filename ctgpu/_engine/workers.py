"""Where jobs run: on this machine's devices, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from ctgpu._engine.devices import check_device, find_devices
from ctgpu._support.threads import LOOKAHEAD, core_count, in_order, on_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

# Estimated seconds of one CPU core per task. They bound the wait for Ctrl-C and for a checkpoint.
_CPU_TASK_SECONDS = 0.2
_CLUSTER_TASK_SECONDS = 1.0
_ACCELERATOR_TASK_SECONDS = 10.0


class Workers(Protocol):
    device: Any  # as the caller gave it

    @property
    def count(self) -> int:
        """How many jobs can run at once."""

    @property
    def task_seconds(self) -> float:
        """The most work that one task should hold."""

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        """Yield each job with `work(job, device)`, in the jobs' order."""


def choose_workers(device: Any, client: Any = None) -> Workers:
    return LocalWorkers(device) if client is None else ClusterWorkers(client, device)


class LocalWorkers:
    def __init__(self, device: Any) -> None:
        check_device(device)
        self.device = device

    @cached_property
    def _slots(self) -> list[Any]:
        """A device for each host thread."""
        devices = find_devices(self.device)
        # A second thread prepares the next call while an accelerator is busy.
        count = (
            max(core_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        )
        return [devices[slot % len(devices)] for slot in range(count)]

    @property
    def count(self) -> int:
        return len(self._slots)

    @property
    def task_seconds(self) -> float:
        return _CPU_TASK_SECONDS if self._slots[0].platform == "cpu" else _ACCELERATOR_TASK_SECONDS

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        free: SimpleQueue[Any] = SimpleQueue()
        for device in self._slots:
            free.put(device)

        def on_free_device(job: Job) -> Result:
            device = free.get()
            try:
                return work(job, device)
            finally:
                free.put(device)

        return on_threads(on_free_device, jobs, self.count)


class ClusterWorkers:
    """Dask schedules and retries. Jobs are pure, so running one twice does no harm."""

    def __init__(self, client: Any, device: Any) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads", "run")):
            raise TypeError(
                f"client must be a dask.distributed.Client, got {client!r}. "
                "To connect to a scheduler, pass Client(address)"
            )
        if device not in (None, "cpu", "gpu"):
            raise ValueError(
                f'with a client, each worker finds its own device, so device must be "cpu", "gpu" '
                f"or None, got {device!r}"
            )
        self.client, self.device = client, device

    @property
    def count(self) -> int:
        # A queueing system may not have started any worker yet.
        return max(int(sum(self.client.nthreads().values())), 2)

    @property
    def task_seconds(self) -> float:
        platforms = self.client.run(_platform, self.device, on_error="ignore").values()
        return _ACCELERATOR_TASK_SECONDS if "gpu" in platforms else _CLUSTER_TASK_SECONDS

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        def submit(job: Job) -> Any:
            # Dask would search plain arguments for keys and futures.
            return self.client.submit(partial(_on_own_device, work, job, self.device), pure=False)

        return in_order(submit, jobs, LOOKAHEAD * self.count)


def _platform(device: str | None) -> str:
    return str(find_devices(device)[0].platform)


def _on_own_device(work: Callable[[Job, Any], Result], job: Job, device: str | None) -> Result:
    return work(job, find_devices(device)[0])
