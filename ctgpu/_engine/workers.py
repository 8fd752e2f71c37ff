"""Where jobs run: on this machine's devices, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from ctgpu._engine.devices import check_device, cpus_if_any, find_devices
from ctgpu._support.threads import LOOKAHEAD, core_count, in_order, on_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

# The least and most estimated seconds of one CPU core in a task. The most bounds the wait for
# Ctrl-C and for a checkpoint.
_CPU_TASK_SECONDS = (0.02, 0.2)
_CLUSTER_TASK_SECONDS = (0.05, 1.0)
_ACCELERATOR_TASK_SECONDS = (5.0, 20.0)
# A GPU compiles its kernels for each job, which takes about this long.
_WORTH_A_GPU_SECONDS = 10.0


class Workers(Protocol):
    device: Any  # as the caller gave it

    def expect(self, seconds: float) -> float:
        """Get ready for this much work of one CPU core, and return the share for one task."""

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
        self._expected = 0.0

    def _slots(self) -> list[Any]:
        """A device for each host thread."""
        small = self.device is None and self._expected < _WORTH_A_GPU_SECONDS * core_count()
        devices = cpus_if_any() if small else find_devices(self.device)
        # A second thread prepares the next call while an accelerator is busy.
        count = (
            max(core_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        )
        return [devices[slot % len(devices)] for slot in range(count)]

    def expect(self, seconds: float) -> float:
        self._expected += seconds
        slots = self._slots()
        on_cpu = slots[0].platform == "cpu"
        return _share(
            seconds, len(slots), _CPU_TASK_SECONDS if on_cpu else _ACCELERATOR_TASK_SECONDS
        )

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

    def expect(self, seconds: float) -> float:
        on_gpu = "gpu" in self.client.run(_platform, self.device, on_error="ignore").values()
        return _share(
            seconds, self.count, _ACCELERATOR_TASK_SECONDS if on_gpu else _CLUSTER_TASK_SECONDS
        )

    def map(
        self, work: Callable[[Job, Any], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Result]]:
        def submit(job: Job) -> Any:
            # Dask would search plain arguments for keys and futures.
            return self.client.submit(partial(_on_own_device, work, job, self.device), pure=False)

        return in_order(submit, jobs, LOOKAHEAD * self.count)


def _share(seconds: float, workers: int, limits: tuple[float, float]) -> float:
    return min(max(seconds / (4 * workers), limits[0]), limits[1])


def _platform(device: str | None) -> str:
    return str(find_devices(device)[0].platform)


def _on_own_device(work: Callable[[Job, Any], Result], job: Job, device: str | None) -> Result:
    return work(job, find_devices(device)[0])
