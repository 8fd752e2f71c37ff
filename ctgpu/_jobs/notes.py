"""What a result says of its p-values: why there is none, or why one means less than it seems."""

import numpy as np

from ctgpu._statistics.results import Results
from ctgpu._settings import Settings
from ctgpu._statistics.blindness import Blindness
from ctgpu._statistics.names import lookup
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn

STALLED = "splitting stalled: the p-value is valid, but may be far too large"
_USE_CMH = "for matched sets or small strata, use cmh"


def notes(results: Results, order: np.ndarray, settings: Settings) -> Labelled:
    """Return a note, or None, for each test of the tables in `order`."""
    untested, stalled = np.isnan(results.pvalue), np.isinf(results.stderr)
    rows, tests = np.nonzero((untested | stalled | (results.blindness > 0))[order])
    ids, cells = order[rows], (order[rows], tests)
    in_strata, fix = (" in some stratum", f"; {_USE_CMH}") if settings.stratified else ("", "")
    constant = (
        "no stratum has two observed levels of both variables"
        if settings.stratified
        else "one of the two variables has only one observed level"
    )
    is_undefined = np.isnan(results.statistic[cells])
    too_few = {
        f"{name} needs n of at least {lookup(name).min_n}{in_strata}{fix}": tests == test
        for test, name in enumerate(settings.tests)
    }
    infinite = "an empty cell makes the statistic infinite, so it has no asymptotic p-value"
    blind = {
        Blindness.TOTAL: f"no permutation changes the statistic, so the test can see nothing{fix}",
        Blindness.NEARLY: f"the test can use hardly any stratum{fix}",
        Blindness.RARE_LEVELS: "the levels are too rare for a survey's test to see much",
        Blindness.FEW_CLUSTERS: "the pair's rows lie in too few clusters for a reliable p-value",
        Blindness.NO_VARIANCE: "no stratum has the pair's rows in more than one cluster",
        Blindness.FEW_ROWS: "too few rows hold most of the pair's weight for a survey's test",
    }
    # The first that holds is given.
    reasons = {
        "the two variables are never observed together": results.n[ids] == 0,
        constant: results.dof[cells] == 0,
        **{text: is_undefined & is_its_test for text, is_its_test in too_few.items()},
        infinite: untested[cells] & np.isinf(results.statistic[cells]),
        **{text: results.blindness[cells] == kind for kind, text in blind.items()},
        STALLED: stalled[cells],
    }
    codes = np.zeros((len(order), len(settings.tests)), np.int16)
    codes[rows, tests] = 1 + np.argmax(list(reasons.values()), axis=0)
    return Labelled(codes.ravel(), [None, *reasons])


def warn_of_weak_tests(results: Results, settings: Settings, noun: str) -> None:
    """Point out the large p-values that are no evidence of independence."""

    def which(flags: np.ndarray) -> str:
        counts = zip(settings.tests, flags.sum(axis=0).tolist(), strict=True)
        return " and ".join(f"{name} in {count:,} {noun}(s)" for name, count in counts if count)

    if settings.stratified and (blind := which(results.blindness > 0)):
        fix = (
            "Control"
            if settings.tests == ("cmh",)
            else 'Use tests="cmh", which pools the strata, or control'
        )
        warn(
            f"hardly any stratum, or none, can change the statistic of {blind}, as with matched "
            f"sets or very small strata, so a large p-value says nothing. {fix} for fewer levels"
        )
    if stalled := which(np.isinf(results.stderr)):
        warn(
            f"splitting stalled for {stalled}, so those p-values are valid but may be far too "
            "large; see note. Merging rare levels helps"
        )
