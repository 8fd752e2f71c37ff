"""The feature selector."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator
from support import run_python

from ctgpu.integrations.sklearn import IndependenceSelector

RNG = np.random.default_rng(0)
Y = RNG.integers(0, 2, 300)
FEATURES = {
    "noise": RNG.choice(list("abc"), 300).tolist(),
    "weak": [
        None if u < 0.1 else "ab"[y] if u < 0.6 else "c"
        for y, u in zip(Y, RNG.random(300), strict=True)
    ],
    "target": np.array(["no", "yes"])[Y].tolist(),
    "measured": Y + RNG.normal(0, 1, 300),
    "constant": ["a"] * 300,
}


def test_it_selects_the_significant_features_or_the_best_k(frame):
    X = frame(FEATURES)
    selector = IndependenceSelector().set_output(transform=type(X).__module__.split(".")[0])
    assert list(selector.fit_transform(X, Y).columns) == ["weak", "target", "measured"]
    assert np.isnan(selector.pvalues_[-1])
    assert list(IndependenceSelector(k=2).fit(X, Y).get_feature_names_out()) == ["weak", "target"]


def test_it_works_in_a_pipeline(frame):
    pipeline = make_pipeline(IndependenceSelector(k=1), OneHotEncoder(), DecisionTreeClassifier())
    assert pipeline.fit(frame(FEATURES), Y).score(frame(FEATURES), Y) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_own_checks():
    assert {check["status"] for check in check_estimator(IndependenceSelector())} <= {
        "passed",
        "skipped",
    }


@pytest.mark.slow
def test_ctgpu_does_not_import_scikit_learn():
    assert run_python("import ctgpu, sys; print('sklearn' in sys.modules)").stdout == "False\n"


@pytest.mark.parametrize(
    "library", [np.array, pd.Series, pl.Series, lambda y: pd.Series([*y[:-1], None], dtype=object)]
)
def test_numbered_classes_are_not_binned_but_amounts_are(library):
    classes, amounts = np.tile(np.arange(26), 20), np.arange(520)
    for y, feature in ((classes, classes % 2), (amounts, amounts < 104)):
        assert IndependenceSelector().fit(feature[:, None], library(y)).scores_[0] > 0.95


def test_k_keeps_a_strong_feature_at_its_floor_before_weak_ones_with_exact_pvalues(without_bounds):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, 3000)
    X = {
        f"weak{i}": np.where(rng.random(3000) < 0.2, y, rng.integers(0, 2, 3000)) for i in range(3)
    }
    X["strong"] = 3 * (y ^ (rng.random(3000) < 0.03)) + rng.integers(0, 3, 3000)
    X["rarely known"] = np.where(rng.random(3000) < 0.07, y, np.nan)
    selector = IndependenceSelector(k=1).fit(pd.DataFrame(X), y)
    assert selector.pvalues_.argmin() != 3 and selector.scores_.argmax() == 4
    assert list(selector.get_feature_names_out()) == ["strong"]


def test_features_of_one_name_are_tested_apart(monkeypatch):
    X = pd.DataFrame({"a": FEATURES["noise"], "b": FEATURES["target"], "c": FEATURES["measured"]})
    expected = IndependenceSelector(bins={"c": 3}).fit(X, Y).pvalues_

    def allowing_repeats(selector, X, *_, **__):
        """As scikit-learn did before it refused them itself."""
        selector.feature_names_in_, selector.n_features_in_ = np.array(X.columns), X.shape[1]

    monkeypatch.setattr("ctgpu.integrations.sklearn.validate_data", allowing_repeats)
    found = IndependenceSelector(bins={"a_": 3}).fit(X.set_axis(["a", "a", "a_"], axis=1), Y)
    assert found.pvalues_[0] > 0.01 and np.array_equal(found.pvalues_, expected)


def test_a_mapping_of_bins_still_bins_a_measured_target():
    X = pd.DataFrame({"x": FEATURES["measured"]})
    selector = IndependenceSelector(bins={"x": 4}).fit(X, 2 * X["x"])
    assert selector.strengths_[0] == pytest.approx(1)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("dtype", [bool, int, np.float32])
def test_sparse_features_are_tested_as_dense_ones(kind, dtype):
    dense = np.column_stack([Y * (np.arange(300) % 3), np.arange(300) % 5 == 0]).astype(dtype)
    selector = IndependenceSelector().fit(kind(dense), Y)
    assert np.array_equal(selector.pvalues_, IndependenceSelector().fit(dense, Y).pvalues_)
    assert sparse.issparse(selector.transform(kind(dense)))
