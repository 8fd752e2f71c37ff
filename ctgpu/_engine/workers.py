"""Run tasks on this machine's devices. `cluster.py` runs them on a Dask cluster instead."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol

from ctgpu._engine.devices import (
    Workload,
    check_device,
    cpus_if_any,
    find_devices,
    gpu_gains,
)
from ctgpu._support.resources import core_count
from ctgpu._support.threads import is_one_job, on_threads
from ctgpu._support.tuning import tuning

# Like `tuning.task_seconds`, for an accelerator.
ACCELERATOR_TASK_SECONDS = (5.0, 20.0)


class Task(NamedTuple):
    """A piece of any job. It may safely run twice, on a thread or in another process."""

    about: Any  # says where the result belongs, and stays with the caller
    work: Callable[[Any], Any]  # takes a device; plain data, such as a `partial` of a function


class Workers(Protocol):
    device: Any  # the caller's argument, until `settle` chooses a device

    @property
    def local_device(self) -> Any:
        """The device for work that stays in the calling process."""

    def settle(self, job: Workload) -> None:
        """Choose the device for a job, if the caller left that open. The first choice stands."""

    def task_seconds(self, seconds: float) -> float:
        """How many of a job's `seconds` of work for one CPU core should go into each task."""

    def run(self, tasks: Iterable[Task], *, on_host: bool = False) -> Iterator[tuple[Any, Any]]:
        """Yield what each task is about and its result, in the tasks' order.

        Tasks that mostly run `on_host` get the `device` argument, and do not wait for JAX to start.
        """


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

    @property
    def _may_skip_jax(self) -> bool:
        return self.device in (None, "cpu") and "jax" not in sys.modules

    def _slots(self) -> list[Any]:
        """A device for each host thread. The host's part runs on all cores, whatever the device."""
        if self._may_skip_jax:
            return [self.device] * (1 if is_one_job() else core_count())
        devices = cpus_if_any() if self.device is None else find_devices(self.device)
        if is_one_job():
            return devices[:1]
        # A second thread prepares the next call while an accelerator is busy.
        count = max(core_count(), len(devices) * (1 if devices[0].platform == "cpu" else 2))
        return [devices[slot % len(devices)] for slot in range(count)]

    def task_seconds(self, seconds: float) -> float:
        if self._may_skip_jax:
            # Draws in NumPy lose more by being cut into short calls than they gain from threads.
            return tuning.task_seconds[1]
        slots = self._slots()
        limits = tuning.task_seconds if slots[0].platform == "cpu" else ACCELERATOR_TASK_SECONDS
        return share_of_a_task(seconds, len(slots), limits)

    def run(self, tasks: Iterable[Task], *, on_host: bool = False) -> Iterator[tuple[Any, Any]]:
        slots = [self.device] * core_count() if on_host else self._slots()
        free: SimpleQueue[Any] = SimpleQueue()
        for device in slots:
            free.put(device)

        def on_free_device(task: Task) -> Any:
            device = free.get()
            try:
                return task.work(device)
            finally:
                free.put(device)

        with closing(on_threads(on_free_device, tasks, len(slots))) as results:
            yield from ((task.about, result) for task, result in results)


def share_of_a_task(seconds: float, workers: int, limits: tuple[float, float]) -> float:
    if workers == 1:
        return limits[1]
    return min(max(seconds / (4 * workers), limits[0]), limits[1])
