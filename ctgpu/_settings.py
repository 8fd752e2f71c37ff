"""The settings that decide a p-value: as the caller asks for them, and after they are checked."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ctgpu._statistics.adjustment import ADJUSTMENTS, ONE_BY_ONE
from ctgpu._statistics.discrete import Spending
from ctgpu._statistics.names import lookup, test_names
from ctgpu._support.checks import check_choice, check_flag, check_fraction, check_integer
from ctgpu._support.messages import Argument, Message, subject, warn

CHOICES = {
    "fixed": ("both", "rows", "columns", "total", "none"),
    "method": ("auto", "resample", "exact", "asymptotic"),
    "alternative": ("two-sided", "greater", "less"),
    "ties": ("count", "random"),
    "adjust": (*ADJUSTMENTS, "dbh"),
    "keep": ("all", "significant"),
    "ordered": ("rows", "columns", "both"),
}
# With nothing to adjust for, adaptive draws end a little past the default fixed number.
_UNADJUSTED_RESOLUTION = 1 / 16_384
_MOST_DRAWS = 10**15


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings. Most fields are named as the public arguments."""

    tests: tuple[str, ...]
    fixed: str = "both"
    method: str = "auto"
    n_resamples: int | None = None  # None is adaptive
    alternative: str = "two-sided"
    ties: str = "count"
    adjust: str = "none"
    alpha: float = 0.05
    tests_share_alpha: bool = False
    keep_all: bool = True
    resolution: float = 0.001
    share_draws: bool = False
    stratified: bool = False
    by_design: bool = False  # whether the p-values are a survey's approximations
    # Whether all that matters is the side of alpha, so that draws stop sooner and nothing is noted.
    only_decides: bool = False
    least_draws: int = 0  # that adaptive draws make, where a p-value's digits matter
    found_elsewhere: int = 0  # plain findings of the family that other jobs have made
    uses_bounds: bool = True  # whether an upper bound may take the place of adaptive draws
    # [test]: for the sieve under "dbh"
    spending: tuple[Spending, ...] = field(default=(), compare=False)
    seed: int

    @property
    def level(self) -> float:
        """The largest adjusted p-value of one test that is significant."""
        return self.alpha / len(self.tests) if self.tests_share_alpha else self.alpha

    @property
    def scores(self) -> tuple[str, ...]:
        """What tables are ranked by: a score for each test, or the direction of one-sided tests."""
        if self.alternative == "two-sided" and self.stratified:
            return tuple(lookup(name).per_stratum or name for name in self.tests)
        if self.alternative == "two-sided":
            return self.tests
        # All one-sided tests have the same exact or resampled p-value, so one score serves them.
        # Their asymptotic p-values differ.
        return (self.alternative,) * (len(self.tests) if self.method == "asymptotic" else 1)


@dataclass(frozen=True)
class Family:
    """What makes a test significant among many, and which of them the caller wants back."""

    alpha: float
    adjust: str = "none"
    keep: str = "all"
    tests_share_alpha: bool = False  # for when a pair is significant if any one test finds it


@dataclass(frozen=True, kw_only=True)
class SettingsRequest:
    """How to test, as the caller wrote it."""

    tests: str | Iterable[str] = ("usp", "chi2")
    fixed: str = "both"
    method: str = "auto"
    n_resamples: int | Literal["auto"] = "auto"
    resolution: float | None = None
    alternative: str = "two-sided"
    ties: str = "count"
    share_draws: bool = False
    seed: int | None = 0
    family: Family | None = None

    def checked(self, *, stratified: bool = False) -> Settings:
        names, family = test_names(self.tests), self.family or Family(Settings.alpha)
        for name, value in (
            ("fixed", self.fixed),
            ("method", self.method),
            ("alternative", self.alternative),
            ("ties", self.ties),
            ("adjust", family.adjust),
            ("keep", family.keep),
        ):
            check_choice(name, value, CHOICES[name])
        if family.adjust == "dbh" and family.tests_share_alpha:
            dbh, bh = (Argument("adjust", name) for name in ("dbh", "bh"))
            raise ValueError(
                Message(dbh, " is only for a screen, whose pairs all get the same tests; use ", bh)
            )
        self._check_method(names, check_flag("stratified", stratified))
        if stratified:
            self._check_goes_with_strata()
        alpha, draws = check_fraction("alpha", family.alpha), self._checked_draws()
        resolution = self.resolution
        if resolution is None and self.family is None:
            resolution = _UNADJUSTED_RESOLUTION
        elif resolution is None:
            level = alpha / len(names) if family.tests_share_alpha else alpha
            resolution = level / (2 if family.adjust in ONE_BY_ONE else 50)
        elif draws is not None:
            no_effect = " has no effect with a fixed number of draws; use "
            warn(Message(subject("resolution"), no_effect, Argument("n_resamples", "auto")))
        return Settings(
            tests=names,
            fixed=self.fixed,
            method=self.method,
            n_resamples=draws,
            alternative=self.alternative,
            ties=self.ties,
            adjust=family.adjust,
            alpha=alpha,
            tests_share_alpha=family.tests_share_alpha,
            keep_all=family.keep == "all",
            resolution=check_fraction("resolution", resolution),
            share_draws=check_flag("share_draws", self.share_draws),
            stratified=bool(stratified),
            seed=check_seed(self.seed),
        )

    def _check_method(self, tests: tuple[str, ...], stratified: bool) -> None:
        method = Argument("method", self.method)
        if self.method == "exact" and self.fixed != "both":
            needs = Message(method, " needs ", Argument("fixed", "both"))
            got = Message(", got ", Argument("fixed", self.fixed))
            raise ValueError(Message(needs, got, "; use ", Argument("method", "resample")))
        lacking = ", ".join(
            name for name in tests if not lookup(name).has_limit(stratified=stratified)
        )
        lacking += " within strata" * (stratified and "rank" in tests)
        if self.method == "asymptotic" and lacking:
            needs = Message(method, " needs a statistic with a χ² limit")
            fix = Message(Argument("tests", "chi2"), ' or "g", or ', Argument("method", "auto"))
            raise ValueError(Message(needs, f", and there is none for {lacking}. Use ", fix))

    def _check_goes_with_strata(self) -> None:
        is_one_sided = self.alternative != "two-sided"
        how = "by permuting within each"
        if self.fixed != "both":
            name, right = "fixed", "both"
        elif self.method == "exact" and not is_one_sided:
            name, right = "method", "resample"
        elif self.method == "resample" and is_one_sided:
            name, right, how = "method", "auto", "exactly for a one-sided alternative"
        else:
            return
        why = f" does not go with strata, which are tested {how}; use "
        raise ValueError(Message(Argument(name, getattr(self, name)), why, Argument(name, right)))

    def _checked_draws(self) -> int | None:
        if isinstance(self.n_resamples, str) and self.n_resamples == "auto":
            return None
        if (draws := check_integer("n_resamples", self.n_resamples, 1, '"auto"')) > _MOST_DRAWS:
            limit = f" may be at most {_MOST_DRAWS:.0e}, got {draws:,}; for small p-values, use "
            fix = Message(Argument("n_resamples", "auto"), " and a resolution")
            raise ValueError(Message(subject("n_resamples"), limit, fix))
        return draws


def check_ordered(ordered: str) -> np.ndarray:
    """Return whether the rows, and the columns, have an order."""
    check_choice("ordered", ordered, CHOICES["ordered"])
    return np.array([ordered != "columns", ordered != "rows"])


def check_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else check_integer("seed", seed, 0, "None")
