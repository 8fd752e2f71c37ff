"""Feature selection for scikit-learn, by tests of independence. Needs the sklearn extra."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import polars as pl

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'IndependenceSelector needs the sklearn extra: pip install ".[sklearn]" in the ctgpu folder'
    ) from error

from ctgpu._statistics.names import test_names
from ctgpu._support.checks import check_integer

from ._api.functions import screen

__all__ = ["IndependenceSelector"]

_MOST_CLASSES, _ROWS_PER_CLASS = 1000, 5


class IndependenceSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Select the features that depend on the target. Values are categories, never counts.

    Args:
        test: The name of one test.
        alpha: The level for the adjusted p-values.
        adjust: As in `ctgpu.screen`, like `missing`, `n_resamples` and `seed`.
        k: Keep the best k features, by p-value and then by effect size. By default, keep the
            significant ones.
        bins: How measurements among the features and in the target are binned, as in
            `ctgpu.screen`. A mapping names features, or numbers them if they have no names.
            A target of whole numbers that repeat holds classes, and is not binned.

    After `fit`, `scores_` (the corrected Cramér's V), `pvalues_` and `pvalues_adjusted_` have an
    entry for each feature, which is NaN if it could not be tested.
    """

    def __init__(
        self,
        test: str = "usp",
        alpha: float = 0.05,
        adjust: str = "bh",
        k: int | None = None,
        *,
        bins: Any = "auto",
        missing: str = "drop",
        n_resamples: int | Literal["auto"] = "auto",
        seed: int | None = 0,
    ) -> None:
        self.test, self.alpha, self.adjust, self.k = test, alpha, adjust, k
        self.bins, self.missing, self.n_resamples, self.seed = bins, missing, n_resamples, seed

    def fit(self, X: Any, y: Any) -> Self:
        """Test each column of X against y."""
        if len(test_names(self.test)) > 1:
            raise ValueError(f"test must name one test, got {self.test!r}")
        if self.k is not None:
            check_integer("k", self.k, 1, "None")
        is_frame = isinstance(X, pd.DataFrame | pl.DataFrame)
        X = X if is_frame else check_array(X, dtype=None, ensure_all_finite=False)
        validate_data(self, X, y, skip_check_array=True)
        names = list(getattr(self, "feature_names_in_", range(self.n_features_in_)))
        table = X.iloc if isinstance(X, pd.DataFrame) else X
        columns = {name: table[:, place] for place, name in enumerate(names)}
        target = "target" + "_" * max(len(str(name)) for name in names) * ("target" in names)
        columns[target] = y if isinstance(y, pd.Series | pl.Series) else column_or_1d(y, warn=True)
        if not isinstance(self.bins, Mapping):
            columns[target] = _keeping_classes(columns[target])
        result = screen(
            columns,
            list(columns),
            target=target,
            tests=self.test,
            alpha=self.alpha,
            adjust=self.adjust,
            bins=self.bins,
            missing=self.missing,
            n_resamples=self.n_resamples,
            seed=self.seed,
        )
        rows = {name: row for row, name in enumerate(result["y"])}
        result = result[[rows[str(name)] for name in names]]
        self.scores_, self.pvalues_, self.pvalues_adjusted_ = (
            result[name].to_numpy() for name in ("cramers_v_corrected", "pvalue", "pvalue_adjusted")
        )
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        if self.k is None:
            return self.pvalues_adjusted_ <= self.alpha
        return np.argsort(np.lexsort((-self.scores_, self.pvalues_))) < self.k

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _keeping_classes(y: Any) -> Any:
    """Bins would merge classes whose only link is that they were numbered in a row."""
    values = pd.Series(np.asarray(y), getattr(y, "index", None)).convert_dtypes()
    most = min(_MOST_CLASSES, len(values) / _ROWS_PER_CLASS)
    if values.dtype.kind in "iu" and values.nunique() <= most:
        return values.astype(pd.CategoricalDtype(ordered=True))
    return y
