"""Process-wide signals, caches and messages, which a command may set up but a library must not."""

import _thread
import logging
import os
import re
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from traceback import walk_stack
from types import FrameType
from typing import Any

import click
from platformdirs import user_cache_path

from ctgpu._support.text import printable

from .flags import in_flags

_DAMAGED_KERNEL = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")

_RETRY_SECONDS = 0.02
# The time allowed for tidying up. Files are replaced in one step, so a forced exit leaves them
# whole.
_GRACE_SECONDS = 10.0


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
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder: Path = user_cache_path("ctgpu") / "jax"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)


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


@contextmanager
def stopped_by_signals(received: list[int]) -> Iterator[None]:
    """Turn SIGINT and SIGTERM into exceptions, and add the first signal to `received`.

    Python drops an exception that a handler raises within a finaliser or a garbage-collection
    callback, and a library may catch it. One raised while jaxlib's native module loads crashes the
    process. A signal that the process already ignores stays ignored.
    """
    retries: list[threading.Timer] = []
    report_unraisable = sys.unraisablehook

    def retry(number: int) -> None:
        retries.append(_later(_RETRY_SECONDS, _thread.interrupt_main, signal.Signals(number)))

    def stop(number: int, frame: FrameType | None = None) -> None:
        if not received:
            received.append(number)
            # This is never cancelled, since Python may still wait for a thread as it exits.
            _later(_GRACE_SECONDS, os._exit, 128 + number)
        if frame and _is_importing(frame):
            retry(number)
        else:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def try_again(dropped: Any) -> None:
        if received and dropped.exc_type in (KeyboardInterrupt, SystemExit):
            retry(received[0])
        else:
            report_unraisable(dropped)

    previous = {
        number: signal.signal(number, stop)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    sys.unraisablehook = try_again
    try:
        yield
    finally:
        for timer in retries:
            timer.cancel()
        sys.unraisablehook = report_unraisable
        for number, handler in previous.items():
            signal.signal(number, handler)
        # Raise again, in case the exception was replaced by another or was never raised.
        if received:
            stop(received[0])


def _later(seconds: float, action: Any, argument: int) -> threading.Timer:
    timer = threading.Timer(seconds, action, [argument])
    timer.daemon = True
    timer.start()
    return timer


def _is_importing(frame: FrameType) -> bool:
    return any(
        caller.f_code.co_filename.startswith("<frozen importlib") for caller, _ in walk_stack(frame)
    )
