"""Everything that decides a p-value apart from the tables, validated once."""

import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from ctgpu._statistics.adjustment import ADJUSTMENTS, FAMILYWISE
from ctgpu._statistics.names import lookup, test_names
from ctgpu._support.checks import check_choice, check_flag, check_fraction, check_integer

DESIGNS = ("both", "rows", "columns", "total", "none")
METHODS = ("auto", "resample", "exact", "asymptotic")


@dataclass(frozen=True)
class Settings:
    tests: tuple[str, ...]
    fixed: str
    method: str
    n_resamples: int | None  # None is adaptive
    alternative: str
    ties: str
    adjust: str
    alpha: float
    resolution: float
    share_draws: bool
    seed: int

    @property
    def scores(self) -> tuple[str, ...]:
        """What tables are ranked by: each test's own score, or one direction for all."""
        return self.tests if self.alternative == "two-sided" else (self.alternative,)

    def as_arguments(self) -> dict[str, Any]:
        """The settings as a caller would write them, and as JSON keeps them."""
        return asdict(self) | {"tests": list(self.tests), "n_resamples": self.n_resamples or "auto"}


def make_settings(
    *,
    tests: str | Iterable[str],
    fixed: str,
    method: str,
    n_resamples: int | str,
    seed: int | None,
    alternative: str = "two-sided",
    ties: str = "count",
    adjust: str = "none",
    alpha: float = 0.05,
    resolution: float | None = None,
    share_draws: bool = False,
) -> Settings:
    names = test_names(tests)
    check_choice("fixed", fixed, DESIGNS)
    check_choice("method", method, METHODS)
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_choice("ties", ties, ("count", "random"))
    check_choice("adjust", adjust, ADJUSTMENTS)
    if method == "exact" and fixed != "both":
        raise ValueError(
            f'method="exact" needs fixed="both", got fixed="{fixed}"; use method="resample"'
        )
    if method == "asymptotic" and (lacking := [t for t in names if not lookup(t).chi2_limit]):
        raise ValueError(
            f'method="asymptotic" needs a statistic with a χ² limit, and there is none for '
            f'{", ".join(lacking)}. Use tests="chi2" or "g", or method="auto"'
        )
    alpha = check_fraction("alpha", alpha)
    if resolution is None:
        resolution = alpha / (2 if adjust in FAMILYWISE else 50)
    adaptive = isinstance(n_resamples, str) and n_resamples == "auto"
    return Settings(
        tests=names,
        fixed=fixed,
        method=method,
        n_resamples=None if adaptive else check_integer("n_resamples", n_resamples, 1, '"auto"'),
        alternative=alternative,
        ties=ties,
        adjust=adjust,
        alpha=alpha,
        resolution=check_fraction("resolution", resolution),
        share_draws=check_flag("share_draws", share_draws),
        seed=check_seed(seed),
    )


def check_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else check_integer("seed", seed, 0, "None")
