"""A screen by group, with a direction, and with effects. The data are simulated."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable, Table2x2
from support import assert_same

import ctgpu

QUICK = {"tests": "chi2", "method": "asymptotic"}


def experiments(groups=6, rows=150):
    """The arm raises `bought` in every other experiment. In the last, nobody has returned."""
    rng, n = np.random.default_rng(0), groups * rows
    df = pd.DataFrame({"test": np.arange(n) % groups, "arm": rng.random(n) < 0.5})
    df["bought"] = rng.random(n) < 0.2 + 0.4 * df["arm"] * (df["test"] % 2)
    df["returned"] = (rng.random(n) < 0.3) & (df["test"] < groups - 1)
    df["stars"] = rng.integers(1, 4, n) + df["bought"]
    return df.assign(phone=rng.random(n) < 0.5, w=rng.integers(1, 4, n))


DF = experiments()
COLUMNS = ["arm", "bought", "returned", "stars"]


def keyed(result):
    return result.set_index(
        [name for name in ("group", "x", "y", "test") if name in result]
    ).sort_index()


@pytest.mark.parametrize(
    "options",
    [
        {"tests": "fisher", "method": "exact"},
        {"tests": ["rank", "chi2"], "method": "asymptotic"},
        QUICK | {"given": "phone"},
        QUICK | {"weights": "w"},
        {"alternative": "greater", "given": "phone"},
    ],
    ids=str,
)
def test_groups_have_the_figures_of_a_loop_and_are_one_family(options):
    df, options = DF.rename(columns={"test": "run"}), options | {"effects": True}
    result = ctgpu.screen(df, COLUMNS, by="run", **options)
    assert list(result.columns[-2:]) == ["odds_ratio_high", "group"]
    found = keyed(result)
    for group, rows in df.groupby("run"):
        alone = keyed(ctgpu.screen(rows, COLUMNS, **options))
        for name in (
            "pvalue",
            "statistic",
            "n",
            "rank_correlation",
            "odds_ratio",
            "odds_ratio_low",
        ):
            assert np.allclose(found.loc[str(group)][name], alone[name], equal_nan=True), name
    for _, family in found.dropna(subset="pvalue").groupby("test"):
        expected = stats.false_discovery_control(family["pvalue"])
        assert np.allclose(family["pvalue_adjusted"], expected)
    assert found.loc["5", "arm", "returned"]["note"].str.contains("observed level").all()


@pytest.mark.filterwarnings("ignore:.* a level of 'stars' is too rare")
def test_a_group_of_a_survey_is_a_subset_of_its_design():
    df = DF.assign(psu=np.arange(len(DF)) // 30, chosen=DF["test"] == 1)
    options = {"columns": COLUMNS, "effects": True}
    found = keyed(ctgpu.screen(df, by="test", survey=ctgpu.Survey("w", "psu"), **options)).loc["1"]
    alone = keyed(ctgpu.screen(df, survey=ctgpu.Survey("w", "psu", subset="chosen"), **options))
    for name in ("pvalue", "odds_ratio", "odds_ratio_high", "rank_correlation"):
        assert np.allclose(found[name], alone[name], equal_nan=True)


def test_several_columns_form_groups_whose_numbers_are_not_binned():
    df = experiments(30, 20).assign(size=np.arange(600) / 7)
    df["phone"] = df["phone"].mask(df.index < 3)
    with pytest.warns(UserWarning, match="left out 3 observation"):
        found = ctgpu.screen(df, ["arm", "size"], by=["test", "phone"], bins=2, **QUICK)
    sizes = df.groupby(["test", "phone"]).size()
    assert dict(zip(found["group"], found["n"], strict=True)) == {
        f"{test}, {phone}": n for (test, phone), n in sizes.items()
    }
    with pytest.raises(ValueError, match="'test' is asked for, and is in by too"):
        ctgpu.screen(df, target="test", by="test")


@pytest.mark.parametrize("adjust", ["bh", "dbh"])
def test_a_large_job_by_group_keeps_the_significant_and_resumes(adjust, small_blocks, tmp_path):
    small_blocks()
    options = {"columns": COLUMNS[:3], "by": "test", "adjust": adjust, "tests": "chi2"}
    df = pl.from_pandas(experiments(40))
    everything = ctgpu.screen(df, **options)
    for rows in (df, df.reverse()):
        found = ctgpu.screen(rows, keep="significant", checkpoint=tmp_path, **options)
        assert_same(found, everything.filter("significant"))
    assert len(found) >= 20
    with pytest.raises(ValueError, match="made for other data"):
        ctgpu.screen(df, keep="significant", checkpoint=tmp_path, **options | {"by": "phone"})


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_a_column_and_its_opposite_differ(alternative):
    df = DF[COLUMNS].assign(kept=np.where(DF["bought"], "no", "Yes"))
    found = (
        ctgpu.screen(df, target="arm", alternative=alternative, effects=True).groupby("y").first()
    )
    table = pd.crosstab(DF["arm"], DF["bought"]).to_numpy()
    for name, counts in (("bought", table), ("kept", table[:, ::-1])):
        peer = Table2x2(counts)
        expected = [
            stats.fisher_exact(counts, alternative).pvalue,
            peer.oddsratio,
            *peer.oddsratio_confint(),
        ]
        assert found.loc[
            name, ["pvalue", "odds_ratio", "odds_ratio_low", "odds_ratio_high"]
        ].tolist() == pytest.approx(expected)
    assert found["rank_correlation"]["bought"] == -found["rank_correlation"]["kept"] > 0
    stars = found.loc["stars"]
    assert stars["rank_correlation"] == pytest.approx(stats.spearmanr(DF["arm"], DF["stars"])[0])
    assert "needs two levels" in stars["note"] and stars[["pvalue", "odds_ratio"]].isna().all()


def test_effects_follow_a_scale_and_change_no_other_column():
    sizes = np.array(["10+", "<5", "5-9", "don't know"])[[1, 2, 0, 3] * 30]
    df = pl.DataFrame({"size": sizes, "rank": [1, 2, 3, 1] * 30, "pet": [*"abc"] * 40})
    found = ctgpu.screen(df, effects=True, **QUICK)
    assert found["rank_correlation"].to_list() == [1, None, None]
    assert_same(found[:, :-4], ctgpu.screen(df, **QUICK))


def tail_by_convolution(strata):
    law = np.ones(1)
    for (a, b), (c, d) in strata:
        law = np.convolve(
            law, stats.hypergeom.pmf(np.arange(a + b + 1), a + b + c + d, a + c, a + b)
        )
    observed = strata[:, 0, 0].sum()
    return law[observed:].sum(), law[: observed + 1].sum()


@given(
    st.integers(1, 6).flatmap(lambda k: arrays(np.int64, (k, 2, 2), elements=st.integers(0, 40)))
)
def test_one_sided_tests_within_strata_are_exact(strata):
    strata = np.concatenate([strata + np.eye(2, dtype=int), [[[1, 1], [1, 1]]]])
    for alternative, expected in zip(("greater", "less"), tail_by_convolution(strata), strict=True):
        found = ctgpu.independence_test(strata, stratified=True, alternative=alternative)["usp"]
        assert found.pvalue == pytest.approx(expected, rel=1e-9, abs=0) and found.method == "exact"


@pytest.mark.parametrize(("wins", "losses"), [(10, 0), (700, 300), (2600, 2400), (0, 900)])
def test_matched_pairs_have_the_one_sided_sign_test(wins, losses):
    pairs = [np.eye(2)] * wins + [1 - np.eye(2)] * losses
    found = ctgpu.independence_test(pairs, stratified=True, alternative="greater", tests="cmh")
    expected = stats.binomtest(wins, wins + losses, alternative="greater").pvalue
    assert found["cmh"].pvalue == pytest.approx(expected, rel=1e-9, abs=0)


def test_with_strata_the_odds_ratio_and_the_approximation_are_pooled():
    tables = [pd.crosstab(rows["arm"], rows["bought"]).to_numpy() for _, rows in DF.groupby("test")]
    peer = StratifiedTable(tables)
    options = {"given": "test", "alternative": "greater", "effects": True}
    found = ctgpu.screen(DF, ["arm", "bought"], **options, **QUICK).iloc[0]
    assert found["pvalue"] == pytest.approx(stats.chi2.sf(peer.test_null_odds().statistic, 1) / 2)
    expected = [peer.oddsratio_pooled, *peer.oddsratio_pooled_confint()]
    assert found[["odds_ratio", "odds_ratio_low", "odds_ratio_high"]].tolist() == pytest.approx(
        expected
    )


def test_a_batch_has_the_effects_of_its_tables():
    tables = [[[3, 1], [1, 3]], [[5, 0], [2, 7]], [[4, 0], [4, 0]], [[1, 2, 3], [3, 2, 1]]]
    batch = ctgpu.independence_test(tables, **QUICK)
    for name in ("odds_ratio", "risk_ratio", "risk_difference"):
        alone = [
            getattr(ctgpu.independence_test(one, **QUICK), name) or [np.nan] * 3 for one in tables
        ]
        assert np.allclose(np.transpose(getattr(batch, name)), alone, equal_nan=True)
    strata = np.random.default_rng(0).integers(1, 9, (2, 3, 4, 2, 2))
    pooled = ctgpu.independence_test(strata, stratified=True, **QUICK)
    assert pooled.odds_ratio.estimate[1, 2] == pytest.approx(
        StratifiedTable(list(strata[1, 2])).oddsratio_pooled
    )
    assert pooled.risk_ratio is None


def test_the_flags_reach_the_frame_the_record_and_the_terminal(terminal):
    DF.to_csv("runs.csv", index=False)
    flags = [
        "--by",
        "test",
        "--columns",
        "arm,bought",
        "--alternative",
        "greater",
        "--effects",
        "--adjust",
        "dbh",
    ]
    terminal("screen", "runs.csv", *flags, "-o", "out.parquet")
    options = {"by": ["test"], "alternative": "greater", "effects": True, "adjust": "dbh"}
    assert_same(pl.read_parquet("out.parquet"), ctgpu.screen(DF, ["arm", "bought"], **options))
    record = json.loads(pl.read_parquet_metadata("out.parquet")["ctgpu"])["settings"]
    assert options.items() <= record.items()
    heading, first, *_ = terminal("screen", "runs.csv", *flags).stdout.splitlines()
    assert heading.split()[2] == "group" and "odds ratio" in heading and first.split()[2] in "135"


@pytest.mark.filterwarnings("ignore:.* rare")
@pytest.mark.parametrize("survey", [None, ctgpu.Survey()])
def test_a_group_has_effects_whatever_arms_other_groups_have(survey):
    arms = ["a"] * 40 + ["b"] * 40 + ["a"] * 40 + ["c"] * 40
    bought = ([True] * 10 + [False] * 30 + [True] * 30 + [False] * 10) * 2
    df = {"test": [1] * 80 + [2] * 80, "arm": arms, "bought": bought}
    found = ctgpu.screen(df, by="test", tests="chi2", effects=True, survey=survey)
    assert found["odds_ratio"].to_list() == pytest.approx([9, 9])
    assert found["rank_correlation"].to_list() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("arms", [("control", "case"), ("control", "Treated"), ("placebo", "drug")])
def test_a_baseline_comes_first(arms, terminal):
    df = pl.DataFrame(
        {"arm": np.repeat(arms, 40), "well": np.repeat([0, 1, 0, 1], [30, 10, 10, 30])}
    )
    assert ctgpu.screen(df, effects=True)["odds_ratio"][0] == pytest.approx(9)
    df.write_csv("trial.csv")
    text = terminal("screen", "trial.csv", "--alternative", "greater").stdout
    assert "one-sided (greater)" in text and f"later level: 'arm = {arms[1]}'" in text


def test_an_id_may_return_in_each_group():
    people = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (200, 2)), columns=["sex", "old"])
    panel = pd.concat([people.assign(id=people.index, wave=wave) for wave in range(3)])
    assert len(ctgpu.screen(panel, ["sex", "old"], by="wave", **QUICK)) == 3
    with pytest.warns(UserWarning, match="'id'"):
        ctgpu.screen(panel.assign(wave=panel["id"] % 3), ["sex", "old"], by="wave", **QUICK)
