"""Run tasks on a Dask cluster, which schedules and retries them."""

import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from ctgpu._engine.devices import find_devices, has_gpu, is_worth_a_gpu
from ctgpu._engine.workers import (
    ACCELERATOR_TASK_SECONDS,
    LocalWorkers,
    Task,
    Workers,
    share_of_a_task,
)
from ctgpu._support.threads import LOOKAHEAD, as_one_job, in_order
from ctgpu._version import __version__

_TASK_SECONDS = (0.05, 1.0)
_RECOUNT_SECONDS = 0.25


def choose_workers(device: Any, client: Any, progress: bool | None) -> Workers:
    return LocalWorkers(device, progress) if client is None else ClusterWorkers(client, device)


class ClusterWorkers:
    # `device` applies only to the workers. The calling process stays on the CPU, since it may be on
    # a login node or share its GPU with a worker.
    local_device = "cpu"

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
        self._client, self.device = client, device
        self._has_looked_for_gpus = self._takes_gpus = False
        self._threads: dict[str, int] = {}
        self._counted = -_RECOUNT_SECONDS
        self.on_each(int)

    def _workers(self) -> dict[str, int]:
        """The address and the threads of each worker process."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._threads, self._counted = self._client.nthreads(), time.monotonic()
        return self._threads

    def _count(self) -> int:
        # A queueing system may not have started any worker yet.
        return max(sum(self._workers().values()), 2)

    def on_each(self, work: Callable[[], Any]) -> list[Any]:
        """Run something small on every worker that has joined so far."""
        with self._explained():
            replies = self._client.run(_sealed(work), on_error="ignore")
        return [_opened(reply) for reply in replies.values()]

    def settle(self, kernel_seconds: float) -> None:
        if self.device is not None or self._has_looked_for_gpus:
            return
        with self._explained():
            workers = self._workers()
            # Each process compiles for itself, and its threads share its GPU.
            count = max(len(workers), 1)
            if not is_worth_a_gpu(kernel_seconds / count, self._count() // count):
                return
            # As tasks, since starting JAX in `client.run` would block a worker's event loop.
            looking = [
                self._client.submit(
                    _sealed(has_gpu), pure=False, workers=[address], allow_other_workers=True
                )
                for address in workers
            ]
            self._takes_gpus = any(_opened(future.result()) for future in looking)
            self._has_looked_for_gpus = bool(workers)

    @property
    def _kind(self) -> str | None:
        """The kind of device that a worker looks for. None means a GPU if the worker has any."""
        return self.device or (None if self._takes_gpus else "cpu")

    def task_seconds(self, seconds: float) -> float:
        with self._explained():
            if self._kind == "cpu":
                return share_of_a_task(seconds, self._count(), _TASK_SECONDS)
            return share_of_a_task(seconds, max(len(self._workers()), 1), ACCELERATOR_TASK_SECONDS)

    def run(self, tasks: Iterable[Task], *, on_host: bool = False) -> Iterator[tuple[Any, Any]]:
        kind = self.device if on_host else self._kind

        def submit(task: Task) -> Any:
            work = partial(_on_worker, task.work, kind, on_host)
            if task.graph is None:
                return self._client.submit(_sealed(work), pure=False)
            from dask.delayed import delayed

            return self._client.compute(delayed(_sealed(work), pure=False)(task.graph))

        with self._explained():
            for task, reply in in_order(submit, tasks, lambda: LOOKAHEAD * self._count()):
                yield task.about, _opened(reply)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the many ways in which Dask reports a lost cluster into one line."""
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        again = "and run the same job again; with a checkpoint it continues"
        try:
            yield
        except KilledWorker:
            raise ConnectionError(
                f"several Dask workers died on one task, most likely for lack of memory. "
                f"Give them more, {again}"
            ) from None
        except Exception as error:
            cut_off = isinstance(error, CommClosedError | CancelledError)
            cut_off |= isinstance(error, OSError) and "connect" in str(error)
            if not cut_off and self._client.status == "running":
                raise
            raise ConnectionError(f"the Dask scheduler was lost. Start it, {again}") from None


def _sealed(work: Callable[..., Any]) -> Callable[..., tuple[str | None, bytes]]:
    """Wrap work so that the scheduler needs no ctgpu, and only this version of ctgpu runs it."""
    payload, expected = pickle.dumps(work), __version__

    # Dask sends an inner function whole, so it may use no global of this module.
    def ctgpu_task(*values: Any) -> tuple[str | None, bytes]:
        import pickle

        try:
            from ctgpu import __version__ as version
        except ImportError:
            return None, b""
        return version, pickle.dumps(pickle.loads(payload)(*values)) if version == expected else b""

    return ctgpu_task


def _opened(reply: tuple[str | None, bytes]) -> Any:
    version, payload = reply
    if version != __version__:
        has = f"has ctgpu {version}" if version else "cannot import ctgpu"
        raise ValueError(
            f"a Dask worker {has}, and this process has {__version__}. Results would depend on "
            "which worker ran what, so install the same version on all of them"
        )
    return pickle.loads(payload)


def _on_worker(work: Callable[..., Any], kind: str | None, on_host: bool, *values: Any) -> Any:
    with as_one_job(threading.Event()):
        return work(kind if on_host else find_devices(kind)[0], *values)
