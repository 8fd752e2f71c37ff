"""Run jobs on this machine's devices. `cluster.py` runs them on a Dask cluster instead."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from ctgpu._engine.discovery import check_device, cpus_if_any, find_devices
from ctgpu._engine.gpu_gain import Workload, gpu_gains
from ctgpu._support.resources import core_count
from ctgpu._support.threads import is_one_job, on_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

# The least and most work in a task, in estimated seconds of one CPU core. The upper limit bounds
# the wait for Ctrl-C and for a checkpoint.
_CPU_TASK_SECONDS = (0.02, 0.2)
ACCELERATOR_TASK_SECONDS = (5.0, 20.0)


class Workers(Protocol):
    device: Any  # the caller's argument, until `settle` chooses a device

    @property
    def local_device(self) -> Any:
        """The device for work that stays in the calling process."""

    def settle(self, job: Workload) -> None:
        """Choose the device for a job, if the caller left that open. The first choice stands."""

    def task_seconds(self, seconds: float) -> float:
        """How many of a job's `seconds` of work for one CPU core should go into each task."""

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        """Yield each job with `work(job, device)`, in the jobs' order."""

    def map_on_host(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        """Like `map`, for work that needs no device and so need not wait for JAX to start."""


@dataclass(frozen=True)
class Execution:
    """How a job is run. None of this changes its result."""

    workers: Workers
    progress: bool | None


class LocalWorkers:
    def __init__(self, device: Any) -> None:
        check_device(device)
        self.device = device
        self._takes_gpu: bool | None = None

    @property
    def local_device(self) -> Any:
        return self.device

    def settle(self, job: Workload) -> None:
        if self.device is None and self._takes_gpu is None:
            self._takes_gpu = gpu_gains(job, core_count())
            self.device = "gpu" if self._takes_gpu else None

    def _slots(self) -> list[Any]:
        """A device for each host thread. The host's part runs on all cores, whatever the device."""
        devices = cpus_if_any() if self.device is None else find_devices(self.device)
        if is_one_job():
            return devices[:1]
        # A second thread prepares the next call while an accelerator is busy.
        count = max(core_count(), len(devices) * (1 if devices[0].platform == "cpu" else 2))
        return [devices[slot % len(devices)] for slot in range(count)]

    def task_seconds(self, seconds: float) -> float:
        slots = self._slots()
        limits = _CPU_TASK_SECONDS if slots[0].platform == "cpu" else ACCELERATOR_TASK_SECONDS
        return share_of_a_task(seconds, len(slots), limits)

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        free: SimpleQueue[Any] = SimpleQueue()
        for device in (slots := self._slots()):
            free.put(device)

        def on_free_device(job: Job) -> Result:
            device = free.get()
            try:
                return work(job, device)
            finally:
                free.put(device)

        return on_threads(on_free_device, jobs, len(slots))

    def map_on_host(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        return on_threads(work, jobs)


def share_of_a_task(seconds: float, workers: int, limits: tuple[float, float]) -> float:
    if workers == 1:
        return limits[1]
    return min(max(seconds / (4 * workers), limits[0]), limits[1])
