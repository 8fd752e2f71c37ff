"""Which test a column gets, and which rows and columns are compared. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable
from support import assert_near_tail, assert_same

import ctgpu


def test_a_yes_no_column_has_fishers_pvalue_once():
    df = pd.DataFrame({"arm": np.arange(200) // 100, "other": np.arange(200) % 3})
    df["ill"] = np.arange(200) % 100 < np.repeat([20, 9], 100)
    table = ctgpu.compare(df, "arm")
    ill = table.frame.query("column == 'ill' and group == '1'")
    fisher = stats.fisher_exact([[20, 80], [9, 91]]).pvalue
    assert [*ill["pvalue"], *ill["pvalue_level"]] == pytest.approx([fisher] * 4)
    columns = table.frame.groupby("column").first()
    assert list(columns["pvalue_adjusted"]) == pytest.approx(
        stats.false_discovery_control(columns["pvalue"])
    )
    assert "for other; otherwise by Fisher's exact test." in " ".join(repr(table).split())


@pytest.mark.parametrize("sites", [2, 20])
def test_with_given_a_column_has_the_pooled_test(sites):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"arm": np.arange(2000) % 2, "site": np.arange(2000) // 2 % sites})
    df["ill"] = rng.random(2000) < 0.2 + 0.4 * df["site"] / sites + 0.04 * df["arm"]
    tables = [pd.crosstab(own["arm"], own["ill"]) for _, own in df.groupby("site")]
    cmh = StratifiedTable(tables).test_null_odds(correction=True).pvalue
    found = ctgpu.compare(df, "arm", given="site").frame.iloc[1]
    # The draws go on until 50 are as extreme.
    assert_near_tail(found["pvalue"], cmh, 50 / cmh)
    assert found["pvalue_level"] == found["pvalue"]


@pytest.mark.slow
def test_a_table_too_large_for_the_pooled_test_keeps_the_others():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"arm": rng.integers(0, 30, 3000), "site": rng.integers(0, 2, 3000)})
    df["code"] = pd.Categorical(3 * df["arm"] + rng.integers(0, 3, 3000))
    assert (ctgpu.compare(df, "arm", given="site").frame["pvalue"] < 0.01).all()


@pytest.mark.parametrize("lacking", ["arm", "site"])
def test_rows_that_are_not_compared_shape_no_bin_and_add_no_level(lacking):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"arm": np.arange(200) % 2, "site": np.arange(200) % 3, "days": rng.random(200)}
    )
    df["kind"] = rng.choice(["u", "v"], 200)
    others = df.assign(days=df["days"] + 1000, kind="w", **{lacking: np.nan})
    with pytest.warns(UserWarning, match="left out 200 row"):
        found = ctgpu.compare(pd.concat([others, df]), "arm", given="site")
    assert_same(found.frame, ctgpu.compare(df, "arm", given="site").frame)


@pytest.mark.parametrize(
    ("name", "train", "test"),
    [
        ("Id", range(1, 101), range(101, 201)),
        ("passenger", range(100, 0, -1), range(1, 301)),
        ("Id", [None, 2, *range(2, 100)], range(101, 201)),
        ("no", [*range(1, 50), *range(52, 100)], range(101, 201)),
        ("customer_id", range(0, 700, 7), range(900, 1600, 7)),
    ],
)
def test_a_running_number_is_an_id(name, train, test):
    frames = {
        group: {name: list(ids), "kind": [place % 2 for place in range(len(ids))]}
        for group, ids in {"train": train, "test": test}.items()
    }
    with pytest.warns(UserWarning, match=f"only the gaps are compared of '{name}' .like an ID"):
        assert "0 of 1 columns differ" in repr(ctgpu.compare(frames))
    assert "1 of 1 columns differ" in repr(ctgpu.compare(frames, columns=name))


@pytest.mark.parametrize("name", ["days", "price index"])
def test_a_measurement_without_ties_is_no_id(name):
    frames = {"train": {name: range(0, 700, 7)}, "test": {name: range(900, 1600, 7)}}
    assert "1 of 1 columns differ" in repr(ctgpu.compare(frames))


@pytest.mark.parametrize("columns", [None, "died"])
def test_a_flag_names_the_argument_that_fills_its_blanks(columns):
    df = {"arm": [0] * 100 + [1] * 100, "died": ["Y"] * 5 + [None] * 165 + ["Y"] * 30}
    with pytest.warns(UserWarning, match='missing="unticked"'):
        ctgpu.compare(df, "arm", columns)
    found = ctgpu.compare(df, "arm", columns, missing="unticked").frame
    assert found.filter(level="Y")["share"].to_list() == [0.05, 0.3]


def test_a_reference_that_was_not_asked_names_another():
    df = {"group": [*"ABC"] * 40, "answer": [None, "yes", "no", None, "no", "no"] * 20}
    with pytest.warns(UserWarning, match="'A' has no value in 'answer'.*reference=\"B\""):
        ctgpu.compare(df, "group")
    assert -0.5 in ctgpu.compare(df, "group", reference="B").frame["difference"]


def test_values_that_repeat_by_their_counts_are_no_id():
    age = np.arange(18, 81)
    df = {"arm": np.repeat([0, 1], 63), "age": np.tile(age, 2), "n": np.append(100 - age, age)}
    assert "1 of 1 columns differ" in repr(ctgpu.compare(df, "arm", weights="n"))


def test_strata_without_values_are_named():
    with pytest.raises(ValueError, match="no row has a value in each of 'arm', 'site'"):
        ctgpu.compare(
            {"arm": [0, 1] * 9, "x": [0, 1, 2] * 6, "site": [None] * 18}, "arm", given="site"
        )


def test_the_groups_cannot_be_split():
    df = {"tools": ["a;b", "a", "b"] * 9, "ill": [0, 1, 1] * 9}
    with pytest.raises(ValueError, match="'tools' holds the groups, so it cannot be split"):
        ctgpu.compare(df, "tools", split={"tools": ";"})
