"""The feature selector."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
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
