"""Weighted and clustered samples, against R, the definitions and their level."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from samples import EVEN, SAMPLES, guarded_pvalues, simulated_sample
from scipy import stats
from support import FALSE_ALARM, assert_same, piped, rows

import ctgpu
from ctgpu import Survey
from ctgpu.integrations._screening import survey_screen
from ctgpu.integrations._sources import frames

# svychisq(~x0 + y0, svydesign(..., nest=TRUE)) in R's survey 4.1, on these simulated samples.
FROM_R = {
    "stratified clusters": 0.1939170891,
    "clusters alone": 0.1482470969,
    "strata": 0.5682397173,
    "weights alone": 0.8058567002,
    "empty cell": 0.01311371894,
    "households": 0.07145475999,
    "large, households": 0.8138563384,
    "large, few clusters": 0.03244622327,
    "large, weights alone": 0.04037657853,
}
DESIGN = Survey("w", "psu", "region")
FLAGS = ("--survey-weights", "w", "--clusters", "psu", "--survey-strata", "region")
SAMPLE = simulated_sample(40, 25, 4, EVEN, copies=2)
SAMPLE["like"] = np.where(np.arange(1000) % 3, SAMPLE["x0"], SAMPLE["x1"])


@pytest.mark.parametrize("name", SAMPLES)
def test_pvalues_are_those_of_r_and_of_the_definition(name):
    df, *design = SAMPLES[name]
    result = df.ctgpu.test("x0", "y0", survey=Survey(*design))
    assert result["chi2"].pvalue_asymptotic == pytest.approx(FROM_R[name], rel=1e-7)
    for test, pvalue in guarded_pvalues(df, "x0", "y0", Survey(*design)).items():
        assert result[test].pvalue == pytest.approx(pvalue, rel=1e-7)
        assert (result[test].method, result[test].n) == ("asymptotic", len(df.dropna()))


@pytest.mark.parametrize(
    ("clusters", "size", "strata", "margins"),
    [
        (30, 100, 15, EVEN),
        (100, 8, 1, EVEN),
        (600, 1, 1, EVEN),
        (600, 1, 1, ([0.8, 0.18, 0.02], [0.6, 0.3, 0.08, 0.02])),
        (600, 1, 1, ([0.97, 0.03], [0.95, 0.05])),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too rare")
@pytest.mark.slow
def test_the_level_holds(clusters, size, strata, margins):
    pairs = [(f"x{i}", f"y{i}") for i in range(1000)]
    survey = Survey("w", "psu" if size > 1 else None, "region")
    samples = (simulated_sample(clusters, size, strata, margins, seed, 1000) for seed in range(4))
    result = pd.concat(df.ctgpu.screen(pairs=pairs, survey=survey) for df in samples)
    for _, pvalues in result.groupby("test")["pvalue"]:
        for level in (0.005, 0.05):
            assert (pvalues <= level).sum() <= stats.binom.isf(FALSE_ALARM, len(pvalues), level)


def test_effects_tables_and_percentages_are_weighted():
    result = SAMPLE.ctgpu.test("x0", "like", survey=DESIGN)
    table = pd.crosstab(SAMPLE["x0"], SAMPLE["like"], SAMPLE["w"], aggfunc="sum", normalize=True)
    np.testing.assert_allclose(result.table, 1000 * table)
    chi2 = stats.chi2_contingency(1000 * table).statistic
    assert result["chi2"].statistic == pytest.approx(chi2)
    assert result["usp"].cramers_v == pytest.approx((chi2 / 2000) ** 0.5)
    assert f"{table.iloc[0, 0] / table.iloc[0].sum():.0%}" in repr(result)
    assert "approximate" in repr(result) and "approximate" in result.plot()[1].texts[0].get_text()


def test_equal_weights_give_the_plain_statistics():
    plain = SAMPLE.ctgpu.test("x0", "like", n_resamples=9)
    weighted = SAMPLE.ctgpu.test("x0", "like", survey=Survey(None, "psu", "region"))
    for name in ("statistic", "cramers_v_corrected", "min_expected", "dof"):
        for test in plain:
            assert getattr(weighted[test], name) == pytest.approx(getattr(plain[test], name))


def test_no_scale_order_library_or_weight_of_zero_changes_the_result(frame):
    expected = ctgpu.screen(SAMPLE, survey=DESIGN, keep="significant")
    assert {"w", "psu", "region"}.isdisjoint({*expected["x"], *expected["y"]}) and len(expected)
    nobody = SAMPLE[:50].assign(w=0, psu=99, x0=7)
    mixed = pd.concat([SAMPLE.assign(w=4 * SAMPLE["w"]), nobody]).sample(frac=1, random_state=0)
    assert_same(
        ctgpu.screen(frame(mixed.to_dict("list")), survey=DESIGN, keep="significant"), expected
    )
    scaled = ctgpu.screen(
        SAMPLE.assign(w=1234.567 * SAMPLE["w"]), survey=DESIGN, keep="significant"
    )
    pd.testing.assert_frame_equal(scaled, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("survey", [DESIGN, Survey("w", strata="region")])
def test_rows_that_are_not_held_give_the_same(survey, monkeypatch):
    df = pl.from_pandas(pd.concat([SAMPLE] * 4))
    names = ["x0", "y0", "like"]
    expected = [run(df, names, survey=survey, **own) for run, own in BOTH]
    monkeypatch.setattr(survey_screen, "_ALWAYS_HELD_BYTES", 0)
    monkeypatch.setattr(survey_screen.Sample, "in_memory", None)
    monkeypatch.setattr(frames, "batch_rows", lambda _: 700)
    for (run, own), held in zip(BOTH, expected, strict=True):
        assert run(df.lazy(), names, survey=survey, **own).equals(held)


BOTH = [(ctgpu.screen, {}), (ctgpu.explain, {"controls": 0})]


@pytest.mark.parametrize("name", ["s.csv", "commas.csv", "s.parquet", "s.jsonl", "s.sav", "s.xlsx"])
def test_every_format_gives_the_result_of_the_frame(name, cli):
    {
        "s.csv": lambda: SAMPLE.to_csv(name, index=False),
        "commas.csv": lambda: SAMPLE.to_csv(name, index=False, sep=";", decimal=","),
        "s.parquet": lambda: SAMPLE.to_parquet(name),
        "s.jsonl": lambda: pl.from_pandas(SAMPLE).write_ndjson(name),
        "s.sav": lambda: pyreadstat.write_sav(SAMPLE, name),
        "s.xlsx": lambda: SAMPLE.to_excel(name, index=False),
    }[name]()
    done = cli("screen", name, *FLAGS)
    assert "approximate" in done.stderr
    np.testing.assert_allclose(piped(done)["pvalue"], SAMPLE.ctgpu.screen(survey=DESIGN)["pvalue"])


def test_the_other_commands(cli):
    SAMPLE.to_csv("s.csv", index=False)
    assert "approximate" in cli("test", "s.csv", "x0", "like", *FLAGS).stdout
    assert (
        "--n-resamples does not go"
        in cli("test", "s.csv", "x0", "y0", *FLAGS, "--n-resamples", 9999).stderr
    )
    assert "does not control" in cli("explain", "s.csv", *FLAGS, "-o", "out.parquet").stderr
    record = json.loads(pl.read_parquet_metadata("out.parquet")["ctgpu"])
    assert record["settings"]["survey"] == vars(DESIGN)
    cli("report", "s.csv", *FLAGS, "-o", "page.html")
    page = Path("page.html").read_text("utf-8")
    assert "p-values are approximate" in page and "by permutation" not in page
    assert "--survey-weights w" in cli("screen", "s.csv", "--weights", "w").stderr


def test_targets_bins_and_splits_match_columns_made_by_hand():
    tools = SAMPLE["y1"].map({0: "a", 1: "b", 2: "a;b", 3: None})
    df = SAMPLE[["x0", "w", "psu", "region"]].assign(pay=np.arange(1000) % 200 / 2, tools=tools)
    options = {"target": "x0", "bins": {"pay": [30]}, "split": {"tools": ";"}, "survey": DESIGN}
    by_hand = df.assign(
        pay=df["pay"] >= 30, **{f"tools: {one}": tools.str.count(one) for one in "ab"}
    )
    result = rows(ctgpu.screen(df, **options))
    assert len(result) == 6
    for row in result:
        expected = guarded_pvalues(by_hand, "x0", row["y"], DESIGN)[row["test"]]
        assert row["pvalue"] == pytest.approx(expected)


@pytest.mark.parametrize("target", [None, "like"])
def test_explain_ranks_by_weight_marks_copies_and_does_not_control(target):
    df = SAMPLE.assign(x0_reversed=2 - SAMPLE["x0"])
    with pytest.warns(UserWarning, match="does not control"):
        found = ctgpu.explain(df, target=target, survey=DESIGN)
    assert {found["x"][0], found["y"][0]} == {"x0", "like"} and found[
        "pvalue_controlled"
    ].isna().all()
    (repeat,) = found[found["y"] == "x0_reversed"]["link"]
    assert repeat == ("explained" if target else "copy")
    # Rows in which the two agree get more weight, which must show.
    heavier = df.assign(w=df["w"] * np.where(df["x0"] == df["like"], 3, 1))
    stronger = ctgpu.explain(heavier, target=target, survey=DESIGN, controls=0)
    assert stronger["strength"][0] > 1.3 * found["strength"][0]
    assert stronger["summary"][0] != found["summary"][0]


def test_few_clusters_and_rare_levels_get_a_warning():
    with pytest.warns(UserWarning, match="too few clusters"):
        simulated_sample(8, 200, 2, EVEN).ctgpu.screen(survey=DESIGN)
    with pytest.warns(UserWarning, match="a level of 'seldom' is too rare"):
        result = SAMPLE.assign(seldom=np.arange(1000) % 250 == 0).ctgpu.test(
            "x0", "seldom", survey=DESIGN
        )
    assert "too rare" in result["usp"].note


def test_an_untestable_pair_spoils_nothing():
    early = np.arange(1000) < 500
    df = SAMPLE.assign(a=SAMPLE["x0"].where(early), b=SAMPLE["y0"].where(~early), c=1, d=np.nan)
    result = ctgpu.screen(
        df, pairs=[("a", other) for other in ("b", "c", "d", "y1")], survey=DESIGN
    )
    assert result["pvalue"].notna().tolist() == [True] * 2 + [False] * 6
    assert result["note"].notna().tolist() == [False] * 2 + [True] * 6


@pytest.mark.parametrize(
    "options",
    [
        {"given": "y1"},
        {"weights": "y1"},
        {"tests": "g"},
        {"fixed": "rows"},
        {"method": "exact"},
        {"method": "resample"},
        {"n_resamples": 9999},
        {"resolution": 1e-6},
    ],
    ids=str,
)
def test_what_does_not_go_with_a_survey_is_refused(options):
    for run in (SAMPLE.ctgpu.screen, lambda **own: SAMPLE.ctgpu.test("x0", "y0", **own)):
        with pytest.raises(ValueError, match=f"{next(iter(options))}= does not go with a survey"):
            run(survey=DESIGN, **options)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1, "not negative, got -1; correct it"),
        ("w", np.inf, "must be finite"),
        ("w", np.nan, "missing value; fill it"),
        ("psu", np.nan, "clusters in 'psu' have a missing value"),
        ("region", 9, "stratum '9' of 'region' has a single cluster.*merge"),
    ],
)
def test_a_bad_design_is_refused(column, value, message):
    df = SAMPLE.assign(**{column: SAMPLE[column].where(SAMPLE.index > 0, value)})
    with pytest.raises(ValueError, match=message):
        ctgpu.screen(df, survey=DESIGN)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="unknown column 'wt' in the survey's weights"):
        ctgpu.screen(SAMPLE, survey=Survey("wt"))
    with pytest.raises(TypeError, match="ctgpu.Survey"):
        ctgpu.screen(SAMPLE, survey="w")
    with pytest.raises(TypeError, match="must name one column"):
        Survey(clusters=["psu", "household"])
    with pytest.raises(ValueError, match=r'use survey=ctgpu.Survey\(weights="w"\)'):
        ctgpu.screen(SAMPLE, weights="w")


def test_weights_may_be_text_in_one_file_and_numbers_in_another(cli):
    SAMPLE[:400].to_csv("one.csv", index=False)
    SAMPLE[400:].astype({name: str for name in SAMPLE if name != "w"}).to_parquet("two.parquet")
    expected = SAMPLE.astype({"w": "category"}).ctgpu.screen(survey=DESIGN)["pvalue"]
    found = piped(cli("screen", "one.csv", "two.parquet", *FLAGS))["pvalue"]
    np.testing.assert_allclose(found, expected)
