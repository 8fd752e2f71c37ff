"""A progress bar that stays out of short runs, logs and pipes."""

import sys
from typing import Any

from tqdm import tqdm

from ctgpu._support.checks import check_flag

_QUIET_SECONDS = 5.0


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None) -> Any:
    """`progress=None` shows the bar in terminals and notebooks once a run has proved long."""
    if progress is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    else:
        shown = check_flag("progress", progress)
    # The text bar works in notebooks too, where the widget needs a further package.
    return tqdm(
        desc=description,
        unit=f" {unit}",
        total=total,
        unit_scale=True,
        disable=not shown,
        delay=0 if progress else _QUIET_SECONDS,
        leave=bool(progress),
    )
