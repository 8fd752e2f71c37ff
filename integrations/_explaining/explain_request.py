"""`explain` as its caller asks for it, and the screen that it needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ctgpu._settings import Family, SettingsRequest
from ctgpu._support.checks import check_integer

from .._columns.selection import DataRequest
from .._screening.request import RunRequest, ScreenRequest

TESTS = ("usp", "chi2")
_NAMED_AT_ONCE = 2


@dataclass(frozen=True, kw_only=True)
class ExplainRequest:
    data: DataRequest
    run: RunRequest
    controls: int | Iterable[Any]
    adjust: str
    alpha: float
    seed: int | None

    def most_controls(self) -> int:
        if self.named_controls is not None:
            return _NAMED_AT_ONCE if self.named_controls else 0
        return check_integer("controls", self.controls, 0)

    @cached_property
    def named_controls(self) -> list[Any] | None:
        """The only columns that may explain a link, or None if any column may."""
        if isinstance(self.controls, str):
            return [self.controls]
        return list(self.controls) if isinstance(self.controls, Iterable) else None

    def screen(self) -> ScreenRequest:
        testing = either_test(self.alpha, self.adjust, self.seed)
        return ScreenRequest(
            self.data, testing, self.run, pools_thin_strata=True, misses_measurements=True
        )


def either_test(alpha: float, adjust: str, seed: int | None) -> SettingsRequest:
    """Return the settings under which either test can find a pair. The tests share alpha."""
    family = Family(alpha, adjust, keep="significant", tests_share_alpha=True)
    return SettingsRequest(tests=TESTS, share_draws=True, seed=seed, family=family)
