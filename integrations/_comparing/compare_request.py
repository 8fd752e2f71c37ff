"""`compare` as its caller asks for it."""

from dataclasses import dataclass, replace
from typing import Any

from ctgpu._settings import Settings

from .._columns.selection import DataRequest
from .._explaining.explain_request import either_test
from .._screening.request import RunRequest, ScreenRequest


@dataclass(frozen=True, kw_only=True)
class CompareRequest:
    data: DataRequest  # whose `target` holds the groups
    run: RunRequest
    reference: Any
    adjust: str
    alpha: float
    seed: int | None

    def settings(self) -> Settings:
        """Return the settings for a column that gets both tests. They keep every result."""
        testing = either_test(self.alpha, self.adjust, self.seed)
        return replace(ScreenRequest(self.data, testing, self.run).settings(), keep_all=True)
