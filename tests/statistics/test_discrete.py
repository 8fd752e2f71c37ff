"""The adjustment "dbh", against its definition and SciPy's laws. The data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from false_discoveries import rare_events
from scipy import stats
from support import assert_same

import ctgpu


def law(table, test, alternative):
    """The p-values that a 2×2 table's margins allow."""
    row, column, n = table[0].sum(), table[:, 0].sum(), table.sum()
    a = np.arange(max(row + column - n, 0), min(row, column) + 1)
    chances = stats.hypergeom.pmf(a, n, row, column)
    scores = {"chi2": abs(a * n - row * column), "fisher": -np.log(chances).round(9)}[test]
    scores = {"two-sided": scores, "greater": a, "less": -a}[alternative]
    return np.array([chances[scores >= score].sum() for score in scores])


def by_definition(pvalues, laws):
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    spent = []
    for pvalue in pvalues[order]:
        chances = np.array(
            [
                pvalue if own is None else own[own <= pvalue * (1 + 1e-9)].max(initial=0)
                for own in laws
            ]
        )
        spent.append(np.inf if chances.max() > 1 - 1e-9 else (chances / (1 - chances)).sum())
    adjusted[order] = np.maximum.accumulate(spent / np.arange(1, len(order) + 1))
    return adjusted.clip(pvalues, 1)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("test", ["chi2", "fisher"])
def test_the_adjustment_is_that_of_its_definition(test, alternative):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        rng.random((200, 10)) < [0.02, 0.03, 0.05, 0.05, 0.1, 0.1, 0.2, 0.5, 0.9, 0.97]
    )
    df[3] |= df[2] & (rng.random(200) < 0.7)
    df[5] |= df[4] & (rng.random(200) < 0.5)
    df = df.astype(float).assign(half=np.arange(200) % 2, three=np.arange(200) % 3)
    df[6] = df[6].mask(df.index < 30)
    found = ctgpu.screen(df, tests=test, adjust="dbh", alternative=alternative).dropna(
        subset="pvalue"
    )
    tables = [
        pd.crosstab(df[x], df[y]).to_numpy() for x, y in zip(found["x"], found["y"], strict=True)
    ]
    laws = [law(table, test, alternative) if table.size == 4 else None for table in tables]
    assert found["pvalue_adjusted"].to_numpy() == pytest.approx(
        by_definition(found["pvalue"].to_numpy(), laws)
    )


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.filterwarnings("ignore:left out")
def test_the_sieve_loses_nothing_and_bh_finds_less(has_gaps, small_blocks):
    matrix, _ = rare_events(np.random.default_rng(0), 400, (0.005, 0.1), columns=120, links=45)
    matrix = matrix.astype(float)
    matrix[:9, : 5 * has_gaps] = np.nan
    whole = ctgpu.screen(matrix, adjust="dbh")
    by_bh = ctgpu.screen(matrix, keep="significant")
    small_blocks()
    found = ctgpu.screen(matrix, adjust="dbh", keep="significant")
    columns = ["x", "y", "test", "significant", pl.col("pvalue_adjusted").round(9)]
    assert_same(
        *(
            one.filter("significant").select(columns).sort("x", "y", "test")
            for one in (found, whole)
        )
    )
    assert found["significant"].sum() > by_bh["significant"].sum() > 0


def test_it_is_for_screens_alone():
    for function in (ctgpu.explain, ctgpu.compare):
        with pytest.raises(ValueError, match='adjust="dbh" is only for a screen'):
            function({"a": [0, 1], "b": [0, 1]}, adjust="dbh")
    with pytest.raises(ValueError, match="method must be one of"):
        ctgpu.adjust_pvalues([0.1], "dbh")
