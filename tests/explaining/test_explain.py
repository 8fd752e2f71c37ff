"""Chains, forks, colliders and copies, all simulated."""

import re
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from scipy import stats
from sklearn.metrics import adjusted_mutual_info_score
from support import FALSE_ALARM, SURVEY, assert_same, piped, random_columns, rows

import ctgpu
from ctgpu._support.text import percentage, shorten, shorten_apart

N = 3000
COLUMNS = "x y n link strength controls strength_left pvalue_adjusted pvalue_controlled summary"
COLUMNS += " share_explained firm rank_correlation controlled_at_floor x_theme y_theme"
# So small that an explained pair seldom passes for a direct one.
ALPHA = 1e-3


def network():
    rng = np.random.default_rng(0)

    def child(*parents):
        inherited = np.choose(rng.integers(0, len(parents), N), parents)
        return np.where(rng.random(N) < 0.7, inherited, rng.integers(0, 3, N))

    def root():
        return rng.integers(0, 3, N)

    c = {"a": root(), "hub": root(), "p": root(), "q": root(), "top": root()}
    c |= {"b": child(c["a"]), "left": child(c["hub"]), "right": child(c["hub"])}
    c |= {"c": child(c["b"]), "sum": child(c["p"], c["q"])}
    c |= {"u": child(c["top"]), "v": child(c["top"])}
    return c | {"bottom": child(c["u"], c["v"])}


NETWORK = network()
DIRECT = "a b, b c, hub left, hub right, p sum, q sum, top u, top v, bottom u, bottom v"


def by_pair(result):
    return {" ".join(sorted([row["x"], row["y"]])): row for row in rows(as_lists(result))}


def as_lists(result):
    if isinstance(result, pl.DataFrame):
        return result
    return pl.DataFrame({name: column.tolist() for name, column in result.items()}).fill_nan(None)


def test_chains_forks_colliders_and_a_diamond(frame):
    result = frame(NETWORK).ctgpu.explain(alpha=ALPHA)
    found = by_pair(result)
    assert list(result.columns) == COLUMNS.split()
    assert {pair for pair in found if found[pair]["link"] == "direct"} == set(DIRECT.split(", "))
    explained = {pair: row["controls"] for pair, row in found.items() if row["link"] != "direct"}
    assert explained == {
        "a c": ["b"],
        "left right": ["hub"],
        "u v": ["top"],
        "bottom top": ["u", "v"],
    }
    for row in found.values():
        assert row["pvalue_adjusted"] <= ALPHA
        assert (row["link"] == "explained") == ((row["pvalue_controlled"] or 0) > ALPHA / 3)
        assert row["firm"] and (row["link"] == "direct" or row["share_explained"] > 0.8)
    left = [
        row["strength_left"]
        for row in found.values()
        if pd.isna(row["x_theme"]) or str(row["x_theme"]) != str(row["y_theme"])
    ]
    assert left[:6] == sorted(left[:6], reverse=True) and max(result["strength_left"][10:]) < 0.01
    assert found["a b"]["strength"] == pytest.approx(
        adjusted_mutual_info_score(NETWORK["a"], NETWORK["b"]), abs=1e-4
    )


def test_fewer_controls_explain_less():
    assert (
        by_pair(ctgpu.explain(NETWORK, controls=1, alpha=ALPHA))["bottom top"]["link"] == "direct"
    )
    ranked = ctgpu.explain(NETWORK, controls=0)
    assert set(ranked["link"]) == {"direct"}
    # Links within themes come last.
    within = ranked.filter(pl.col("x_theme") == pl.col("y_theme"))
    assert within.equals(ranked.tail(len(within)))
    for part in (ranked.head(len(ranked) - len(within)), within):
        assert part["strength"].is_sorted(descending=True)
    assert ranked["controls"].list.len().max() == 0


def either_way_round(row):
    ends = {(row[end], row[f"{end}_theme"]) for end in "xy"}
    return row | dict.fromkeys(["x", "y", "x_theme", "y_theme"], ends)


def test_no_order_of_rows_or_columns_and_no_batching_matters(tune):
    df = (
        pl.DataFrame(NETWORK)
        .head(600)
        .with_columns(pl.when(pl.col("p") + pl.col("a") > 0).then("b"))
    )
    expected = by_pair(ctgpu.explain(df))
    tune(links_at_once=1)
    found = by_pair(ctgpu.explain(df.reverse().select(df.columns[::-1])))
    assert list(found) == list(expected)
    for pair, row in found.items():
        assert either_way_round(row) == either_way_round(expected[pair])


def test_commute_explains_area_and_satisfaction(cli):
    found = by_pair(piped(cli("explain", SURVEY)))
    assert (found["area satisfaction"]["link"], found["area satisfaction"]["controls"]) == (
        "explained",
        "commute",
    )
    assert cli("explain", SURVEY, "-o", "out.parquet", "--plot", "map.png").exit_code == 0
    assert_same(pl.read_parquet("out.parquet"), pl.read_csv(SURVEY).ctgpu.explain())


def test_a_control_explains_by_the_rows_that_have_it():
    skipped = NETWORK["b"] == 0
    columns = {"a": NETWORK["a"], "c": NETWORK["c"], "b": np.where(skipped, np.nan, NETWORK["b"])}
    row = by_pair(ctgpu.explain(columns, alpha=ALPHA))["a c"]
    assert (row["link"], row["controls"], row["n"]) == ("explained", ["b"], N)


def test_a_finding_is_given_once_for_the_original():
    a, b = NETWORK["a"], NETWORK["b"]
    columns = {"a_reversed": 2 - a, "a": a, "b": b, "b_is_0": b == 0, "b_is_1": b == 1}
    found = {pair: row["link"] for pair, row in by_pair(ctgpu.explain(columns)).items()}
    assert next(iter(found.items())) == ("a b", "direct")
    assert found == {"a b": "direct"} | dict.fromkeys(
        ["a a_reversed", "b b_is_0", "b b_is_1"], "copy"
    )


def test_a_target_ranks_its_features_and_loses_none():
    columns = {name: NETWORK[name] for name in "abc"} | {
        "b again": NETWORK["b"],
        "leak": NETWORK["c"],
    }
    columns["rarely known"] = np.where(np.arange(N) < 200, NETWORK["c"] == 0, np.nan)
    result = ctgpu.explain(columns, target="c", alpha=ALPHA)
    found = {row["y"]: (row["link"], row["controls"]) for row in rows(result)}
    assert list(result["y"][:2]) == ["leak", "b"] and set(result["x"]) == {"c"}
    assert found["leak"][0] == "copy" and "possible leak" in result["summary"][0]
    assert found["a"] == found["b again"] == ("explained", ["b"])
    assert result.filter(y="rarely known")["strength"].item() < 200 / N


def test_weights_and_given_columns():
    df = pl.DataFrame(NETWORK).select("a", "b", "c", "hub")
    counted = df.group_by(pl.all()).len()
    assert_same(ctgpu.explain(counted, weights="len"), ctgpu.explain(df))
    found = by_pair(ctgpu.explain(df, given="hub", alpha=ALPHA))
    assert found["a c"]["controls"] == ["b"] and found["a b"]["summary"].startswith(
        "within the levels of hub"
    )


def test_a_link_of_rare_levels_counts_though_only_chi2_sees_it():
    columns = random_columns(N, 2)
    for values in columns.values():
        values[:6] = 4
    (row,) = rows(ctgpu.explain(columns))
    assert row["summary"].startswith("too few rows for percentages: 6 with c0 “4” and c1 “4”")


@pytest.mark.slow
def test_two_tests_together_keep_the_level():
    studies = 400
    frames = (random_columns(80, 3, seed=seed) for seed in range(studies))
    alarms = sum(len(ctgpu.explain(one, alpha=0.3, controls=0)) > 0 for one in frames)
    assert 0 < alarms <= stats.binom.isf(FALSE_ALARM, studies, 0.3)


def test_nothing_significant_gives_an_empty_frame(frame):
    result = ctgpu.explain(frame({"a": [0, 0, 1, 1] * 9, "b": [0, 1] * 18}))
    assert len(result) == 0 and list(result.columns) == COLUMNS.split()
    with pytest.raises(ValueError, match="controls must be"):
        ctgpu.explain(NETWORK, controls=-1)


def test_a_huge_search_is_forecast(capsys, tune):
    tune(links_at_once=1, forecast_seconds=(0, 0))
    ctgpu.explain(NETWORK, ["a", "b", "c"])
    assert re.search("will take roughly.*smaller controls=", capsys.readouterr().err)


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(SURVEY, tmp_path)
    first, second = (pl.read_csv(SURVEY).ctgpu.explain(checkpoint=tmp_path / "saved") for _ in "12")
    assert_same(first, second)


def test_only_none_and_all_are_0_and_100_percent():
    assert list(map(percentage, [0, 0.0004, 0.5, 0.996, 1])) == [
        "0%",
        "0.04%",
        "50%",
        "99.6%",
        "100%",
    ]


def test_a_terminal_ranks_by_strength_and_folds_copies(terminal):
    df = pl.DataFrame(NETWORK).select("a", "b", "c", "p", a_reversed=2 - pl.col("a"))
    df.write_csv("data.csv")
    lines = terminal("screen", "data.csv").stdout.splitlines()
    assert {tuple(line.split()[:2]) for line in lines[1:3]} == {("a", "b"), ("b", "c")}
    assert lines[3].split()[:2] == ["a", "c"]
    assert "Copies: a_reversed of a; 2 pair(s) repeat through them" in lines
    assert "explained by b" in terminal("explain", "data.csv", "--alpha", ALPHA).stdout


def test_people_see_questions_and_files_keep_names(terminal):
    df = pd.DataFrame({"V1": NETWORK["a"], "V2": NETWORK["b"]}, dtype=float)
    pyreadstat.write_sav(df, "data.sav", column_labels={"V1": "Trusts the council"})
    for words in (["screen"], ["explain"], ["columns"], ["test", "V1", "V2"]):
        shown = terminal(words[0], "data.sav", *words[1:]).stdout
        assert "V1 (Trusts the council)" in shown and not re.search(r"“\d\.0|^\d\.0", shown, re.M)
    terminal("explain", "data.sav", "-o", "out.csv")
    assert pl.read_csv("out.csv")["x"][0] == "V1"


@pytest.mark.parametrize("width", [14, 25, 40])
def test_short_names_keep_what_differs_and_whole_numbers(width):
    asked = "How useful would each be for planning your week? [{}] Please rate it from one to five"
    options = ["Calendar", "Board", "Chat"]
    short = shorten_apart([*map(asked.format, options), "age"], width)
    assert all(option in own for option, own in zip(options, short, strict=False))
    assert max(map(len, short)) <= width
    assert shorten("1234567 to 7654321.5", width) == "1234567 to 7654321.5"
    cut = shorten("earns 1234567.89 to 7654321.01 in a year or so", width)
    assert set(re.findall(r"[\d.]+", cut)) <= {"1234567.89", "7654321.01"}


def test_the_heatmap_takes_findings():
    ax = ctgpu.plot_screen(ctgpu.explain(NETWORK | {"a2": NETWORK["a"]}, alpha=ALPHA))
    marks = {dots.get_label(): len(dots.get_offsets()) for dots in ax.collections}
    assert (marks["disputed"], marks["copy"]) == (8, 2) and "explained" in ax.get_title()


def test_a_summary_quotes_names_that_are_questions():
    reclines, rude = ["never"] * 50 + ["always"] * 50, ["yes"] * 40 + ["no"] * 55 + ["yes"] * 5
    found = ctgpu.explain({"Is it rude?": rude, "Do you recline?": reclines}, target="Is it rude?")
    assert found["summary"][0] == (
        "80% of those who answer “never” to “Do you recline?” answer “yes” to “Is it rude?”, "
        "against 10% for “always”"
    )


def test_names_need_not_be_text():
    survey = pd.read_csv(SURVEY)
    names = {"area": 0, "commute": ("by", 1)}
    found = ctgpu.report(survey.rename(columns=names)).findings
    assert (found["x"][0], found["y"][0], found["controls"][3]) == (0, ("by", 1), [("by", 1)])


def test_a_summary_points_out_simpsons_paradox():
    # The new drug does better in both wards, and worse overall.
    cells = {"ward": list("AAAABBBB"), "drug": ["new", "new", "old", "old"] * 2}
    cells |= {"cured": ["yes", "no"] * 4, "k": [810, 60, 2340, 360, 1920, 710, 550, 250]}
    found = by_pair(ctgpu.explain(cells, target="cured", weights="k"))
    assert found["cured drug"]["summary"].endswith(
        "“new”, but the reverse within every level of “ward”"
    )
    assert "but" not in found["cured ward"]["summary"]


def test_a_tiny_stratum_does_not_take_over_a_summary():
    found = pd.read_csv(SURVEY).ctgpu.explain(given="age", target="satisfaction", missing="level")
    assert "% of those" in found["summary"][0]


def test_a_follow_up_question_explains_nothing_by_its_gaps():
    rng = np.random.default_rng(0)
    age = rng.integers(0, 3, N)
    smokes = rng.random(N) < 0.5 - 0.15 * age
    amount = np.where(smokes, age + rng.integers(0, 2, N), np.nan)
    found = by_pair(ctgpu.explain({"age": age, "smokes": smokes, "amount": amount}))
    assert found["age smokes"]["link"] == found["age amount"]["link"] == "direct"
