"""From results to the columns that users get, with notes and warnings on weak p-values."""

import numpy as np

from ctgpu._display.frames import Labelled
from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.results import Caveat, PValues, Results
from ctgpu._support.messages import Argument, Message, warn

_METHODS = ("resample", "exact", "asymptotic", None)
STALLED = "splitting stalled: the p-value is valid, but may be far too large"
_USE_CMH = "for matched sets or small strata, use cmh"


def result_columns(
    results: Results, settings: Settings, adjusted: np.ndarray | None = None
) -> dict[str, np.ndarray | Labelled]:
    """Return the columns in their released order. They share memory with `results` if they can."""
    description, pvalues = results.description, results.pvalues
    is_stalled = np.isinf(pvalues.stderr)
    columns: dict[str, np.ndarray | Labelled | None] = {
        "statistic": description.statistic,
        "pvalue": pvalues.pvalue,
        "pvalue_adjusted": adjusted,
        "significant": None if adjusted is None else adjusted <= settings.level,
        "cramers_v": description.cramers_v,
        "cramers_v_corrected": description.cramers_v_corrected,
        "n": description.n,
        "dof": description.dof,
        "min_expected": description.min_expected,
        "pvalue_asymptotic": description.pvalue_asymptotic,
        "method": _methods(pvalues, settings),
        "n_resamples": pvalues.n_resamples,
        "stderr": np.where(is_stalled, np.nan, pvalues.stderr)
        if is_stalled.any()
        else pvalues.stderr,
        "at_floor": pvalues.at_floor,
        "note": notes(results, settings),
        "n_strata": description.n_strata,
    }

    def by_row(values: np.ndarray | Labelled) -> np.ndarray | Labelled:
        if isinstance(values, Labelled):
            return values
        return values.ravel() if values.ndim == 2 else values.repeat(len(settings.tests))

    return {name: by_row(values) for name, values in columns.items() if values is not None}


def _methods(pvalues: PValues, settings: Settings) -> Labelled:
    resample, exact, asymptotic, untested = np.arange(len(_METHODS), dtype=np.int8)
    inexact = asymptotic if settings.method == "asymptotic" else resample
    methods = np.where(np.atleast_2d(pvalues.is_exact.T).T, exact, inexact)
    return Labelled(np.where(np.isnan(pvalues.pvalue), untested, methods).ravel(), _METHODS)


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
    unchanging = "no permutation changes the statistic, so the test can see nothing"
    caveats = {
        Caveat.DEGENERATE: unchanging + fix,
        Caveat.NEARLY_DEGENERATE: f"the test can use hardly any stratum{fix}",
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
        "a one-sided test needs two levels of each variable": results.description.caveat[cells]
        == Caveat.NO_SIDES,
        **{text: is_undefined & is_its_test for text, is_its_test in too_few.items()},
        infinite: untested[cells] & np.isinf(results.description.statistic[cells]),
        **{text: results.description.caveat[cells] == kind for kind, text in caveats.items()},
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

    is_degenerate = np.isin(
        results.description.caveat, (Caveat.DEGENERATE, Caveat.NEARLY_DEGENERATE)
    )
    if settings.stratified and (tests := which(is_degenerate)):
        fix = (
            "Control"
            if settings.tests == ("cmh",) or settings.tests_share_alpha
            else Message("Use ", Argument("tests", "cmh"), ", which pools the strata, or control")
        )
        warn(
            f"hardly any stratum, or none, can change the statistic of {tests}, as with matched "
            "sets or very small strata, so a large p-value says nothing. "
            + fix
            + " for fewer levels"
        )
    if stalled := which(np.isinf(results.pvalues.stderr)):
        warn(
            f"splitting stalled for {stalled}, so those p-values are valid but may be far too "
            "large; see note. Merging rare levels helps"
        )
