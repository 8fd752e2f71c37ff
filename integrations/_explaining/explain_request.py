"""`explain` as its caller asks for it, and the screen that it needs."""

from dataclasses import dataclass

from ctgpu._settings import Family, SettingsRequest
from ctgpu._support.checks import check_integer
from ctgpu._support.wording import Argument, Message, subject

from .._columns.data_request import DataRequest
from .._screening.request import RunRequest, ScreenRequest

TESTS = ("usp", "chi2")


@dataclass(frozen=True, kw_only=True)
class ExplainRequest:
    data: DataRequest
    run: RunRequest
    controls: int
    adjust: str
    alpha: float
    seed: int | None

    def most_controls(self) -> int:
        if isinstance(self.controls, str | list | tuple):
            fix = Message("to control for named columns, use ", Argument("given"))
            raise ValueError(Message(subject("controls"), " must be a number; ", fix))
        return check_integer("controls", self.controls, 0)

    def screen(self) -> ScreenRequest:
        """A pair counts if either test finds it, so the two share alpha."""
        family = Family(self.alpha, self.adjust, keep="significant", tests_share_alpha=True)
        testing = SettingsRequest(tests=TESTS, share_draws=True, seed=self.seed, family=family)
        return ScreenRequest(self.data, testing, self.run)
