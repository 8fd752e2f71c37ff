"""The order of a frame's columns, in `screen`, `explain`, `compare` and the selector."""

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import ctgpu
from ctgpu.integrations.sklearn import IndependenceSelector

ASYMPTOTIC = {"tests": "rank", "method": "asymptotic"}
QUIET = pytest.mark.filterwarnings("ignore:some levels of")


def rising(labels, each=60, seed=0):
    """A frame in which `score` rises a little along the labels. Also return their places."""
    rng, places = np.random.default_rng(seed), np.arange(len(labels)).repeat(each)
    score = rng.binomial(4, 0.4 + 0.1 * places / len(labels))
    return pd.DataFrame({"x": np.array(labels, object)[places], "score": score}), places


def spearman(x, y):
    return (len(x) - 1) * stats.spearmanr(x, y).statistic ** 2


@pytest.mark.slow
@QUIET
@pytest.mark.parametrize(
    ("ranked", "others"),
    [
        (["0", "1-2", "3-5", "6-9", "10-19", "30"], []),
        (["<5", "5-9", "10+"], []),
        (["<1", "1", "2", "5", "5+"], ["do not watch"]),
        (["Under 18", "18-24", "25-64", "65 or older"], ["Refused", "Other"]),
        (["None", "1 day", "2 days", "10 days or more"], []),
        (["≤ 5", "6–10", "> 10"], []),
        (["$0 - $9,999", "$10,000 - $24,999", "$100,000+"], []),
        (["9", "10", "11", "12"], ["other"]),
        (["not at all", "1-2", "3-5", "6+"], []),
        (["(-inf, -2.0]", "(-2.0, -1.0]", "(-1.0, 0.0]", "(0.0, inf]"], []),
        (["(0,50]", "(50,100]", "(100,200]", "(200,1e+03]"], []),
        (["(0.25, 1.234]", "(1.234, 2.5]", "(2.5, 10.125]"], []),
        (["1998/99", "1999/00", "2000/01"], []),
        ([1, 2, 3, 4, 5], [-9, 99]),
        ([-1, 0, 1, 2], []),
        ([0, 1, 2, 5, 99], []),
        (["30.1.2020", "1.2.2020", "15.3.2020"], []),
    ],
)
def test_labels_that_are_amounts_have_an_order(ranked, others):
    df, places = rising(ranked + others)
    on_scale = places < len(ranked)
    found = ctgpu.screen(df.infer_objects(), **ASYMPTOTIC).iloc[0]
    assert found["dof"] == 1
    assert found["statistic"] == pytest.approx(spearman(places[on_scale], df["score"][on_scale]))
    if not others and ranked[-1] != 99:
        trend = ctgpu.screen(df.infer_objects(), tests="trend", method="asymptotic")["statistic"][0]
        assert trend == pytest.approx((len(df) - 1) * np.corrcoef(places, df["score"])[0, 1] ** 2)
    if not isinstance(ranked[0], int):
        listed = ctgpu.compare(df.assign(arm=np.arange(len(df)) % 2), "arm", "x").frame["level"]
        assert list(dict.fromkeys(listed))[: len(ranked)] == ranked
        assert list(df.ctgpu.test("x", "score", tests="chi2").table.index)[: len(ranked)] == ranked


@pytest.mark.parametrize(
    "labels",
    [
        ["red", "green", "blue"],
        ["site 1", "site 2", "site 10"],
        ["1 hour", "30 minutes", "2 days"],
        ["1. cat", "2. dog", "3. fish"],
        ["1/2", "1/4", "3/4"],
        ["800-1k", "1k-5k", "5k+"],
        ["500-999", "1.000-1.999", "2.000+"],
        ["5/2020", "11/2019", "12/2019"],
        ["1/12/2020", "2/11/2020", "3/10/2020"],
        ["250", "500", "1.000"],
        ["2 days, 0:00:00", "5:00:00", "9:00:00"],
        ["1", "2", "3", "ace", "king", "queen"],
    ],
)
def test_other_labels_have_none(labels):
    df, _ = rising(labels)
    expected = stats.kruskal(*(scores for _, scores in df.groupby("x")["score"]))
    found = ctgpu.screen(df, **ASYMPTOTIC).iloc[0]
    assert (found["statistic"], found["pvalue"]) == pytest.approx(tuple(expected))


def test_gaps_and_skip_codes_are_left_out_of_a_declared_scale():
    labels = ["bad", "fair", "good", "no car"]
    df, places = rising([*labels, None])
    df["has_car"] = df["x"] != "no car"
    df["liking"] = df["x"].map({"bad": "low", "fair": "mid", "good": "high"}).fillna("Don't know")
    order = {"x": labels, "liking": ["Don't know", "low", "mid", "high"]}
    with pytest.warns(UserWarning, match=r"levels of 'x', 'liking' .* 'no car', '\(missing\)' of"):
        found = ctgpu.screen(df, target="score", order=order, missing="level", **ASYMPTOTIC)
    expected = spearman(places[places < 3], df["score"][places < 3])
    assert found.set_index("y")["statistic"][["x", "liking"]].tolist() == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize("lowest", ["poor", "declined", "not sure at all", "missing teeth"])
def test_an_answer_stays_at_the_end_of_a_declared_scale(lowest):
    df, places = rising(labels := [lowest, "fair", "good", "great"])
    if lowest == "poor":
        df["is_fine"] = places > 0
    found = ctgpu.screen(df, target="score", order={"x": labels}, **ASYMPTOTIC).set_index("y")
    assert found["statistic"]["x"] == pytest.approx(spearman(places, df["score"]))


@pytest.mark.parametrize(
    "last", ["Don't know or refused", "Not sure or refused", "Does not apply to me", "Valid skip"]
)
def test_a_longer_way_to_give_no_answer_is_left_out(last):
    df, _ = rising(labels := ["poor", "fair", "good", last])
    with pytest.warns(UserWarning, match=last):
        ctgpu.screen(df, order={"x": labels}, **ASYMPTOTIC)


def test_the_usual_tests_warn_of_the_rows_that_they_leave_out():
    df, _ = rising(["0", "1", "2", "three or more"])
    with pytest.warns(UserWarning, match="'three or more' of 'x'.* the default tests see every"):
        ctgpu.compare(df.assign(arm=df["score"] > 1), "arm", "x", tests="usual")


def test_an_amount_stays_on_its_scale_whatever_it_coincides_with():
    df, places = rising([0, 1, 2, 3])
    df = df.infer_objects().assign(smokes=places > 0)
    found = ctgpu.screen(df, target="score", **ASYMPTOTIC).set_index("y")
    assert found["statistic"]["x"] == pytest.approx(spearman(places, df["score"]))


@pytest.fixture(scope="module")
def measured():
    rng, arm = np.random.default_rng(1), np.arange(3000) % 2
    age = rng.lognormal(0.1 * arm)
    weight = np.where(rng.random(3000) < 0.1, np.nan, 0.06 * np.log(age) + rng.normal(size=3000))
    grade = rng.binomial(4, 0.4 + 0.02 * arm)
    return pd.DataFrame(
        {"arm": arm, "age": age, "weight": weight, "grade": grade, "site": np.arange(3000) // 500}
    )


@pytest.mark.parametrize("bins", [2, "auto", {"age": [1], "weight": 3}])
def test_a_measurement_is_ranked_whatever_bins_are_shown(measured, bins):
    pairs = [("arm", "age"), ("age", "weight")]
    found = ctgpu.screen(measured, pairs=pairs, bins=bins, **ASYMPTOTIC).set_index("y")["pvalue"]
    ages, both = measured.groupby("arm")["age"], measured.dropna()
    assert found["age"] == pytest.approx(stats.kruskal(*(one for _, one in ages))[1], rel=0.1)
    assert found["weight"] == pytest.approx(stats.spearmanr(both.age, both.weight)[1], rel=0.1)


def test_cumulative_takes_forty_bins_within_the_strata(measured):
    options = {"tests": ["chi2", "cumulative"], "bins": 3, "given": "site", "n_resamples": 99}
    found = ctgpu.screen(measured, pairs=[("grade", "age")], **options)
    fine = pd.qcut(measured["age"], 40, labels=False)
    counts = stats.contingency.crosstab(measured["site"], measured["grade"], fine).count
    assert found["statistic"][1] == pytest.approx(oracle.by_order(counts, "cumulative"))
    alone = ctgpu.screen(measured, pairs=[("grade", "age")], **options | {"tests": "chi2"})
    pd.testing.assert_frame_equal(found[:1], alone)
    one_pair = measured.ctgpu.test("grade", "age", **options)
    assert one_pair["cumulative"].statistic == pytest.approx(found["statistic"][1])
    assert one_pair.table.shape[1] == 3


@pytest.mark.slow
def test_results_do_not_depend_on_how_the_rows_arrive(measured, tmp_path, tune):
    options = {"tests": ["cumulative", "usp"], "bins": "auto", "n_resamples": 999}
    expected = ctgpu.screen(pl.from_pandas(measured), **options)
    measured.sample(frac=1, random_state=0).to_csv(path := tmp_path / "rows.csv", index=False)
    tune(batch_rows=700, held_bytes=0)
    for _ in range(2):
        found = ctgpu.screen(ctgpu.scan(path), checkpoint=tmp_path / "saved", **options)
        assert found.equals(expected)
    with pytest.raises(ValueError, match=r"tests=.*cumulative"):
        ctgpu.screen(ctgpu.scan(path), checkpoint=tmp_path / "saved", **options | {"tests": "usp"})


def test_a_screen_in_blocks_keeps_each_sides_order(tune):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(0, 6, (40, 14))).add_prefix("c")
    df[["c1", "c8"]] = df[["c1", "c8"]].map("bafcde".__getitem__)
    expected = ctgpu.screen(df, **ASYMPTOTIC)
    tune(block_side=12)
    pd.testing.assert_frame_equal(ctgpu.screen(df, **ASYMPTOTIC), expected)


def test_explain_and_compare_find_a_steady_rise_that_chi2_misses():
    counts = np.rint(40 + 1.3 * np.outer(*[np.arange(-2, 3)] * 2)).astype(int)
    x, y = np.indices((5, 5)).reshape(2, -1).repeat(counts.ravel(), axis=1)
    df = pd.DataFrame({"x": x, "y": y})
    assert stats.chi2_contingency(counts).pvalue > 0.5 > 0.05 > stats.spearmanr(x, y).pvalue
    df = pd.concat([df] * 2)
    assert len(ctgpu.explain(df)) == 1
    assert ctgpu.compare(df, "x").frame["pvalue"][0] < 0.05
    assert "Cumulative" in ctgpu.report(df)._repr_html_()
    as_words = df.map("cadbe".__getitem__)
    assert ctgpu.explain(as_words).empty
    assert ctgpu.compare(as_words, "x").frame["pvalue"][0] > 0.05


def test_explain_pools_the_strata():
    # Each of 20 sites leans the same way by one row.
    site = pd.DataFrame({"arm": np.arange(32) // 16, "ill": np.repeat([0, 1, 0, 1], [9, 7, 7, 9])})
    df = pd.concat([site.assign(site=number) for number in range(20)])
    assert ctgpu.screen(df, given="site")["pvalue"].min() > 0.5
    assert len(ctgpu.explain(df, given="site")) == 1


def test_a_link_that_goes_on_steadily_within_a_control_is_direct():
    rng, n = np.random.default_rng(0), 1500
    cause, shared = rng.integers(0, 3, n), rng.normal(size=n)
    x, y = (np.rint(2 * (cause + 0.45 * shared + rng.normal(size=n))).clip(-2, 7) for _ in "xy")
    df = pd.DataFrame({"x": x, "y": y, "cause": np.array(list("bca"))[cause]})
    assert ctgpu.screen(df, tests="rank", given="cause")["pvalue"][0] < 0.002
    found = ctgpu.explain(df).set_index(["x", "y"])
    assert found["link"]["x", "y"] == "direct" and found["firm"]["x", "y"]


@pytest.mark.slow
def test_the_usual_tests_are_those_of_journals(measured):
    rng = np.random.default_rng(0)
    df = measured[["arm", "weight", "grade"]].assign(
        smokes=rng.random(3000) < 0.3, town=rng.choice(list("abc"), 3000)
    )
    table = ctgpu.compare(df, "arm", tests="usual")
    found = table.frame.groupby("column")["pvalue"].first()
    assert found["smokes"] == pytest.approx(stats.fisher_exact(pd.crosstab(df.arm, df.smokes))[1])
    expected = {
        name: stats.kruskal(*(one.dropna() for _, one in df.groupby("arm")[name])).pvalue
        for name in ("weight", "grade")
    } | {"town": stats.chi2_contingency(pd.crosstab(df.arm, df.town)).pvalue}
    for name, pvalue in expected.items():
        # Draws stop at 50 exceedances or more.
        assert found[name] == pytest.approx(pvalue, rel=4 / 50**0.5, abs=0.001)
    footer = " ".join(repr(table).split())
    assert "Wilcoxon's rank-sum test for weight and grade" in footer
    assert "χ² test for town" in footer and "otherwise by Fisher's exact test" in footer
    with pytest.raises(ValueError, match='tests must be "usual"'):
        ctgpu.compare(df, "arm", tests=["rank"])


def test_the_usual_test_does_not_order_the_groups():
    arm = np.arange(300) % 3
    df = pd.DataFrame({"arm": arm, "age": np.random.default_rng(0).normal(arm == 1)})
    table = ctgpu.compare(df, "arm", tests="usual")
    assert table.frame["pvalue"][0] <= 0.001 and "Kruskal" in repr(table)


def test_the_selector_takes_the_tests_and_can_keep_all(measured):
    features, arm = measured[["age", "site"]], measured["arm"]
    selector = IndependenceSelector("rank").fit(features, arm)
    expected = stats.kruskal(*(one for _, one in features["age"].groupby(arm))).pvalue
    assert selector.pvalues_[0] == pytest.approx(expected, rel=4 / 50**0.5, abs=0.001)
    assert selector.get_support().tolist() == [True, False]
    assert IndependenceSelector("cumulative", k="all").fit(features, arm).get_support().all()


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, "site"])
def test_a_survey_of_equal_weights_agrees_with_permutation(measured, given):
    df, options = measured.assign(w=1.0), {"tests": ["cumulative", "rank"], "given": given}
    options |= {"pairs": [("arm", "grade"), ("grade", "weight"), ("age", "weight")], "bins": 4}
    by_design, drawn = (
        ctgpu.screen(df, **options, **more).set_index(["x", "y", "test"]).sort_index()
        for more in ({"survey": ctgpu.Survey("w")}, {"n_resamples": 4999})
    )
    is_cumulative = drawn.index.get_level_values("test") == "cumulative"
    assert by_design["statistic"][is_cumulative].tolist() == pytest.approx(
        drawn["statistic"][is_cumulative].tolist()
    )
    # The approximation may be off by a quarter, and the draws by their error.
    allowed = drawn["pvalue"] / 4 + 4 * drawn["stderr"]
    assert (abs(by_design["pvalue"] - drawn["pvalue"]) <= allowed).all()


def test_codes_whose_totals_jump_about_keep_usp():
    sizes = [50, 1, 20, 26, 23, 3, 7, 30, 21, 40, 14, 8, 4, 11, 27, 9, 14]
    ill = [7, 0, 0, 0, 4, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 0, 2]
    df = pd.DataFrame({"site": np.arange(101, 118).repeat(sizes)})
    df["ill"] = df.groupby("site").cumcount() < np.repeat(ill, sizes)
    assert "17% of those whose site is “105”" in ctgpu.explain(df)["summary"][0]
    assert "USP" in repr(ctgpu.compare(df, "ill"))
    assert "USP" not in repr(ctgpu.compare(df, "ill", order={"site": range(101, 118)}))
    asked_for = ctgpu.screen(df, **ASYMPTOTIC)["statistic"][0]
    assert asked_for == pytest.approx(spearman(df["site"], df["ill"]))


def test_a_scale_with_two_poles_is_not_taken_for_codes():
    stars = np.arange(1, 6).repeat([200, 10, 20, 10, 300])
    df = pd.DataFrame({"stars": stars, "arm": np.arange(len(stars)) % 2})
    assert "cumulative" in repr(ctgpu.compare(df, "arm"))
