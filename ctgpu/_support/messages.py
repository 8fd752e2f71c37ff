"""Warnings and notices for the person who runs a job."""

import sys
import warnings


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ctgpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def notify(progress: bool | None, message: str) -> None:
    """Say how a job is going, in logs too, unless the caller wants no progress."""
    if progress is not False and sys.stderr is not None:
        print(f"ctgpu: {message}", file=sys.stderr, flush=True)
