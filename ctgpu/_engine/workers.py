"""Run tasks on this machine's devices. `cluster.py` runs them on a Dask cluster instead."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol

from ctgpu._engine.devices import check_device, cpus_if_any, find_devices, has_gpu, is_worth_a_gpu
from ctgpu._support.messages import notify
from ctgpu._support.resources import core_count
from ctgpu._support.threads import is_one_job, on_threads
from ctgpu._support.tuning import tuning

# Like `tuning.task_seconds`, for an accelerator. Splitting needs this much to fill a large card.
ACCELERATOR_TASK_SECONDS = (20.0, 80.0)


class Task(NamedTuple):
    """A piece of any job. It may safely run twice, on a thread or in another process."""

    about: Any  # says where the result belongs, and stays with the caller
    work: Callable[[Any], Any]  # takes a device; plain data, such as a `partial` of a function
    graph: Any = None  # on a cluster, a Dask `Delayed` whose value the work takes after the device


class Workers(Protocol):
    device: Any  # the caller's argument, until `settle` chooses a device

    @property
    def local_device(self) -> Any:
        """The device for work that stays in the calling process."""

    def settle(self, kernel_seconds: float) -> None:
        """Take a GPU from here on, if the caller left that open and the work ahead is large."""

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
    def __init__(self, device: Any, progress: bool | None = False) -> None:
        """`progress` is as in `Execution`, and allows the notice of an unused GPU."""
        check_device(device)
        self.device, self._progress = device, progress
        self._seconds_on_cpu, self._has_looked_for_gpu = 0.0, False

    @property
    def local_device(self) -> Any:
        return self.device

    def settle(self, kernel_seconds: float) -> None:
        is_open = self.device is None and not self._has_looked_for_gpu
        if is_open and is_worth_a_gpu(kernel_seconds, core_count()):
            self.device, self._has_looked_for_gpu = "gpu" if has_gpu() else None, True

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
        if slots[0].platform == "cpu":
            limits = tuning.task_seconds
            return limits[1] if len(slots) == 1 else share_of_a_task(seconds, len(slots), limits)
        # A task must fill its card, however many threads share that card.
        return share_of_a_task(seconds, len(set(slots)), ACCELERATOR_TASK_SECONDS)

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
            last = time.monotonic()
            for task, result in results:
                if self.device is None and not on_host:
                    self._note_time_on_cpu(time.monotonic() - last)
                    last = time.monotonic()
                yield task.about, result

    def _note_time_on_cpu(self, seconds: float) -> None:
        """Say once if a job proves long, although its forecast was too short for a GPU."""
        before, self._seconds_on_cpu = self._seconds_on_cpu, self._seconds_on_cpu + seconds
        has_become_long = before < tuning.forecast_seconds[1] <= self._seconds_on_cpu
        # Without JAX, the job has run no kernel that a GPU could take.
        may_have_gpu = "jax" in sys.modules and not self._has_looked_for_gpu
        if has_become_long and may_have_gpu and self._progress is not False and has_gpu():
            notify(
                self._progress,
                "this job runs on the CPU and leaves a GPU unused, as it was forecast to be short; "
                "setting the device to gpu may be faster",
            )


def share_of_a_task(seconds: float, workers: int, limits: tuple[float, float]) -> float:
    return min(max(seconds / (4 * workers), limits[0]), limits[1])
