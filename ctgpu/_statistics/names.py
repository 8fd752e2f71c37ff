"""From the names that users write to statistics. Only names travel to kernels and workers."""

import math
import re
from collections.abc import Iterable
from numbers import Real

from ctgpu._statistics.formulas import NAMED, UNNAMED, Statistic, power_divergence_statistic
from ctgpu._support.checks import suggestion

_POWER_DIVERGENCE = re.compile(
    r"power_divergence\(\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*\)"
)
# Beyond this, a count of 10¹² could overflow float64.
_MAX_POWER = 20


def power_divergence(power: float) -> str:
    """Name the Cressie–Read test with λ = `power`, for use in `tests=` and as a result's key.

    The statistic is 2 / (λ(λ + 1)) Σ o((o/e)^λ − 1). λ = 1 is `chi2`, 0 is `g`, −½ is
    `freeman_tukey`, −1 is `mod_g` and −2 is `neyman` (Cressie and Read 1984).

    >>> power_divergence(0.5)
    'power_divergence(0.5)'
    """
    if not isinstance(power, Real) or not math.isfinite(power) or abs(power) > _MAX_POWER:
        raise ValueError(
            f"power_divergence needs a number from -{_MAX_POWER} to {_MAX_POWER}, got {power!r}"
        )
    return f"power_divergence({repr(float(power) + 0.0).removesuffix('.0')})"


def test_names(tests: str | Iterable[str]) -> tuple[str, ...]:
    """Validate a `tests` argument and return its distinct names in order."""
    names: list[str] = []
    for test in [tests] if isinstance(tests, str) or not isinstance(tests, Iterable) else tests:
        if not isinstance(test, str):
            raise TypeError(f'tests takes names such as "usp" or "chi2", got {test!r}')
        if test == "all":
            names += [name for name, statistic in NAMED.items() if statistic.in_all]
        elif test in NAMED:
            names.append(test)
        elif match := _POWER_DIVERGENCE.fullmatch(test):
            names.append(power_divergence(float(match[1])))
        else:
            raise ValueError(
                f"unknown test {test!r}.{suggestion(test, NAMED)} Choose from {', '.join(NAMED)}, "
                'power_divergence(λ) or "all"'
            )
    if not names:
        raise ValueError('tests is empty; name at least one, such as "usp" or "chi2"')
    return tuple(dict.fromkeys(names))


def lookup(name: str) -> Statistic:
    """Return the statistic for a validated name, or one of the unnamed scores."""
    if match := _POWER_DIVERGENCE.fullmatch(name):
        return power_divergence_statistic(name, float(match[1]))
    return NAMED.get(name) or UNNAMED[name]
