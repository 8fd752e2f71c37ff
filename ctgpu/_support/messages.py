"""Warnings and notices for the person who runs a job."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The list that records this thread's warnings, and whether to record them without showing them.
_record: ContextVar[tuple[list[str], bool] | None] = ContextVar("record", default=None)


def warn(message: str) -> None:
    """Issue a warning that points to the nearest calling line outside ctgpu."""
    recorded, is_quiet = _record.get() or ([], False)
    recorded.append(message)
    if is_quiet:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ctgpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def advise(advice: Iterable[str]) -> None:
    for message in advice:
        warn(message)


@contextmanager
def recording_warnings(*, quietly: bool) -> Iterator[list[str]]:
    """Collect this thread's warnings, for a page to show or for a worker to send back."""
    token = _record.set((recorded := list[str](), quietly))
    try:
        yield recorded
    finally:
        _record.reset(token)


def notify(progress: bool | None, message: str) -> None:
    """Say how a job is going, in logs too, unless the caller wants no progress."""
    if progress is not False and sys.stderr is not None:
        print(f"ctgpu: {message}", file=sys.stderr, flush=True)
