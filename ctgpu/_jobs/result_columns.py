"""From results to the columns that users get, with a row for each table and test."""

from collections.abc import Iterator

import numpy as np

from ctgpu._jobs.notes import notes
from ctgpu._statistics.results import Adjusted, Results
from ctgpu._settings import Settings
from ctgpu._support.labelled import Labelled

# In their released order.
_COLUMNS = (
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "significant",
    "cramers_v",
    "cramers_v_corrected",
    "n",
    "dof",
    "min_expected",
    "pvalue_asymptotic",
    "method",
    "n_resamples",
    "stderr",
    "at_floor",
    "note",
    "n_strata",
)
_METHODS = ("resample", "exact", "asymptotic", None)


def result_columns(
    results: Results, order: np.ndarray, settings: Settings, adjusted: Adjusted | None = None
) -> Iterator[tuple[str, np.ndarray | Labelled]]:
    """Yield the columns for the tables in `order`.

    This empties `results`, so that a large one is never held twice.
    """
    texts = {"method": _methods(results, order, settings), "note": notes(results, order, settings)}
    results.stderr[np.isinf(results.stderr)] = np.nan
    arrays = vars(results) | (adjusted._asdict() if adjusted else {})
    vars(results).clear()
    del adjusted
    for name in _COLUMNS:
        if name in texts:
            yield name, texts[name]
        elif (values := arrays.pop(name, None)) is not None:
            values = values.take(order, axis=0)
            yield name, values.ravel() if values.ndim == 2 else values.repeat(len(settings.tests))


def _methods(results: Results, order: np.ndarray, settings: Settings) -> Labelled:
    resample, exact, asymptotic, untested = np.arange(len(_METHODS), dtype=np.int8)
    inexact = asymptotic if settings.method == "asymptotic" else resample
    methods = np.where(results.is_exact[order, None], exact, inexact)
    return Labelled(np.where(np.isnan(results.pvalue)[order], untested, methods).ravel(), _METHODS)
