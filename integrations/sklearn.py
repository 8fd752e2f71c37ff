"""Feature selection for scikit-learn, by tests of independence. Needs the sklearn extra."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'IndependenceSelector needs the sklearn extra: pip install ".[sklearn]" in the ctgpu folder'
    ) from error

from ctgpu._settings import Family, SettingsRequest
from ctgpu._statistics.names import test_names
from ctgpu._support.checks import check_integer

from ._columns.frames import as_source, sparse_with
from ._columns.selection import DataRequest
from ._functions import inspect_columns
from ._screening.request import RunRequest, ScreenRequest
from ._screening.run import run_screen

__all__ = ["IndependenceSelector"]

_MOST_CLASSES, _ROWS_PER_CLASS = 1000, 5


class IndependenceSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Select the features that depend on the target. Values are categories, never counts.

    Args:
        test: The name of one test. "cumulative" and "rank" use the order of numbers.
        alpha: The level for the adjusted p-values.
        adjust: As in `ctgpu.screen`, like `missing`, `n_resamples` and `seed`.
        k: Keep the best k features: the significant ones by strength, and then the others by
            p-value. "all" keeps every feature. By default, keep the significant ones.
        bins: How measurements among the features and in the target are binned, as in
            `ctgpu.screen`. A mapping names features, or numbers them if they have no names.
            A target of whole numbers that repeat holds classes, and is not binned.

    After `fit`, `strengths_`, `scores_` (the corrected Cramér's V), `pvalues_` and
    `pvalues_adjusted_` have an entry for each feature, which is NaN if it could not be tested.
    """

    def __init__(
        self,
        test: str = "usp",
        alpha: float = 0.05,
        adjust: str = "bh",
        k: int | Literal["all"] | None = None,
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
        if self.k not in (None, "all"):
            check_integer("k", self.k, 1, '"all", None')
        X = _with_names(X)
        if not isinstance(X, pd.DataFrame | pl.DataFrame):
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
        validate_data(self, X, y, skip_check_array=True)
        names = list(getattr(self, "feature_names_in_", range(self.n_features_in_)))
        *keys, target = _distinct([*names, "target"])
        y = y if isinstance(y, pd.Series | pl.Series) else column_or_1d(y, warn=True)
        if not (isinstance(bins := self.bins, Mapping) and target in bins):
            y = _keeping_classes(y)
        if isinstance(bins, Mapping):
            by_key = _bins_by_key(bins, list(getattr(X, "columns", names)), keys)
            bins = dict.fromkeys(_measured({target: y}), "auto") | by_key
        if sparse.issparse(X):
            source = sparse_with(X, keys, {target: y})
        else:
            source = as_source(dict(zip(keys, _features(X), strict=True)) | {target: y})
        family = Family(self.alpha, self.adjust)
        request = ScreenRequest(
            DataRequest(columns=[*keys, target], target=target, bins=bins, missing=self.missing),
            SettingsRequest(
                tests=self.test,
                n_resamples=self.n_resamples,
                share_draws=True,
                seed=self.seed,
                family=family,
            ),
            RunRequest(),
        )
        screened = run_screen(source, request)
        dataset, ranked = screened.dataset, screened.ranked
        # The dataset has the features in their order.
        by_feature = np.argsort(ranked.ends[:, 1])
        self.scores_ = ranked.results.description.cramers_v_corrected[by_feature]
        self.pvalues_ = ranked.results.pvalues.pvalue[by_feature, 0]
        self.pvalues_adjusted_ = ranked.adjusted[by_feature, 0]
        strengths = dataset.links(ranked.ends[by_feature]).strengths(X.shape[0], targeted=True)
        self.strengths_ = np.where(np.isnan(self.pvalues_), np.nan, strengths)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit and then transform. A stream is read only once."""
        X = _with_names(X)
        return self.fit(X, y).transform(X)

    def transform(self, X: Any) -> Any:
        """Keep the selected features of X."""
        return super().transform(_with_names(X))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        significant = self.pvalues_adjusted_ <= self.alpha
        if self.k is None:
            return significant
        if self.k == "all":
            return np.ones_like(significant)
        weakness = np.where(significant, -self.strengths_, 1)
        return np.argsort(np.lexsort((-self.scores_, self.pvalues_, weakness))) < self.k

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _with_names(X: Any) -> Any:
    """Some versions of scikit-learn would take an Arrow table for a bare array."""
    is_arrow = hasattr(X, "__arrow_c_stream__") and not isinstance(X, pd.DataFrame | pl.DataFrame)
    return pl.DataFrame(X) if is_arrow else X


def _distinct(names: list[Any]) -> list[Any]:
    """Give a repeated name as many underscores as set it apart from all others."""
    taken, distinct = set(names), dict[Any, None]()
    for name in names:
        key = name
        while key in distinct or (key != name and key in taken):
            key = f"{key}_"
        distinct[key] = None
    return list(distinct)


def _bins_by_key(bins: Mapping[Any, Any], names: list[Any], keys: list[Any]) -> dict[Any, Any]:
    """Key the bins by feature. A number means the column of that name, or else that position."""
    named = {key: bins[name] for key, name in zip(keys, names, strict=True) if name in bins}
    return {key: spec for key, spec in bins.items() if key not in names} | named


def _features(X: Any) -> Iterator[Any]:
    by_place = X.iloc if isinstance(X, pd.DataFrame) else X
    return (by_place[:, place] for place in range(X.shape[1]))


def _measured(columns: dict[str, Any]) -> list[str]:
    return inspect_columns(columns, bins="auto").filter(reason="binned")["column"].to_list()


def _keeping_classes(y: Any) -> Any:
    """Make a target of repeating whole numbers categorical, so that it is not binned.

    Bins would merge unrelated classes that merely have neighbouring numbers.
    """
    values = pd.Series(np.asarray(y), getattr(y, "index", None)).convert_dtypes()
    most = min(_MOST_CLASSES, len(values) / _ROWS_PER_CLASS)
    if values.dtype.kind in "iu" and values.nunique() <= most:
        return values.astype(pd.CategoricalDtype(ordered=True))
    return y
