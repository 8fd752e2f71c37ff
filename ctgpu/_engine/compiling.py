"""Compile each kernel once per device, and run it without touching JAX's global settings."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from ctgpu._engine.buffers import spare_buffers
from ctgpu._engine.devices import first_device
from ctgpu._support.forks import check_threads_of
from ctgpu._support.progress import note_compilation
from ctgpu._support.threads import stop_if_cancelled
from ctgpu._support.tuning import tuning

_CPU_OPTIONS: dict[str, Any] = {
    # Makes use of AVX-512 where the processor has it.
    "xla_cpu_prefer_vector_width": 512,
    # Every core already runs a separate task, and a kernel's steps are too short to share out.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

_ASSUMED_DEVICE_BYTES = 2**32
# How many threads may hold buffers on an accelerator. One thread keeps the device busy while
# another gets ready.
USERS_PER_ACCELERATOR = 2

_compiled: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}
_turns: dict[Any, threading.Semaphore] = defaultdict(
    lambda: threading.Semaphore(USERS_PER_ACCELERATOR)
)
_turns_lock = threading.Lock()


class Buffer(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Override the caller's JAX settings with the settings that kernels assume, in this thread."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


class Runner:
    """One device, as the engine sees it.

    A kernel takes its static arguments, then the buffers that it overwrites, and then its data.
    Its results stay on the device. An accelerator queues a call and returns at once.
    """

    def __init__(self, device: Any) -> None:
        check_threads_of("JAX")
        self.device = device = first_device(device)
        self.accelerated = bool(device.platform != "cpu" or tuning.simulated_accelerator_bytes)

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        return _CPU_OPTIONS if self.device.platform == "cpu" else None

    @property
    def memory(self) -> int:
        limit = (self.device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
        return tuning.simulated_accelerator_bytes or int(limit)

    def call(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
    ) -> Any:
        stop_if_cancelled()
        with kernel_settings():
            result = self.compile(kernel, static, arguments)(*arguments)
        if self.device.platform == "cpu":
            # Without this wait, JAX would run the queued calls of all threads one after another.
            jax.block_until_ready(result)
        return result if self.accelerated else result[0]

    def send(self, arrays: Any) -> Any:
        """Copy arrays to the device once, so that several calls can use them."""
        with kernel_settings():
            return jax.device_put(arrays, self.device)

    def fetch(self, arrays: Any) -> Any:
        with kernel_settings():
            return jax.tree.map(np.asarray, arrays)

    def compile(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], arguments: tuple[Any, ...]
    ) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        key = (kernel, static, shapes, self.accelerated, self.device)
        # Threads that arrive together would otherwise each compile.
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                _compiled[key] = self._compile(kernel, static, arguments)
                note_compilation()
        return _compiled[key]

    def _compile(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], arguments: tuple[Any, ...]
    ) -> Any:
        here = jax.sharding.make_single_device_sharding(self.device)
        described = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=here), arguments
        )
        function: Any = partial(kernel, *static)
        if not self.accelerated:
            function = partial(_in_one_piece, function)
        function.__name__ = kernel.__name__
        lowered = jax.jit(function, donate_argnums=0, out_shardings=here).lower(*described)
        return lowered.compile(self.compiler_options)

    def turn(self) -> AbstractContextManager[Any]:
        """Wait until few enough threads use an accelerator's memory."""
        with _turns_lock:
            return _turns[self.device] if self.device.platform != "cpu" else nullcontext()

    @contextmanager
    def workspace(self, *buffers: Buffer) -> Iterator[list[Any]]:
        """Lend buffers that start with a row of zeros, unless a kernel has written there.

        Each call of a kernel replaces the buffers that it was given, so the borrower must put the
        replacements in the list.
        """
        with self.turn():
            lent = spare_buffers.take(self.device, buffers) or self._new_buffers(buffers)
            yield lent
            spare_buffers.give_back(self.device, buffers, lent, self.accelerated)

    def _new_buffers(self, buffers: tuple[Buffer, ...]) -> list[Any]:
        if self.accelerated:
            return list(self.call(new_buffers, (buffers,), None))
        return [np.zeros(*buffer) for buffer in buffers]


def new_buffers(buffers: tuple[Buffer, ...], _nothing: None) -> list[Any]:
    """Allocate buffers and clear just their first rows, as a full clear outlasts a short task."""
    return [jax.lax.empty(*buffer).at[0].set(0) for buffer in buffers]


def _in_one_piece(function: Callable[..., Any], buffers: Any, *data: Any) -> tuple[Any, Any]:
    """Have XLA's CPU compiler make one native function of a kernel with all its loops.

    Without a hint, the compiler does that only for tiny loops. Otherwise it dispatches each
    operation separately, and the dispatch takes longer than the operation does on a block of draws.
    The hint changes only the speed, not the results.

    Such a native function can hold no scatter or sort. XLA also aborts if the function ignores an
    argument. So a second result, which has no other use, reads every argument.
    """

    def reading_all(buffers: Any, *data: Any) -> tuple[Any, Any]:
        firsts = (leaf[(0,) * leaf.ndim].astype(float) for leaf in jax.tree.leaves(data))
        return function(buffers, *data), sum(firsts, jnp.zeros(()))

    result, read = jax.jit(reading_all)(buffers, *data)
    return result, set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
