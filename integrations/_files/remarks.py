"""What a reader says about a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def remark(label: str, message: str) -> None:
    if (held := _held.get()) is None:
        warnings.warn(f"{label}: {message}", stacklevel=2)
    else:
        held.append(f"{label}: {message}")


def remark_on_empty_rows(label: str, count: int) -> None:
    if count:
        remark(label, f"passed over {count:,} row(s) in which every field is empty")


@contextmanager
def holding_remarks() -> Iterator[list[str]]:
    """Collect this thread's remarks, for a worker to send back. It then reads on no other."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)
