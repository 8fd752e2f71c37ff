"""The thresholds that choose between ways of doing a job.

Tests and the audit change them with `tuned`, to send a small input down the path of a large one.
Nothing else does. Changing the default of a *seeded* threshold needs a new version number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass
class Tuning:
    # If set, every reader cuts its input into batches of about this many rows.
    batch_rows: int | None = None
    # An input is read only once if its batches take up to this much memory.
    held_bytes: int = 2**27


tuning = Tuning()


@contextmanager
def tuned(**changes: Any) -> Iterator[None]:
    before = vars(tuning).copy()
    vars(tuning).update(vars(replace(tuning, **changes)))
    try:
        yield
    finally:
        vars(tuning).update(before)
