"""Compile each kernel once per device, and run it without touching JAX's global settings."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctgpu._support.allowance import core_count

_CPU_OPTIONS: dict[str, Any] = {
    # Makes use of AVX-512 where the processor has it.
    "xla_cpu_prefer_vector_width": 512,
    # Every core already runs a task of its own, and steps are too short to share out.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

_ASSUMED_DEVICE_BYTES = 2**32
# A CPU takes longer to map fresh memory than a short task to run, so it keeps some buffers.
_KEPT_BUFFER_BYTES = 2**26
_KEPT_BUFFERS_PER_CORE = 3

_compiled: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}
_spare: deque[Any] = deque(maxlen=_KEPT_BUFFERS_PER_CORE * core_count())
_spare_lock = threading.Lock()


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Set, for this thread alone, what kernels assume whatever the caller has configured."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class Machine:
    """One device, as the engine sees it.

    A kernel takes its static arguments, the buffers that it overwrites, and its data. It returns
    those buffers and its result.
    """

    def __init__(self, device: Any) -> None:
        self.device = device
        self.accelerated = bool(device.platform != "cpu")

    @property
    def memory(self) -> int:
        return int((self.device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES))

    def call(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any
    ) -> tuple[Any, Any]:
        with kernel_settings():
            # A CPU would run queued calls of all threads one after another.
            buffers, result = jax.block_until_ready(
                self.compile(kernel, static, arguments)(*arguments)
            )
        return buffers, jax.tree.map(np.asarray, result)

    def compile(
        self, kernel: Callable[..., Any], static: tuple[Hashable, ...], arguments: tuple[Any, ...]
    ) -> Any:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        key = (kernel, static, shapes, self.device)
        # Threads that arrive together would otherwise each compile.
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                here = jax.sharding.make_single_device_sharding(self.device)
                described = jax.tree.map(
                    lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=here),
                    arguments,
                )
                function = jax.jit(partial(kernel, *static), donate_argnums=0, out_shardings=here)
                options = _CPU_OPTIONS if self.device.platform == "cpu" else None
                _compiled[key] = function.lower(*described).compile(options)
        return _compiled[key]

    def buffer(self, shape: tuple[int, ...], dtype: np.dtype, use: str) -> Any:
        """Return zeros, or what a kernel left in a buffer of this shape and use."""
        with _spare_lock:
            for place, (key, kept) in enumerate(_spare):
                if key == (shape, dtype, use, self.device):
                    del _spare[place]
                    return kept
        return self.call(_zeros, (shape, dtype), None)[0]

    def fetch(self, buffer: Any, slots: np.ndarray) -> np.ndarray:
        return np.asarray(buffer)[slots]

    def release(self, buffer: Any, use: str) -> None:
        if not self.accelerated and buffer.nbytes <= _KEPT_BUFFER_BYTES:
            with _spare_lock:
                _spare.append(((buffer.shape, buffer.dtype, use, self.device), buffer))


def _zeros(shape: tuple[int, ...], dtype: np.dtype, _buffers: None) -> tuple[Any, None]:
    return jnp.zeros(shape, dtype), None
