"""Progress that stays out of short runs: a bar in a terminal, and a line now and then in a log."""

import sys
from typing import Any

from tqdm import tqdm

from ctgpu._support.checks import check_flag
from ctgpu._support.messages import notify
from ctgpu._support.resources import core_count

_QUIET_SECONDS, _LOG_SECONDS = 5.0, 30.0
_LONG_SECONDS = 30
_UNITS = {"years": 365 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def forecast(what: str, core_seconds: float, progress: bool | None) -> None:
    """Say how long some work will take, if that is long."""
    if (taken := core_seconds / core_count()) < _LONG_SECONDS:
        return
    unit = next(unit for unit, length in _UNITS.items() if taken >= 2 * length)
    about = float(f"{taken / _UNITS[unit]:.1g}")
    notify(
        progress,
        f"{what} would take roughly {about:,.0f} {unit} "
        f"on this machine's {core_count()} CPU core(s)",
    )


class _Lines:
    """A log has no use for lines that overwrite each other."""

    def write(self, text: str) -> None:
        if text.strip():
            print(f"ctgpu: {text.strip()}", file=sys.stderr, flush=True)

    def flush(self) -> None: ...


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None) -> Any:
    """`progress=None` shows progress once a stage has proved long."""
    hidden = sys.stderr is None or (progress is not None and not check_flag("progress", progress))
    in_log = not (hidden or progress or "ipykernel" in sys.modules or sys.stderr.isatty())
    counts = "{n:,}" if total is None else "{percentage:.0f}%, {n:,} of {whole}"
    style: dict[str, Any] = {"delay": 0 if progress else _QUIET_SECONDS, "leave": bool(progress)}
    if in_log:
        style |= {
            "file": _Lines(),
            "delay": _LOG_SECONDS,
            "mininterval": _LOG_SECONDS,
            "miniters": 1,
        }
    # The text bar works in notebooks too, where the widget needs a further package.
    return _Bar(
        desc=description,
        total=None if total is None else int(total),
        bar_format=f"{{desc}}: {counts} {unit} [{{elapsed}}{{left}}{{postfix}}]",
        disable=hidden,
        **style,
    )


class _Bar(tqdm):  # type: ignore[misc]
    @property
    def format_dict(self) -> dict[str, Any]:
        known = super().format_dict
        left = (self.total - self.n) * known["elapsed"] / self.n if self.total and self.n else None
        extra = {"left": "" if left is None else f", {self.format_interval(left)} left"}
        return {**known, **extra, "whole": f"{self.total or 0:,}"}
