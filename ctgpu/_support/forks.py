"""Refuse work that would wait for ever in a forked process.

A fork copies a library's thread pool without its threads. If the parent had started the pool, the
child queues work that nothing runs. A pool that was not started yet starts afresh in the child.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

Library = Literal["JAX", "polars"]

_THREADS, _FORKED_WITHOUT_EXEC = Path("/proc/self/task"), 0x40
_started_before_fork: set[Library] = set()
_lost: set[Library] = set()


def has_lost_threads_of(library: Library) -> bool:
    if library in _maybe_lost:
        _maybe_lost.discard(library)
        if _is_lost(library):
            _lost.add(library)
    return library in _lost


def check_threads_of(library: Library) -> None:
    if has_lost_threads_of(library):
        raise RuntimeError(
            f"this call needs the threads of {library}, which were lost when this process was "
            f"forked from one that had already used {library}. Start processes with the spawn "
            'method instead, as in multiprocessing.get_context("spawn").Pool()'
        )


def _has_jax_started() -> bool:
    """Look at JAX's internals, because asking through its public interface would start JAX."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _has_polars_started() -> bool:
    """Look for polars among Linux's thread names, because asking polars would start its pool."""
    return _has_thread(rb"polars-\d")


def _has_thread(pattern: bytes) -> bool:
    for name_file in _THREADS.glob("*/comm"):
        # A thread may end meanwhile.
        with suppress(OSError):
            if re.match(pattern, name_file.read_bytes()):
                return True
    return False


def _is_forked() -> bool:
    """Whether Linux marks this process as a fork that has not started a program of its own."""
    with suppress(OSError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    return False


def _is_lost(library: Library) -> bool:
    """Whether a pool counts as started, although this process has none of its threads."""
    if library == "JAX":
        return _has_jax_started() and not _has_thread(b"tf_")
    # Asking for its size starts the pool, unless it counts as started.
    threads = set(_THREADS.iterdir())
    sys.modules["polars"].thread_pool_size()
    return not (_has_polars_started() or set(_THREADS.iterdir()) - threads)


def _note_started_pools() -> None:
    if _has_jax_started():
        _started_before_fork.add("JAX")
    if "polars" not in _started_before_fork and _has_polars_started():
        _started_before_fork.add("polars")


# If a child is the first to import ctgpu, no hook has seen the fork.
_maybe_lost: set[Library] = {"JAX", "polars"} if _is_forked() else set()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_note_started_pools, after_in_child=lambda: _lost.update(_started_before_fork)
    )
