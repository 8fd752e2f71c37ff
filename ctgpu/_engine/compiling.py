"""Compile each kernel once per device, and run it without touching JAX's global settings."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

# Makes use of AVX-512 where the processor has it.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

_compiled: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}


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


def call(
    kernel: Callable[..., Any], static: tuple[Hashable, ...], device: Any, *arguments: Any
) -> np.ndarray:
    """Run `kernel(*static, *arguments)`. `static` must settle the arguments' shapes."""
    key = (kernel, static, device)
    with kernel_settings():
        placed = jax.device_put(arguments, device)
        # Threads that arrive together would otherwise each compile.
        with _locks.setdefault(key, threading.Lock()):
            if key not in _compiled:
                lowered = jax.jit(partial(kernel, *static)).lower(*placed)
                _compiled[key] = lowered.compile(_CPU_OPTIONS if device.platform == "cpu" else None)
        return np.asarray(_compiled[key](*placed))
