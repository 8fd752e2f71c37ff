"""What a result says of its p-values: why there is none, or why one means less than it seems."""

from collections.abc import Mapping

import numpy as np

from ctgpu._observed.blindness import Blindness
from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn

STALLED = "splitting stalled: the p-value is valid, but may be far too large"
_USE_CMH = "for matched sets or small strata, use cmh"


def notes(findings: Mapping[str, np.ndarray], order: np.ndarray, settings: Settings) -> Labelled:
    """Return a note, or None, for each test of the tables in `order`."""
    blindness, untested = findings["blindness"], np.isnan(findings["pvalue"])
    stalled = np.isinf(findings["stderr"])
    rows, tests = np.nonzero((untested | stalled | (blindness > 0))[order])
    ids, cells = order[rows], (order[rows], tests)
    in_strata, advice = (" in some stratum", f"; {_USE_CMH}") if settings.stratified else ("", "")
    constant = (
        "no stratum has two observed levels of both variables"
        if settings.stratified
        else "one of the two variables has only one observed level"
    )
    is_undefined = np.isnan(findings["statistic"][cells])
    # The first that holds is given.
    reasons = {
        "the two variables are never observed together": findings["n"][ids] == 0,
        constant: findings["dof"][cells] == 0,
        **{
            f"{name} needs n of at least {lookup(name).min_n}{in_strata}{advice}": is_undefined
            & (tests == test)
            for test, name in enumerate(settings.tests)
        },
        "an empty cell makes the statistic infinite, so it has no asymptotic p-value": untested[
            cells
        ],
        f"no permutation changes the statistic, so the test can see nothing{advice}": blindness[
            cells
        ]
        == Blindness.TOTAL,
        f"the test can use hardly any stratum{advice}": blindness[cells] == Blindness.NEARLY,
        "the levels are too rare for a survey's test to see much": blindness[cells]
        == Blindness.RARE_LEVELS,
        STALLED: stalled[cells],
    }
    codes = np.zeros((len(order), len(settings.tests)), np.int16)
    codes[rows, tests] = 1 + np.argmax(list(reasons.values()), axis=0)
    return Labelled(codes.ravel(), [None, *reasons])


def warn_of_weak_tests(findings: Mapping[str, np.ndarray], settings: Settings, noun: str) -> None:
    """Point out the large p-values that are no evidence of independence."""

    def which(flags: np.ndarray) -> str:
        counts = zip(settings.tests, flags.sum(axis=0).tolist(), strict=True)
        return " and ".join(f"{name} in {count:,} {noun}(s)" for name, count in counts if count)

    if settings.stratified and (blind := which(findings["blindness"] > 0)):
        fix = (
            "Control"
            if settings.tests == ("cmh",)
            else 'Use tests="cmh", which pools the strata, or control'
        )
        warn(
            f"hardly any stratum, or none, can change the statistic of {blind}, as with matched "
            f"sets or very small strata, so a large p-value says nothing. {fix} for fewer levels"
        )
    if stalled := which(np.isinf(findings["stderr"])):
        warn(
            f"splitting stalled for {stalled}, so those p-values are valid but may be far too "
            "large; see note. Merging rare levels helps"
        )
