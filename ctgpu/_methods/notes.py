"""Notes and warnings that say why a p-value is missing, or why it means less than it seems."""

import numpy as np

from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.results import Caveat, Results
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn
from ctgpu._support.wording import Argument, Message

STALLED = "splitting stalled: the p-value is valid, but may be far too large"
_USE_CMH = "for matched sets or small strata, use cmh"


def notes(results: Results, settings: Settings) -> Labelled:
    """Return a note, or None, for each test of each table."""
    untested, stalled = np.isnan(results.pvalues.pvalue), np.isinf(results.pvalues.stderr)
    ids, tests = cells = np.nonzero(untested | stalled | (results.description.caveat > 0))
    in_strata, fix = (" in some stratum", f"; {_USE_CMH}") if settings.stratified else ("", "")
    constant = (
        "no stratum has two observed levels of both variables"
        if settings.stratified
        else "one of the two variables has only one observed level"
    )
    is_undefined = np.isnan(results.description.statistic[cells])
    too_few = {
        f"{name} needs n of at least {lookup(name).min_n}{in_strata}{fix}": tests == test
        for test, name in enumerate(settings.tests)
    }
    infinite = "an empty cell makes the statistic infinite, so it has no asymptotic p-value"
    blind = {
        Caveat.BLIND: f"no permutation changes the statistic, so the test can see nothing{fix}",
        Caveat.NEARLY_BLIND: f"the test can use hardly any stratum{fix}",
        Caveat.RARE_LEVELS: "the levels are too rare for a survey's test to see much",
        Caveat.FEW_CLUSTERS: "the pair's rows lie in too few clusters for a reliable p-value",
        Caveat.NO_VARIANCE: "no stratum has the pair's rows in more than one cluster",
        Caveat.FEW_ROWS: "too few rows hold most of the pair's weight for a survey's test",
        Caveat.MANY_CELLS: "the table has too many cells for a survey's test within strata",
    }
    # The note is the first of these reasons that holds.
    reasons = {
        "the two variables are never observed together": results.description.n[ids] == 0,
        constant: results.description.dof[cells] == 0,
        **{text: is_undefined & is_its_test for text, is_its_test in too_few.items()},
        infinite: untested[cells] & np.isinf(results.description.statistic[cells]),
        **{text: results.description.caveat[cells] == kind for kind, text in blind.items()},
        STALLED: stalled[cells],
    }
    codes = np.zeros(untested.shape, np.int16)
    codes[cells] = 1 + np.argmax(list(reasons.values()), axis=0)
    return Labelled(codes.ravel(), [None, *reasons])


def warn_of_weak_tests(results: Results, settings: Settings, noun: str) -> None:
    """Point out the large p-values that are no evidence of independence."""

    def which(flags: np.ndarray) -> str:
        counts = zip(settings.tests, flags.sum(axis=0).tolist(), strict=True)
        return " and ".join(f"{name} in {count:,} {noun}(s)" for name, count in counts if count)

    is_blind = np.isin(results.description.caveat, (Caveat.BLIND, Caveat.NEARLY_BLIND))
    if settings.stratified and (blind := which(is_blind)):
        fix = (
            "Control"
            if settings.tests == ("cmh",) or settings.tests_share_alpha
            else Message("Use ", Argument("tests", "cmh"), ", which pools the strata, or control")
        )
        warn(
            f"hardly any stratum, or none, can change the statistic of {blind}, as with matched "
            "sets or very small strata, so a large p-value says nothing. "
            + fix
            + " for fewer levels"
        )
    if stalled := which(np.isinf(results.pvalues.stderr)):
        warn(
            f"splitting stalled for {stalled}, so those p-values are valid but may be far too "
            "large; see note. Merging rare levels helps"
        )
