"""Controls, trends, subgroups and intervals under a survey. `from_r.R` gives R's figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from auditing import surveys
from samples import EVEN, guarded_pvalues, simulated_sample, two_by_two
from scipy import stats
from support import FALSE_ALARM, assert_same, piped

import ctgpu
from ctgpu import Survey
from ctgpu._surveys import moments

# Some tests leave the clusters out on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.psu. looks like")
SAMPLE, DESIGN, ALL = two_by_two(), Survey("w", "psu", "region"), ["usp", "chi2", "trend"]
FLAGS = ("--survey-weights", "w", "--clusters", "psu", "--survey-strata", "region")
# With clusters, and then without.
FROM_R = {
    "given": (0.4061927502, 0.5084801902),
    "trend": (0.6822539686, 0.667472197),
    "trend given": (0.6328221945, 0.6014280404),
    "subset": (
        (19.41427273, 1.921826159, 44.20200166, 1.188689377e-06),
        (16.34781125, 1.995912422, 1131.682343, 1.027890551e-07),
    ),
    "share": ((0.4285789855, 0.5558297811), (0.4416297038, 0.5426842573)),
    "odds ratio": (
        (1.294393878, 1.018914192, 1.644353888),
        (1.2943938785, 0.9927836017, 1.6876341528),
    ),
    "risk ratio": (
        (1.130609122, 1.006682667, 1.269791393),
        (1.1306091218, 0.9947477638, 1.2850262476),
    ),
    "risk difference": (
        (0.064269619528, 0.004757963635, 0.123781275421),
        (0.064269619528, -0.001697797009, 0.130237036065),
    ),
    "common odds ratio": (
        (0.9035019521, 0.7053466824, 1.1573256070),
        (0.9035019521, 0.6671991315, 1.2234964629),
    ),
    "common difference": (
        (-0.02291130883, -0.07843753483, 0.03261491718),
        (-0.02291130883, -0.09095778789, 0.04513517024),
    ),
}


@pytest.mark.parametrize("clusters", ["psu", None])
def test_every_figure_is_that_of_r(clusters):
    design = replace(DESIGN, clusters=clusters)

    def test(x="x", y="y", survey=design, **options):
        return SAMPLE.ctgpu.test(x, y, survey=survey, tests=ALL, **options)

    plain, controlled = test(), test(given="y0")
    found = {
        "given": controlled["chi2"].pvalue_asymptotic,
        "trend": test("y0", "y1")["trend"].pvalue_asymptotic,
        "trend given": test("y0", "y1", given="x")["trend"].pvalue_asymptotic,
        "subset": test("x", "y0", replace(design, subset="chosen"))._table.by_design.f_test,
        "share": tuple(plain._table.by_design.share_bounds[:, 1, 0]),
        "odds ratio": plain.odds_ratio,
        "risk ratio": plain.risk_ratio,
        "risk difference": plain.risk_difference,
        "common odds ratio": controlled.odds_ratio,
        "common difference": tuple(controlled._table.by_design.fourfold[0, 0, 2]),
    }
    for name, figures in FROM_R.items():
        assert found[name] == pytest.approx(figures[clusters is None], rel=1e-7), name


def test_single_clusters_are_centred_as_in_r():
    design = replace(DESIGN, strata="lonely")
    with pytest.raises(ValueError, match='subset="chosen".*single_cluster="centre"'):
        SAMPLE.ctgpu.test("x", "y0", survey=design)
    result = SAMPLE.ctgpu.test("x", "y0", survey=replace(design, single_cluster="centre"))
    estimates = result._table.by_design
    expected = 45.72973971, 1.938871196, 52.34952230, 4.898145709e-12
    assert estimates.f_test == pytest.approx(expected, rel=1e-7, abs=0)
    assert estimates.share_bounds[:, 1, 0] == pytest.approx([0.2807112853, 0.4140876949])


@pytest.mark.parametrize("clusters", ["psu", None])
@pytest.mark.parametrize("given", ["x", "gappy", "region", "pairs"])
@pytest.mark.slow
def test_pvalues_within_strata_are_those_of_the_definition(clusters, given, monkeypatch):
    monkeypatch.setattr(moments, "_ENTRIES_AT_ONCE", 100)
    df = SAMPLE.assign(gappy=SAMPLE["x1"].where(SAMPLE.index % 7 > 0), pairs=SAMPLE.index % 600)
    design, pairs = replace(DESIGN, clusters=clusters), [("y0", "y1"), ("y", "y1"), ("y1", "x0")]
    result = df.ctgpu.screen(pairs=pairs, given=given, tests=ALL, survey=design)
    for (x, y), found in result.groupby(["x", "y"]):
        expected = guarded_pvalues(df, x, y, design, given)
        assert dict(zip(found["test"], found["pvalue"], strict=True)) == pytest.approx(expected)


def test_trend_with_equal_weights_has_the_plain_statistic():
    results = (SAMPLE.ctgpu.test("y0", "y1", tests="trend", survey=s) for s in (None, Survey()))
    plain, weighted = (result["trend"] for result in results)
    assert (weighted.statistic, weighted.dof) == pytest.approx((plain.statistic, 1))


def test_the_report_of_a_pair_has_intervals_counts_and_the_f_test():
    text = repr(SAMPLE.ctgpu.test("x", "y0", survey=replace(DESIGN, subset="chosen")))
    assert "Rao and Scott's F = 19.41 on 1.922 and 44.2 degrees of freedom, p = 1.189e-06" in text
    counts = pd.crosstab(*SAMPLE.query("chosen")[["x", "y0"]].T.to_numpy())
    assert text.split("Unweighted counts")[1].split()[4:7] == list(map(str, counts.loc[0]))
    assert "(42.9 to 55.6)" in repr(SAMPLE.ctgpu.test("x", "y", survey=DESIGN))
    controlled = SAMPLE.ctgpu.test("x", "y", survey=DESIGN, given="y0")
    assert "0.705 to 1.16" in repr(controlled) and controlled.risk_ratio is None
    assert controlled.table.to_numpy().sum() == pytest.approx(1200) and controlled.plot()


@pytest.mark.parametrize("spelling", [[False, True], [0, 1], ["No", "Yes"], [None, 1.0]])
def test_a_subset_is_the_same_as_gaps_outside_it(spelling, frame):
    df = SAMPLE.assign(chosen=[spelling[is_chosen] for is_chosen in SAMPLE["chosen"]])
    names = ["x", "y", "y0"]
    found = ctgpu.screen(frame(df.to_dict("list")), names, survey=replace(DESIGN, subset="chosen"))
    with_gaps = SAMPLE.assign(**{name: SAMPLE[name].where(SAMPLE["chosen"]) for name in names})
    expected = ctgpu.screen(with_gaps, names, survey=DESIGN)
    np.testing.assert_allclose(found["pvalue"], expected["pvalue"], rtol=1e-7)


def test_a_bad_subset_is_refused():
    for column, message in (("y0", "must be a yes/no column"), ("never", "is yes in no row")):
        with pytest.raises(ValueError, match=message):
            SAMPLE.assign(never=False).ctgpu.screen(survey=replace(DESIGN, subset=column))
    with pytest.raises(TypeError, match="as a yes/no column"):
        Survey(subset=SAMPLE["x"] > 0)
    with pytest.raises(ValueError, match="single_cluster"):
        Survey(single_cluster="adjust")


def test_the_flags(cli):
    SAMPLE.to_csv("s.csv", index=False)
    done = cli(
        "screen",
        "s.csv",
        *FLAGS,
        "--exclude",
        "lonely",
        "--survey-subset",
        "chosen",
        "--given",
        "y0",
    )
    expected = SAMPLE.ctgpu.screen(
        survey=replace(DESIGN, subset="chosen"), given="y0", exclude="lonely"
    )
    np.testing.assert_allclose(piped(done)["pvalue"], expected["pvalue"])
    lonely = ("test", "s.csv", "x", "y0", *FLAGS[:-1], "lonely")
    assert "--survey-subset chosen" in cli(*lonely).stderr
    assert "F = 45.73" in cli(*lonely, "--single-cluster", "centre").stdout


def test_a_table_with_too_many_cells_spoils_nothing():
    df = SAMPLE.assign(a=SAMPLE.index % 53, b=SAMPLE.index % 59)
    with pytest.warns(UserWarning, match="too many for a survey"):
        result = df.ctgpu.screen(pairs=[("a", "b"), ("x", "y")], given="y0", survey=DESIGN)
    assert result["pvalue"].notna().tolist() == [True, True, False, False]
    assert "too many cells" in result["note"].iloc[-1]


def test_explain_controls_by_the_design(frame, tune):
    names = ["x", "y", "y0", "copy"]
    df = SAMPLE.assign(w=SAMPLE["w"].round(2), copy=SAMPLE["y0"])
    df = pd.concat(df.assign(region=df["region"] + 10 * wave) for wave in range(3))
    found = ctgpu.explain(df, names[:3], survey=DESIGN).set_index(["x", "y"]).sort_index()
    controlled = df.ctgpu.test("x", "y", given="y0", survey=DESIGN)["chi2"].pvalue
    link = found.loc[("x", "y")]
    assert (link["link"], list(link["controls"])) == ("explained", ["y0"])
    assert link["pvalue_controlled"] == pytest.approx(controlled)
    expected = ctgpu.explain(df, names, survey=DESIGN, given="y1")
    tune(held_bytes=0)
    shuffled = frame(df.sample(frac=1, random_state=0).to_dict("list"))
    assert_same(ctgpu.explain(shuffled, names, survey=DESIGN, given="y1"), expected)


def test_a_link_that_only_the_weights_hide_stays_direct():
    # In the population x and y are linked within z. The sample has fewer rows where they agree.
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, 6000)
    x, y = rng.random((2, 6000)) < 0.15 + 0.7 * z
    df = pd.DataFrame({"x": x, "y": y, "z": z, "w": np.where(x == y, 1.6, 1)})
    for survey, link in ((None, "explained"), (Survey("w"), "direct")):
        found = df.ctgpu.explain(["x", "y", "z"], survey=survey, alpha=0.001)
        assert found.query("y == 'y'")["link"].tolist() == [link]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(too few clusters|too rare)")
def test_sampling_strata_with_large_effects_cost_little_power():
    job = surveys.linked(np.random.default_rng(0), surveys.POWER_DESIGNS["effects of strata"], 1000)
    result = job.screen(tests="chi2")
    ours, rao_scott = (result[["pvalue", "pvalue_asymptotic"]] <= 0.05).mean()
    assert rao_scott > 0.3 and ours > 0.9 * rao_scott - 3 * np.sqrt(0.1 / 1000)


def test_a_given_column_with_one_level_changes_nothing():
    df = simulated_sample(30, 20, 3, EVEN).assign(same=1)
    results = (df.ctgpu.test("x0", "y0", survey=DESIGN, given=one) for one in (None, "same"))
    assert len({result["chi2"].pvalue for result in results}) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too rare")
def test_pairs_that_are_matched_across_clusters_hold_the_level():
    rng, cluster = np.random.default_rng(0), np.arange(2000) // 20
    pair = rng.permutation(2000) // 2
    is_kept = rng.random((2000, 2000)) < np.where(pair % 2, 1, 0.2)
    df = pd.DataFrame((rng.integers(0, 3, (2000, 100))[:, cluster] * is_kept).T)
    pairs, design = [(i, i + 1000) for i in range(1000)], Survey(clusters="psu")
    result = df.assign(psu=cluster, z=pair).ctgpu.screen(pairs=pairs, given="z", survey=design)
    assert (result["pvalue"][::2] <= 0.05).sum() <= stats.binom.isf(FALSE_ALARM, 1000, 0.05)


def test_strata_of_a_few_clusters_give_no_figure_that_rests_on_the_totals_alone():
    cluster = np.arange(600) // 10
    x, y = np.random.default_rng(0).integers(0, 2, (2, 60))[:, cluster]
    df = pd.DataFrame({"x": x, "y": y, "psu": cluster, "region": cluster // 2})
    result = df.ctgpu.test("x", "y", given="region", survey=Survey(None, "psu", "region"))
    assert result["chi2"].pvalue > 0.001 and np.isnan(result["chi2"].pvalue_asymptotic)
    assert np.isnan(result.odds_ratio.low) and "Rao" not in repr(result)
