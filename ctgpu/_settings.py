"""Everything that decides a p-value apart from the tables, validated once."""

import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from ctgpu._engine.workers import Workers
from ctgpu._statistics.adjustment import ADJUSTMENTS, FAMILYWISE
from ctgpu._statistics.names import lookup, test_names
from ctgpu._support.arguments import taken_by
from ctgpu._support.checks import check_choice, check_flag, check_fraction, check_integer
from ctgpu._support.messages import warn

CHOICES = {
    "fixed": ("both", "rows", "columns", "total", "none"),
    "method": ("auto", "resample", "exact", "asymptotic"),
    "alternative": ("two-sided", "greater", "less"),
    "ties": ("count", "random"),
    "adjust": ADJUSTMENTS,
}
# With nothing to adjust for, adaptive draws end a little past the default fixed number.
_UNADJUSTED_RESOLUTION = 1 / 16_384
_MOST_DRAWS = 10**15


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Fields are named as the public arguments. Defaults serve the functions that lack one."""

    tests: tuple[str, ...]
    fixed: str
    method: str
    n_resamples: int | None  # None is adaptive
    alternative: str = "two-sided"
    ties: str = "count"
    adjust: str = "none"
    alpha: float = 0.05
    resolution: float = 0.001
    share_draws: bool = False
    stratified: bool = False
    seed: int

    @property
    def scores(self) -> tuple[str, ...]:
        """What tables are ranked by: each test's own score, or one direction for all."""
        if self.stratified:
            return tuple(lookup(name).per_stratum or name for name in self.tests)
        return self.tests if self.alternative == "two-sided" else (self.alternative,)

    def as_arguments(self) -> dict[str, Any]:
        """The settings as a caller would write them, and as JSON keeps them."""
        return asdict(self) | {"tests": list(self.tests), "n_resamples": self.n_resamples or "auto"}


@dataclass(frozen=True)
class Execution:
    """How a job is run. None of this changes its result."""

    workers: Workers
    progress: bool | None


def make_settings(arguments: Mapping[str, Any]) -> Settings:
    """Validate those of a public function's arguments that are settings."""
    given = Settings(**taken_by(Settings, arguments))
    names = test_names(given.tests)
    for name, choices in CHOICES.items():
        check_choice(name, getattr(given, name), choices)
    if given.method == "exact" and given.fixed != "both":
        raise ValueError(
            f'method="exact" needs fixed="both", got fixed="{given.fixed}"; use method="resample"'
        )
    if check_flag("stratified", given.stratified):
        for name, wrong, right in (
            ("fixed", given.fixed != "both", "both"),
            ("method", given.method == "exact", "resample"),
            ("alternative", given.alternative != "two-sided", "two-sided"),
        ):
            if wrong:
                raise ValueError(
                    f'{name}="{getattr(given, name)}" does not go with strata, which are tested '
                    f'two-sided by permuting within each; use {name}="{right}"'
                )
    lacking = [name for name in names if not lookup(name).chi2_limit]
    if given.method == "asymptotic" and lacking:
        raise ValueError(
            f'method="asymptotic" needs a statistic with a χ² limit, and there is none for '
            f'{", ".join(lacking)}. Use tests="chi2" or "g", or method="auto"'
        )
    alpha = check_fraction("alpha", given.alpha)
    draws, resolution = arguments["n_resamples"], arguments.get("resolution")
    adaptive = isinstance(draws, str) and draws == "auto"
    if not adaptive and check_integer("n_resamples", draws, 1, '"auto"') > _MOST_DRAWS:
        raise ValueError(
            f"n_resamples may be at most {_MOST_DRAWS:.0e}, got {draws:,}; for small p-values, use "
            'n_resamples="auto" and a resolution'
        )
    if resolution is None:
        resolution = alpha / (2 if given.adjust in FAMILYWISE else 50)
        resolution = resolution if "alpha" in arguments else _UNADJUSTED_RESOLUTION
    elif not adaptive:
        warn('resolution has no effect with a fixed number of draws; use n_resamples="auto"')
    return replace(
        given,
        tests=names,
        n_resamples=None if adaptive else int(draws),
        alpha=alpha,
        resolution=check_fraction("resolution", resolution),
        share_draws=check_flag("share_draws", given.share_draws),
        seed=check_seed(given.seed),
    )


def check_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else check_integer("seed", seed, 0, "None")
