"""The screen: its result, its adaptive draws and its options."""

import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SURVEY, assert_at_most_level, assert_same, random_columns, rows, to_polars

import ctgpu
from ctgpu._counting import bits
from ctgpu._counting.counter import count
from ctgpu._tables.codes import Codes

ASYMPTOTIC = {"tests": "chi2", "method": "asymptotic"}
SURVEY_COLUMNS = pl.read_csv(SURVEY).to_dict(as_series=False)
RESULT_COLUMNS = (
    "x y test statistic pvalue pvalue_adjusted significant cramers_v cramers_v_corrected n dof "
    "min_expected pvalue_asymptotic method n_resamples stderr at_floor note"
)


def pairs_of(result):
    return {(row["x"], row["y"]) for row in rows(result)}


def test_the_survey_gives_its_planted_associations_in_order(frame):
    df = frame(SURVEY_COLUMNS)
    result = df.ctgpu.screen()
    assert type(result) is type(df)
    assert " ".join(result.columns) == RESULT_COLUMNS
    result = to_polars(result)
    assert result["test"].to_list() == ["usp", "chi2"] * 21
    assert_same(result[::2].select("x", "y"), result[1::2].select("x", "y"))
    first = result[::2]
    planted = [
        ("area", "commute"),
        ("age", "news"),
        ("commute", "satisfaction"),
        ("area", "satisfaction"),
    ]
    assert first.filter("significant").select("x", "y").rows() == planted
    assert first["cramers_v_corrected"][:4].is_sorted(descending=True)
    assert first["pvalue"][4:].is_sorted()
    assert first["pvalue_adjusted"].to_list() == pytest.approx(
        stats.false_discovery_control(first["pvalue"])
    )


def test_each_row_describes_its_pairs_table(frame):
    for row in rows(ctgpu.screen(frame(SURVEY_COLUMNS), **ASYMPTOTIC)):
        table = pd.crosstab(*(pd.Series(SURVEY_COLUMNS[row[side]]) for side in "xy")).to_numpy()
        expected = stats.chi2_contingency(table, correction=False)
        assert (row["n"], row["dof"], row["method"]) == (table.sum(), expected.dof, "asymptotic")
        assert [
            row["statistic"],
            row["pvalue"],
            row["min_expected"],
            row["cramers_v"],
        ] == pytest.approx(
            [
                expected.statistic,
                expected.pvalue,
                expected.expected_freq.min(),
                stats.contingency.association(table),
            ]
        )


@pytest.mark.slow
def test_every_input_and_row_order_gives_one_result(tune):
    polars, pandas = pl.read_csv(SURVEY), pd.read_csv(SURVEY)
    expected = ctgpu.screen(polars)
    backwards = pandas.astype("category").apply(
        lambda c: c.cat.reorder_categories(c.cat.categories[::-1])
    )
    tune(batch_rows=7)
    for df in (
        pandas,
        backwards,
        pandas.sample(frac=1, random_state=0).set_axis([0] * 600),
        polars.cast(pl.Categorical).reverse(),
        polars.lazy(),
        polars.sort("area", "news").lazy(),
        SURVEY_COLUMNS,
        pa.table(SURVEY_COLUMNS),
        dict(zip(polars.columns, pa.table(SURVEY_COLUMNS).columns, strict=True)),
        duckdb.read_csv(str(SURVEY)),
    ):
        assert_same(ctgpu.screen(df), expected)
    assert_same(polars.lazy().ctgpu.screen(), expected)


@pytest.mark.slow
def test_five_strong_pairs_among_100_columns_are_found_cheaply():
    columns, rng = random_columns(1000, 100, 5), np.random.default_rng(1)
    for i in range(5):
        columns[f"c{i + 50}"] = np.where(
            rng.random(1000) < 0.5, columns[f"c{i}"], columns[f"c{i + 50}"]
        )
    result = ctgpu.screen(columns)
    for test in ("usp", "chi2"):
        found = result.filter(test=test)
        assert pairs_of(found[:5]) == {(f"c{i}", f"c{i + 50}") for i in range(5)}
        assert found["pvalue_adjusted"][:5].max() <= 0.002
        assert found["at_floor"][:5].all()
        assert found["n_resamples"].mean() < 4000


@pytest.mark.parametrize(
    ("adjust", "resolution", "draws"),
    [
        ("bh", None, 6143),
        ("by", None, 15_103),
        ("holm", None, 255),
        ("bonferroni", 0.002, 3071),
        ("none", None, 1023),
    ],
)
def test_adaptive_rounds_end_at_the_resolution(adjust, resolution, draws, without_bounds):
    a, b, c = np.indices((4, 4, 4)).reshape(3, -1).repeat(3, axis=1)
    result = ctgpu.screen({"a": a, "b": b, "c": c, "copy": a}, adjust=adjust, resolution=resolution)
    assert result["n_resamples"].to_list() == [draws] * 2 + [255] * 10
    assert result["pvalue"].to_list() == [1 / (draws + 1)] * 2 + [1] * 10


def test_too_few_draws_for_a_verdict_get_a_warning():
    a, b, c = np.indices((4, 4, 4)).reshape(3, -1).repeat(3, axis=1)
    with pytest.warns(UserWarning, match="at_floor yet not significant"):
        result = ctgpu.screen({"a": a, "b": b, "c": c, "copy": a}, n_resamples=99)
    assert result["pvalue_adjusted"][0] == pytest.approx(6 / 100)


def test_a_test_stops_after_the_first_round_with_50_exceedances(without_bounds):
    columns = random_columns(200, 10)
    adaptive = ctgpu.screen(columns, share_draws=False).sort("x", "y", "test")
    assert adaptive["n_resamples"].n_unique() > 2
    for draws in (255, 511):
        fixed = ctgpu.screen(columns, n_resamples=draws, method="resample", share_draws=False).sort(
            "x", "y", "test"
        )
        enough = (fixed["pvalue"] * (draws + 1)).round() - 1 >= 50
        assert (enough == (adaptive["n_resamples"] <= draws)).all()
        assert (
            (fixed["pvalue"] == adaptive["pvalue"]).filter(adaptive["n_resamples"] == draws).all()
        )


@pytest.mark.slow
def test_the_default_screen_keeps_its_level_on_skewed_columns():
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(20):
        columns = {str(i): rng.choice(5, 150, p=[0.6, 0.25, 0.1, 0.04, 0.01]) for i in range(400)}
        # Disjoint pairs are independent.
        pairs = [(str(i), str(i + 1)) for i in range(0, 400, 2)]
        pvalues.append(ctgpu.screen(columns, pairs=pairs, seed=seed).filter(test="usp")["pvalue"])
    assert_at_most_level(np.concatenate(pvalues))


def test_a_target_and_listed_pairs_are_the_only_ones_counted(frame):
    df = frame(SURVEY_COLUMNS)
    against = to_polars(df.ctgpu.screen(target=["news", "pet"], adjust="bonferroni", **ASYMPTOTIC))
    assert pairs_of(against) == {
        (x, y) for x in ("news", "pet") for y in set(SURVEY_COLUMNS) - {"news", "pet"}
    }
    assert against["pvalue_adjusted"][0] / against["pvalue"][0] == pytest.approx(10)
    assert pairs_of(df.ctgpu.screen(["age", "area"], target="pet")) == {
        ("pet", "age"),
        ("pet", "area"),
    }
    listed = df.ctgpu.screen(
        pairs=[("news", "age"), ("age", "news"), ("pet", "area")], **ASYMPTOTIC
    )
    assert [(row["x"], row["y"]) for row in rows(listed)] == [("news", "age"), ("pet", "area")]


@pytest.mark.parametrize("fixed", ["rows", "columns"])
@pytest.mark.slow
def test_x_is_the_rows_of_the_table(fixed):
    df = pd.read_csv(SURVEY)
    found = df.ctgpu.screen(pairs=[("pet", "age")], tests="nll", fixed=fixed, n_resamples=9)
    expected = ctgpu.independence_test(
        pd.crosstab(df.pet, df.age), tests="nll", fixed=fixed, n_resamples=9
    )
    assert found["statistic"][0] == expected["nll"].statistic


def test_selectors_choose_columns(frame):
    df = frame(SURVEY_COLUMNS | {"count": [1] * 600})
    assert pairs_of(df.ctgpu.screen(cs.starts_with("a"), **ASYMPTOTIC)) == {("area", "age")}
    assert len(df.ctgpu.screen(cs.string(), **ASYMPTOTIC)) == 21
    assert len(df.ctgpu.screen([cs.all()], weights="count", **ASYMPTOTIC)) == 21


@pytest.mark.parametrize("missing", ["drop", "level"])
def test_weights_give_the_result_of_the_expanded_rows(frame, missing):
    counted = pl.read_csv(SURVEY).group_by(*SURVEY_COLUMNS).len().to_dict(as_series=False)
    counted = {
        name: [*values, 0 if name == "len" else "nobody"] for name, values in counted.items()
    }
    found = frame(counted).ctgpu.screen(weights="len", missing=missing)
    assert_same(found, ctgpu.screen(SURVEY_COLUMNS, missing=missing))
    described = frame(counted).ctgpu.inspect_columns(weights="len", missing=missing)
    assert_same(described[:7], ctgpu.inspect_columns(SURVEY_COLUMNS, missing=missing))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.0, 0.5], "got 0.5.*survey weights"),
        ([1, -1], "got -1"),
        ([1, None], "missing value"),
        (["1", "2"], "whole-number"),
    ],
)
def test_bad_weights_are_refused(frame, weights, message):
    with pytest.raises(ValueError, match=f"weights column 'w'.*{message}"):
        ctgpu.screen(frame({"a": ["x", "y"], "b": ["u", "v"], "w": weights}), weights="w")


@given(st.integers(0, 1000), st.integers(1, 200), st.booleans())
def test_cross_tabulation_counts_every_pair(seed, n, weighted):
    rng = np.random.default_rng(seed)
    levels = rng.choice([1, 2, 5, 16, 17, 130], 30)
    codes = [rng.integers(-1, size, n).astype(np.int16) for size in levels]
    pairs, weights = rng.integers(0, 30, (25, 2)), rng.integers(1, 10**9, n) if weighted else None
    tables = count(Codes(np.array(codes), weights), levels, pairs)
    for index, (x, y) in enumerate(pairs):
        expected = np.zeros((levels[x] + 1, levels[y] + 1), int)
        np.add.at(expected, (codes[x], codes[y]), weights if weighted else 1)
        assert np.array_equal(tables[index], expected[:-1, :-1])


def test_the_cross_tabulation_kernel_agrees_with_the_host(monkeypatch, tune):
    columns = random_columns(70_001, 30, 5)
    expected = ctgpu.screen(columns, **ASYMPTOTIC)
    tune(word_pairs_worth_compiling=0)
    monkeypatch.delattr(bits, "shared_bits_of_pairs")
    assert_same(ctgpu.screen(columns, **ASYMPTOTIC), expected)


def test_one_pair_is_the_test_of_its_crosstab(frame):
    df = pd.read_csv(SURVEY)
    found = frame(SURVEY_COLUMNS).ctgpu.test("news", "pet")
    assert repr(found) == repr(ctgpu.independence_test(pd.crosstab(df.news, df.pet)))
    assert frame(SURVEY_COLUMNS).ctgpu.test("news", "pet", missing="level")["usp"].n == 600


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["age", "aera"]}, "unknown column 'aera' in columns. Did you mean 'area'"),
        ({"target": "zzz"}, "The columns are 'area'"),
        ({"columns": "age"}, "at least two usable columns, and found 1"),
        ({"columns": "age", "target": "age"}, "besides the target"),
        ({"pairs": ("age", "pet")}, "list of pairs"),
        ({"pairs": [("age", "age")]}, "with itself"),
        ({"pairs": [("age", "pet")], "target": "age"}, "leave out"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"missing": "keep"}, '"drop", "level"'),
        ({"method": "exact"}, "the table of '.*' and '.*' is too large"),
    ],
)
def test_bad_options_are_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        frame(SURVEY_COLUMNS).ctgpu.screen(**options)


@pytest.mark.parametrize(
    ("df", "message"),
    [([1, 2], r"got list\. .* pandas\.DataFrame"), (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)")],
)
def test_what_is_no_frame_is_refused(df, message):
    with pytest.raises(TypeError, match=message):
        ctgpu.screen(df)


@pytest.mark.parametrize(
    ("place", "quiet_seconds", "progress", "shown"),
    [
        ("terminal", 0, None, True),
        ("notebook", 0, None, True),
        ("terminal", 600, None, False),
        ("pipe", 0, None, False),
        ("pipe", 600, True, True),
        ("terminal", 0, False, False),
    ],
)
def test_only_long_interactive_runs_show_progress(
    place, quiet_seconds, progress, shown, capsys, monkeypatch, tune
):
    tune(quiet_seconds=quiet_seconds)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    ctgpu.screen(SURVEY_COLUMNS, progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert "resampling" in err if shown else err == ""


def test_exclude_leaves_columns_out_without_a_word(frame):
    df = frame(random_columns(50, 3) | {"id": list(map(str, range(50))), "note": ["x"] * 50})
    assert set(ctgpu.screen(df, exclude=[pl.selectors.string(), "c1"])["y"]) == {"c2"}
    assert list(ctgpu.inspect_columns(df, exclude="id")["reason"])[3] == "excluded"
    with pytest.raises(ValueError, match="is in exclude too"):
        ctgpu.screen(df, target="c0", exclude="c0")


def test_a_result_gives_its_table_and_says_where_its_pvalues_are(frame):
    result = frame({"a": list("xxyy"), "b": list("uuuv")}).ctgpu.test("a", "b")
    assert result.table.to_dict("index") == {"x": {"u": 2, "v": 0}, "y": {"u": 1, "v": 1}}
    with pytest.raises(AttributeError, match=r'use result\["usp"\].pvalue'):
        _ = result.pvalue
    odds = ctgpu.effect_sizes([[[6, 2], [1, 4]], [[1, 2, 3], [3, 2, 1]]])["odds_ratio"]
    np.testing.assert_equal(odds, [12, np.nan])
