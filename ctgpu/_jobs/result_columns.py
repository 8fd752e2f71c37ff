"""From results to the columns that users get, with a row for each table and test."""

import numpy as np

from ctgpu._methods.notes import notes
from ctgpu._settings import Settings
from ctgpu._statistics.results import PValues, Results
from ctgpu._support.labelled import Labelled

_METHODS = ("resample", "exact", "asymptotic", None)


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
    methods = np.where(pvalues.is_exact[:, None], exact, inexact)
    return Labelled(np.where(np.isnan(pvalues.pvalue), untested, methods).ravel(), _METHODS)
