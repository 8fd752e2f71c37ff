"""Progress for long runs only: a bar in a terminal, or an occasional line in a log.

Once a stage has measured its pace, it prints one forecast of how long the job will take.
"""

import sys
import time
from typing import Any

from tqdm import tqdm

from ctgpu._support.checks import check_flag
from ctgpu._support.messages import notify
from ctgpu._support.resources import core_count
from ctgpu._support.tuning import tuning

_UNITS = {"years": 365 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def note_compilation() -> None:
    """Have every bar measure its pace afresh, since a job may turn to a kernel at any step."""
    _Bar.compilations += 1


def _roughly(seconds: float) -> str:
    unit = next((unit for unit, length in _UNITS.items() if seconds >= 2 * length), "seconds")
    return f"roughly {max(float(f'{seconds / _UNITS[unit]:.1g}'), 2):,.0f} {unit}"


class _Lines:
    """A file for tqdm that prints each update on a separate line, as a log needs."""

    def write(self, text: str) -> None:
        if text.strip():
            print(f"ctgpu: {text.strip()}", file=sys.stderr, flush=True)

    def flush(self) -> None: ...


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None) -> Any:
    """Make a stage's bar. With `progress=None`, it appears only once the stage proves long."""
    hidden = sys.stderr is None or (progress is not None and not check_flag("progress", progress))
    in_log = not (hidden or progress or "ipykernel" in sys.modules or sys.stderr.isatty())
    counts = "{n:,}" if total is None else "{percentage:.0f}%, {n:,} of {whole}"
    style: dict[str, Any] = {
        "delay": 0 if progress else tuning.quiet_seconds,
        "leave": bool(progress),
    }
    if in_log:
        style |= {
            "file": _Lines(),
            "delay": tuning.log_seconds,
            "mininterval": tuning.log_seconds,
            "miniters": 1,
        }
    # The text bar works in notebooks too, where the widget needs a further package.
    return _Bar(
        desc=description,
        total=None if total is None else int(total),
        unit=unit,
        bar_format=f"{{desc}}: {counts} {unit} [{{elapsed}}{{left}}{{postfix}}]",
        disable=hidden,
        **style,
    )


class _Bar(tqdm):  # type: ignore[misc]
    # A stage may set these attributes to improve the forecast:
    later_seconds = 0.0  # the modelled time of the later stages, on one core
    likely_total: float | None = None  # set if `total` is only an upper limit
    advice = ""  # on what the forecast leaves out, or how to make the job shorter

    compilations = 0  # in this process
    _skipped, _has_forecast, _known_compilations = 0, False, 0
    _first_step: tuple[float, int] | None = None

    def skip(self, count: int) -> None:
        """Count work that an earlier run has done."""
        self._skipped += count
        super().update(count)

    def update(self, count: int = 1) -> None:
        super().update(count)
        if not self.disable and self.total and not self._has_forecast:
            self._forecast()

    def _forecast(self) -> None:
        # The first step, and any that compiles, says nothing of the pace.
        if self._known_compilations != self.compilations:
            self._first_step, self._known_compilations = None, self.compilations
        self._first_step = self._first_step or (time.monotonic(), self.n)
        measured, done = time.monotonic() - self._first_step[0], self.n - self._first_step[1]
        least_measured, long = tuning.forecast_seconds
        if measured < least_measured or not done:
            return
        left = max((self.likely_total or self.total) - self.n, 0) * measured / done
        if (left := left + self.later_seconds / core_count()) + measured >= long:
            self._has_forecast = True
            stage = f"{self.desc}: {self.n:,} of {self.total:,} {self.unit} are done"
            self.clear()
            notify(None, f"{stage}, and the job will take {_roughly(left)} more" + self.advice)

    @property
    def format_dict(self) -> dict[str, Any]:
        known, done = super().format_dict, self.n - self._skipped
        left = (self.total - self.n) * known["elapsed"] / done if self.total and done else None
        extra = {"left": "" if left is None else f", {self.format_interval(left)} left"}
        return {**known, **extra, "whole": f"{self.total or 0:,}"}
