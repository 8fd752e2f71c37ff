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
from ctgpu._datasets import survey_sample
from ctgpu._surveys.spectrum import far_tail

# Some tests leave the clusters out on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.psu. looks like")
# svychisq(~x0 + y0, svydesign(..., nest=TRUE)) in R's survey 4.1, on these simulated samples.
# Where there are gaps, the design is the subset() of the rows that have both values.
FROM_R = {
    "stratified clusters": 0.1949155503,
    "a domain": 0.5395110654,
    "clusters alone": 0.1482470969,
    "strata": 0.5682563373,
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
@pytest.mark.filterwarnings("ignore:.*(too few clusters|too rare)")
def test_pvalues_are_those_of_r_and_of_the_definition(name):
    df, *design = SAMPLES[name]
    result = df.ctgpu.test("x0", "y0", survey=Survey(*design), tests=["usp", "chi2", "trend"])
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
    assert f"{table.iloc[0, 0] / table.iloc[0].sum():.1%}" in repr(result)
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
def test_rows_that_are_not_held_give_the_same(survey, monkeypatch, tune):
    df = pl.from_pandas(pd.concat([SAMPLE] * 4))
    names = ["x0", "y0", "like"]
    expected = [run(df, names, survey=survey, **own) for run, own in BOTH]
    tune(held_bytes=0)
    monkeypatch.setattr(survey_sample.SurveySample, "codes", None)
    tune(batch_rows=700)
    for (run, own), held in zip(BOTH, expected, strict=True):
        assert run(df.lazy(), names, survey=survey, **own).equals(held)


BOTH = [(ctgpu.screen, {}), (ctgpu.explain, {"controls": 0})]


@pytest.mark.slow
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
    assert "approximate" in cli("explain", "s.csv", *FLAGS, "-o", "out.parquet").stderr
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
def test_explain_ranks_by_weight_and_marks_copies(target):
    df = SAMPLE.assign(x0_reversed=2 - SAMPLE["x0"])
    found = ctgpu.explain(df, target=target, survey=DESIGN)
    assert {found["x"][0], found["y"][0]} == {"x0", "like"}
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


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_a_pair_in_a_few_strata_has_their_degrees_of_freedom_and_a_warning_of_its_own():
    df = SAMPLE.assign(asked=SAMPLE["y0"].where(SAMPLE["psu"] < 2))
    df["lonely"] = df["y0"].where(df["psu"] == 0)
    with pytest.warns(UserWarning, match=r"2 pair\(s\), such as 'x0' and 'lonely'.* 0 degree"):
        result = ctgpu.screen(df, ["y1", "asked", "lonely"], target="x0", survey=DESIGN)
    notes, pvalues = (result.groupby("y")[name].first() for name in ("note", "pvalue"))
    assert pd.isna(notes["y1"]) and "too few clusters" in notes["asked"]
    assert np.isnan(pvalues["lonely"]) and "more than one cluster" in notes["lonely"]


def test_rare_traits_of_whole_clusters_that_never_meet_are_no_link():
    patient = np.arange(2000) // 10
    df = pd.DataFrame({"patient": patient, "a": patient < 20, "b": patient >= 180})
    result = df.ctgpu.test("a", "b", survey=Survey(clusters="patient"))
    # The 200 patients are the observations, and Pearson's test of them gives 0.116.
    by_patient = stats.chi2_contingency([[160, 20], [20, 0]], correction=False).pvalue
    assert result["usp"].pvalue == pytest.approx(by_patient, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_a_cluster_with_most_of_the_rows_does_not_hide_its_variance():
    rng = np.random.default_rng(0)
    cluster = np.append(np.zeros(4000, int), np.arange(400) // 10 + 1)
    traits = np.append(0, rng.integers(1, 3, 40)), np.append(0, rng.integers(1, 3, 40))
    df = pd.DataFrame({"psu": cluster, "a": traits[0][cluster], "b": traits[1][cluster]})
    assert df.ctgpu.test("a", "b", survey=Survey(clusters="psu"))["usp"].pvalue > 0.05


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_rare_levels_that_miss_the_heavy_rows_by_chance_are_no_link():
    # Two thirds of all samples have no rare level among 12 rows, and the others are independent.
    counts = {(0, 0, 1000): 12, (0, 0, 1): 9409, (0, 1, 1): 291, (1, 0, 1): 291, (1, 1, 1): 12}
    df = pd.DataFrame(np.repeat(list(counts), list(counts.values()), 0), columns=["a", "b", "w"])
    result = df.ctgpu.test("a", "b", survey=Survey("w"))["chi2"]
    assert result.pvalue_asymptotic < 0.05 < result.pvalue


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_levels_that_miss_rows_with_most_of_the_weight_are_no_link():
    # In one sample of eight, 12 rows have neither of two levels of 8%.
    counts = {(0, 0, 3000): 12, (0, 0, 1): 8464, (0, 1, 1): 736, (1, 0, 1): 736, (1, 1, 1): 80}
    df = pd.DataFrame(np.repeat(list(counts), list(counts.values()), 0), columns=["a", "b", "w"])
    assert df.ctgpu.test("a", "b", survey=Survey("w"))["chi2"].pvalue > 0.05


def test_a_cell_that_was_sampled_at_a_lower_rate_holds_the_level():
    # Two independent traits of 10%. People with both are sampled a fifth as often.
    rates = np.array([1, 1, 1, 0.2])
    chances = rates * [81, 9, 9, 1] / (rates @ [81, 9, 9, 1])
    level = 0
    for both in range(1, 4):
        rest = np.round((3000 - both) * chances[:3] / chances[:3].sum()).astype(int)
        cell = np.arange(4).repeat([*rest, both])
        df = pd.DataFrame({"a": cell // 2, "b": cell % 2, "w": 1 / rates[cell]})
        is_rejected = df.ctgpu.test("a", "b", survey=Survey("w"))["usp"].pvalue <= 0.005
        level += is_rejected * stats.binom.pmf(both, 3000, chances[3])
    assert level <= 0.005


def test_heavy_rows_outside_a_subgroup_leave_its_pvalue_alone():
    cell = np.repeat(range(4), [600, 400, 400, 600])
    inside = pd.DataFrame({"a": cell // 2, "b": cell % 2, "w": 1.0})
    samples = (pd.concat([inside, pd.DataFrame({"b": 0, "w": [w] * 100_000})]) for w in (1, 1e4))
    light, heavy = (df.ctgpu.test("a", "b", survey=Survey("w"))["chi2"] for df in samples)
    assert np.log(heavy.pvalue) == pytest.approx(np.log(light.pvalue), rel=0.01)


def test_a_trait_of_three_large_clusters_is_too_rare():
    cluster = np.arange(15_000) // 50
    df = pd.DataFrame({"psu": cluster, "a": cluster < 3, "b": cluster < 3})
    with pytest.warns(UserWarning, match="too rare"):
        assert "too rare" in df.ctgpu.test("a", "b", survey=Survey(clusters="psu"))["usp"].note


@pytest.mark.parametrize("heavy_rows", [1, 4])
def test_a_few_huge_weights_are_named_and_give_no_pvalue(heavy_rows, frame):
    weights = np.where((SAMPLE.index >= 6) & (SAMPLE.index < 6 + heavy_rows), 9999, 1)
    df = frame(SAMPLE[["x0", "y0", "x1"]].assign(w=weights).to_dict("list"))
    with pytest.warns(UserWarning) as said:
        result = rows(ctgpu.screen(df, survey=Survey("w")))
    assert "weight 9999 in row 7 of 'w'" in str(said[0].message)
    assert "3 pair(s)" in str(said[1].message) and len(said) == 2
    assert all(row["pvalue"] is row["pvalue_asymptotic"] is None for row in result)
    assert all("most of the pair's weight" in row["note"] for row in result)


@pytest.mark.parametrize("part", ["psu", "region"])
def test_labels_that_spell_the_same_are_one_group_with_a_warning(part):
    mixed = [str(label) if row % 2 else label for row, label in enumerate(SAMPLE[part])]
    with pytest.warns(UserWarning, match=f"0, '0' in '{part}' are taken for one"):
        result = ctgpu.screen(SAMPLE.assign(**{part: mixed}), survey=DESIGN)
    assert_same(result, ctgpu.screen(SAMPLE, survey=DESIGN))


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


@pytest.mark.parametrize("weights", [[1, 0.3, 0.1], [1, 0.8], [5, 0.2, 0.1, 0.05, 0.01]])
def test_the_far_tail_is_that_of_a_sum_of_exponentials(weights):
    means, values = 2 * np.array(weights), 2 * sum(weights) * np.array([3, 10, 100])
    exact = sum(
        np.prod(mean / (mean - means[means != mean])) * np.exp(-values / mean) for mean in means
    )
    found = far_tail(np.tile(weights, (3, 2)), values / means.sum())
    # The approximation's relative error is at most that of Stirling's formula for 1!.
    assert found == pytest.approx(exact, rel=np.e / np.sqrt(2 * np.pi) - 1, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["usp", "cumulative"])
def test_a_small_pvalue_of_equal_weights_is_that_of_permutation(test):
    shares = np.array([0.45, 0.35, 0.05, 0.05, 0.05, 0.05])
    table = 20_000 * np.outer(shares, shares)
    table[:2, :2] += np.array([[1, -1], [-1, 1]]) * (110 if test == "usp" else 190)
    x, y = np.divmod(np.arange(36).repeat(table.round().astype(int).ravel()), 6)
    df, draws = pd.DataFrame({"x": x, "y": y}), 2_000_000
    drawn = ctgpu.screen(df, tests=test, n_resamples=draws)["pvalue"][0]
    found = ctgpu.screen(df.assign(w=1), tests=test, survey=Survey("w"))["pvalue"][0]
    assert 2e-5 < drawn < 1e-3
    # Four Monte Carlo errors, and the most that the saddlepoint adds. Two moments give a 20th.
    assert found == pytest.approx(drawn, rel=4 / np.sqrt(drawn * draws) + 0.17)


def test_few_clusters_and_strata_get_dense_sums(monkeypatch):
    """Sparse sums give the same p-values, but take five times as long here."""
    found, cell_sums = [], survey_sample.cell_sums

    def recording(*arguments):
        found.append(cell_sums(*arguments))
        return found[-1]

    monkeypatch.setattr(survey_sample, "cell_sums", recording)
    ctgpu.screen(SAMPLE, ["x0", "y0"], given="x1", survey=DESIGN)
    assert found and all(isinstance(sums.weights, np.ndarray) for sums in found)
