"""A screen as its caller asks for it, whether from Python or from the command line."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from ctgpu._engine.cluster import choose_workers
from ctgpu._engine.workers import Execution
from ctgpu._settings import CHOICES, Family, Settings, SettingsRequest
from ctgpu._support.checks import Default, check_choice, check_flag
from ctgpu._support.messages import Argument, Message
from ctgpu._surveys.design_tests import TESTS

from .._columns.selection import DataRequest, Purpose, Selection
from .._columns.survey import Survey


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """Where and how a job runs. None of this changes its result."""

    device: Any = None
    progress: bool | None = None
    checkpoint: str | PathLike[str] | None = None
    client: Any = None

    @property
    def folder(self) -> Path | None:
        """The folder of the checkpoint, if there is one."""
        if not isinstance(self.checkpoint, str | PathLike | None):
            raise TypeError(f"checkpoint must be the path of a folder, got {self.checkpoint!r}")
        return None if self.checkpoint is None else Path(self.checkpoint)

    def execution(self) -> Execution:
        return Execution(choose_workers(self.device, self.client, self.progress), self.progress)


Request = TypeVar("Request", DataRequest, SettingsRequest, Family, RunRequest)


def request_from(kind: type[Request], arguments: Mapping[str, Any]) -> Request:
    """Give each field the argument of its name. A field without one keeps its default."""
    return kind(**{one.name: arguments[one.name] for one in fields(kind) if one.name in arguments})


@dataclass(frozen=True)
class ScreenRequest:
    data: DataRequest
    testing: SettingsRequest
    run: RunRequest
    purpose: Purpose = "screen"
    labels: Any = None  # the titles that people see
    effects: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any], purpose: Purpose = "screen") -> "ScreenRequest":
        """Sort the arguments of a function or a command into the fields of the same names."""
        if purpose == "screen":
            # A single pair has no adjustment, and so no family.
            family = request_from(Family, arguments) if "adjust" in arguments else None
            testing = request_from(SettingsRequest, {**arguments, "family": family})
        else:
            # Either USP or χ² can find a pair, so they share alpha.
            alpha, adjust, seed = arguments["alpha"], arguments["adjust"], arguments["seed"]
            family = Family(alpha, adjust, keep="significant", tests_share_alpha=True)
            testing = SettingsRequest(
                tests=("usp", "chi2"), share_draws=True, seed=seed, family=family
            )
        data, run = request_from(DataRequest, arguments), request_from(RunRequest, arguments)
        labels, effects = arguments.get("labels"), arguments.get("effects", False)
        return cls(data, testing, run, purpose, labels, effects)

    def settings(self) -> Settings:
        """Check how the pairs are to be tested. This reads no data."""
        check_flag("effects", self.effects)
        stratified, survey = self.data.given is not None, self.data.survey
        if survey is None:
            return self.testing.checked(stratified=stratified)
        if not isinstance(survey, Survey):
            example = Argument("weights", "weight", form="survey")
            raise TypeError(Message("a survey is given as ", example, f", got {survey!r}"))
        check_choice("method", self.testing.method, CHOICES["method"])
        plain = replace(self.testing, method="auto", resolution=None)
        settings = plain.checked(stratified=stratified)
        self._check_goes_with_survey(settings)
        return replace(settings, method="asymptotic", n_resamples=None, by_design=True)

    def _check_goes_with_survey(self, settings: Settings) -> None:
        testing, no_draws = self.testing, "whose p-values come from an approximation; leave it out"
        for name, conflicts, why in (
            ("weights", self.data.weights is not None, "which has its own weights; leave it out"),
            (
                "tests",
                not set(settings.tests) <= set(TESTS),
                f"which has {', '.join(TESTS)}; use those. All pool the strata, as cmh does",
            ),
            ("fixed", settings.fixed != "both", "which is a design of its own; leave it out"),
            ("method", testing.method in ("resample", "exact"), no_draws),
            ("n_resamples", not isinstance(testing.n_resamples, Default | str), no_draws),
            ("resolution", testing.resolution is not None, no_draws),
            ("ties", settings.ties != "count", no_draws),
            (
                "alternative",
                settings.alternative != "two-sided",
                "which is two-sided; leave it out",
            ),
            ("checkpoint", self.run.checkpoint is not None, "which saves nothing; leave it out"),
        ):
            if conflicts:
                raise ValueError(Message(Argument(name), f" does not go with a survey, {why}"))


def record_of_data(data: DataRequest, selection: Selection) -> dict[str, Any]:
    """The arguments that choose the data, as a result file and a page state them."""
    record = vars(data) | {"survey": selection.survey and asdict(selection.survey)}
    return {
        name: value
        for name, value in record.items()
        if name != "by" or selection.purpose == "screen"
    }


def record_of_testing(settings: Settings) -> dict[str, Any]:
    """The other arguments that decide a screen's result, with the seed that was used."""
    return {
        "tests": list(settings.tests),
        "fixed": settings.fixed,
        "method": settings.method,
        "n_resamples": settings.n_resamples or "auto",
        "adjust": settings.adjust,
        "alpha": settings.alpha,
        "resolution": None if settings.n_resamples or settings.by_design else settings.resolution,
        "share_draws": settings.share_draws,
        "seed": settings.seed,
        "alternative": settings.alternative,
        "keep": "all" if settings.keep_all else "significant",
    }
