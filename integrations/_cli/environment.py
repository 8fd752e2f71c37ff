"""Process-wide caches and messages, which the command may set up but a library must not."""

import logging
import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click
from platformdirs import user_cache_path

from ctgpu._support.text import printable

from .in_flags import in_flags
from .signals import stopped_by_signals

_DAMAGED_KERNEL = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def say(message: str) -> None:
    click.echo(printable(message), err=True)


@contextmanager
def as_command() -> Iterator[None]:
    """Report warnings and errors in one line each, and let SIGTERM tidy up as Ctrl-C does."""
    said, received = set(), list[int]()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if damaged := _DAMAGED_KERNEL.match(str(message)):
            _forget_kernel(damaged[1])
        elif str(message) not in said:
            said.add(str(message))
            say(f"ctgpu: {in_flags(message)}")

    try:
        with stopped_by_signals(received), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            yield
    except BrokenPipeError:
        raise
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(f"ctgpu: error: {in_flags(error) or 'out of memory'}")
        sys.exit(1)
    except KeyboardInterrupt:
        say("ctgpu: interrupted")
        if signal.SIGINT in received and os.name == "posix":
            # A shell stops its loop only if the command died of the signal.
            sys.stdout.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        sys.exit(128 + signal.SIGINT)


def _forget_kernel(name: str) -> None:
    """Delete a damaged kernel from the cache. JAX recompiles it but never overwrites an entry."""
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with suppress(OSError):
            for entry in Path(folder).glob(f"{name}-*"):
                entry.unlink()


def keep_compiled_kernels() -> None:
    """Point JAX, which is not imported yet, at a cache folder if there is a writable one."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder: Path = user_cache_path("ctgpu") / "jax"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '--scheduler needs the dask extra: pip install ".[dask]" in the ctgpu folder'
        ) from error
    # Dask logs a traceback for each failure that it also raises.
    logging.disable(logging.ERROR)
    try:
        try:
            client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(
                f"no Dask scheduler answers at {address}; check --scheduler ({error})"
            ) from error
        with client:
            yield client
    finally:
        logging.disable(logging.NOTSET)
