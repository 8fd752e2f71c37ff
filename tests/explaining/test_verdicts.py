"""A link is explained only on positive evidence. All data are simulated."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from auditing import verdicts
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.special import expit
from support import FALSE_ALARM, SURVEY, assert_same, piped

import ctgpu
from ctgpu._datasets.dataset import HeldRows, Variable
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._support.keys import Combinations
from ctgpu._tables.codes import Codes
from ctgpu.integrations._explaining import moments
from ctgpu.integrations._explaining.neighbourhood import Neighbourhood
from ctgpu.integrations._explaining.shares import Shares


def verdicts_of(df, **options):
    found = pd.DataFrame(df).ctgpu.explain(**options)
    return found.set_index(found["x"] + " " + found["y"])


def noisy(rng, values, kept, levels=3):
    return np.where(rng.random(len(values)) < kept, values, rng.integers(0, levels, len(values)))


def shares_of(x, y, z, weights=None):
    codes = Codes(np.array([x, y, z], np.int16), weights)
    variables = [Variable("", "", [], [0] * (column.max() + 1)) for column in codes.values]
    dataset = IndependentRows(
        variables=variables,
        given=[],
        strata=Combinations(()),
        rows=HeldRows(codes),
        row_count=len(x),
        observations=len(x),
    )
    return Shares(dataset, np.array([[0, 1]]))


WITHIN_Z = np.array([0]), np.array([[2]])


# Many strata are counted by their margins, and few by their cells.
@pytest.mark.parametrize("strata", [40, 120])
def test_the_share_is_that_of_its_plain_definition(strata):
    rng = np.random.default_rng(0)
    z = rng.integers(0, strata, 150)
    x, y = noisy(rng, z % 3, 0.8), noisy(rng, z % 3, 0.8)
    z[:10] = -1
    used = np.flatnonzero([stratum >= 0 and (z == stratum).sum() > 1 for stratum in z])

    def from_other_rows(strata):
        table = np.zeros((3, 3))
        for row in used:
            others = used[(strata[used] == strata[row]) & (used != row)]
            table[x[row]] += np.bincount(y[others], minlength=3) / len(others)
        return table

    table = pd.crosstab(x[used], y[used]).to_numpy()
    expected, baseline = stats.contingency.expected_freq(table), from_other_rows(0 * z)
    departure = (table - baseline) / expected
    share = (departure * (from_other_rows(z) - baseline)).sum()
    share /= (departure * (table - baseline)).sum() - 4
    found = shares_of(x, y, z).reproduced(*WITHIN_Z)
    assert found.share[0] == pytest.approx(share) and found.coverage[0] == len(used) / 150
    distinct, counts = np.unique([x, y, z], axis=1, return_counts=True)
    assert shares_of(*distinct, counts).reproduced(*WITHIN_Z).share == pytest.approx(share)


@pytest.mark.slow
@pytest.mark.parametrize("rare", [0, -3])
def test_the_test_along_a_link_holds_its_level(rare):
    frames = (verdicts.within_sites(np.random.default_rng(i), 1, 500, rare) for i in range(1500))
    pvalues = [
        shares_of(*df.to_numpy(int).T).dataset.measure_all(
            np.array([[0, 1]]), WITHIN_Z[1], lambda _, *margins: moments.pvalues_along(*margins)
        )
        for df in frames
    ]
    for level in (0.2, 0.05 / 3):
        assert 0 < np.less_equal(pvalues, level).sum() <= stats.binom.isf(FALSE_ALARM, 1500, level)


@pytest.mark.slow
@pytest.mark.parametrize("name", verdicts.CASES)
def test_known_cases_get_the_right_verdict(name):
    case, runs = verdicts.CASES[name], 5 if "bins" in name or "strong" in name else 30
    frames = (case.make(np.random.default_rng(seed)) for seed in range(runs))
    links = (verdicts_of(df, survey=case.survey)["link"] for df in frames)
    wrong = sum(link.get("x y", case.right) != case.right for link in links)
    assert wrong <= stats.binom.isf(1e-4, runs, case.most_wrong)


def test_columns_cannot_explain_each_other_away():
    rng = np.random.default_rng(0)
    cause = rng.integers(0, 3, 150)
    found = verdicts_of({name: noisy(rng, cause, 0.9) for name in "abcdef"})
    direct = found.query("link == 'direct'")
    linked = pd.crosstab(direct["x"], direct["y"]).reindex(index=[*"abcdef"], columns=[*"abcdef"])
    assert (
        connected_components(linked.fillna(0).to_numpy(), directed=False)[0] == 1
        and len(direct) < 15
    )
    for row in found.itertuples():
        assert ("not firm" in row.summary) == (not row.firm)
        assert (f"for {row.share_explained:.0%} of it" in row.summary) == (row.link == "explained")


def test_without_controls_the_rows_are_not_held(monkeypatch):
    monkeypatch.delattr(Neighbourhood, "dataset")
    assert len(verdicts_of(pd.read_csv(SURVEY), controls=0)) == 4


def test_only_named_controls_explain(cli):
    survey = pd.read_csv(SURVEY)
    assert set(verdicts_of(survey, controls=["age"])["link"]) == {"direct"}
    assert verdicts_of(survey, controls=["commute"])["link"]["area satisfaction"] == "explained"
    assert set(piped(cli("explain", SURVEY, "--controls", "age,pet"))["link"]) == {"direct"}
    with pytest.raises(ValueError, match="controls names.*'sex'"):
        ctgpu.explain(survey, controls=["sex"])


@pytest.mark.parametrize("towns_differ", [False, True])
def test_a_link_belongs_to_the_coarser_column_unless_the_finer_adds_something(towns_differ):
    rng = np.random.default_rng(0)
    town = rng.integers(0, 12, 1500)
    roof = rng.random(1500) < 0.2 + 0.4 * (town < 6) + 0.3 * towns_differ * (town % 2)
    found = verdicts_of({"region": town < 6, "town": town, "roof": roof}, alpha=0.001)["link"]
    expected = (
        {"town roof": "direct"}
        if towns_differ
        else {"region roof": "direct", "town roof": "explained"}
    )
    assert found.to_dict() == expected | {"region town": "copy"}


def test_of_exact_copies_the_one_with_labels_stays():
    rng = np.random.default_rng(0)
    code = rng.integers(0, 3, 300)
    df = {"g": noisy(rng, code, 0.6), "q": code, "rating": np.array(["poor", "fair", "good"])[code]}
    assert verdicts_of(df)["link"].to_dict() == {"g rating": "direct", "q rating": "copy"}


def test_one_shared_row_cannot_lead():
    rng, row = np.random.default_rng(0), np.arange(2000)
    a = rng.integers(0, 3, 2000)
    found = verdicts_of({"x": row < 1, "y": row < 2, "a": a, "b": noisy(rng, a, 0.15)})
    assert list(found.index) == ["a b", "x y"] and found["strength"]["x y"] < 0.1


def test_matched_sets_give_what_cmh_finds(tmp_path):
    rng, sets = np.random.default_rng(0), np.arange(600) // 2
    case = np.arange(600) % 2
    df = pd.DataFrame({"set": sets, "case": case, "exposed": rng.random(600) < 0.3 + 0.25 * case})
    df["other"] = rng.integers(0, 2, 600)
    by_cmh = df.ctgpu.screen(given="set", tests="cmh").query("significant")
    found, resumed = (df.ctgpu.explain(given="set", checkpoint=tmp_path) for _ in range(2))
    assert list(found["y"]) == list(by_cmh["y"]) == ["exposed"]
    assert_same(found[["y", "summary"]], resumed[["y", "summary"]])


@pytest.mark.slow
def test_the_memory_of_a_target_grows_with_its_features_and_not_their_pairs():
    rng = np.random.default_rng(0)
    target = rng.integers(0, 3, 200)
    df = {f"c{place}": noisy(rng, target, 0.5) for place in range(4000)} | {"target": target}
    tracemalloc.start()
    found = ctgpu.explain(df, target="target", controls=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 4000 and peak < 4000**2 / 2 * 40


@pytest.mark.parametrize(("controls", "cause"), [(0, 0.05), (2, 0.05), (2, 0.5)])
@pytest.mark.slow
def test_a_near_copy_keeps_a_link_that_lies_in_the_rows_where_it_differs(controls, cause):
    rng = np.random.default_rng(0)
    billing = rng.integers(0, 30, 20_000)
    shipping = np.where(rng.random(20_000) < 0.015, 0, billing)
    chance = np.where(shipping != billing, 0.95, 0.04 + cause * (billing % 2))
    df = {"billing": billing, "shipping": shipping, "fraud": rng.random(20_000) < chance}
    found = verdicts_of(df, controls=controls, columns=list(df))
    assert found["link"]["shipping fraud"] == "direct"


def test_a_control_with_many_gaps_says_how_many_rows_it_covers():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 3, 3000)
    df = {
        "x": noisy(rng, z, 0.6),
        "y": noisy(rng, z, 0.6),
        "z": np.where(np.arange(3000) % 5 < 2, np.nan, z),
    }
    assert "in the 60% of rows" in verdicts_of(df)["summary"]["x y"]


@pytest.mark.parametrize(
    ("odds_ratio", "remark"), [(0.6, "but the reverse within every level"), (1.5, "and still")]
)
def test_a_strong_confounder_hides_no_real_effect(odds_ratio, remark):
    df = verdicts.strong_confounder(np.random.default_rng(0), odds_ratio, levels=2)
    link = verdicts_of(df).loc["x y"]
    assert link["link"] == "direct" and remark in link["summary"] and "“cause”" in link["summary"]


def test_an_effect_in_a_rare_level_is_not_taken_for_coarse_bins():
    rng = np.random.default_rng(0)
    df = verdicts.binned_confounder(rng)
    is_rare = rng.random(len(df)) < 0.003
    df["x"], df["y"] = np.where(is_rare, 2, df["x"]), df["y"] | (is_rare & (df.index % 2 == 0))
    assert verdicts_of(df)["link"]["x y"] == "direct"


def test_a_reversal_within_two_controls_is_pointed_out():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, (2, 40_000))
    x = rng.random(40_000) < expit(4 * (a + b - 1))
    y = rng.random(40_000) < expit(4 * (a + b - 1) - 0.5 * x)
    link = verdicts_of({"x": x, "y": y, "a": a, "b": b}).loc["x y"]
    assert link["link"] == "direct" and re.search("reverse within .* “a” and “b”", link["summary"])


@pytest.mark.slow
def test_thin_strata_leave_the_strength_of_a_link_that_they_do_not_explain():
    """The sites raise x and y a little, and the odds ratio is the same within them."""
    checked = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        site = rng.integers(0, 100, 1500)
        of_x, of_y = rng.normal(size=(2, 100))[:, site]
        x = np.digitize(of_x + 2 * rng.normal(size=1500), [-2, -1, 0, 1, 2])
        y = rng.random(1500) < expit(of_y + 0.2 * of_x + 0.15 * x - 2)
        found = verdicts_of({"x": x, "y": y, "site": pd.Categorical(site)})
        for link in found.query("x == 'x' and y == 'y' and 0 < share_explained < 0.3").itertuples():
            assert link.strength_left > 0.45 * link.strength
            checked += 1
    assert checked >= 3


def test_a_controlled_pvalue_at_its_floor_is_marked():
    rng = np.random.default_rng(0)
    for odds_ratio, is_at_floor in ((0.3, True), (1, False)):
        link = verdicts_of(verdicts.strong_confounder(rng, odds_ratio, levels=2)).loc["x y"]
        assert link["controlled_at_floor"] == is_at_floor == (link["pvalue_controlled"] < 1e-20)


def test_a_fourfold_table_has_one_exact_test_at_all_of_alpha():
    df = pd.DataFrame(
        {"arm": np.arange(200) // 100, "ill": np.arange(200) % 100 < np.repeat([20, 9], 100)}
    )
    exact = stats.fisher_exact([[20, 80], [9, 91]]).pvalue
    assert 0.025 < exact < 0.05
    assert verdicts_of(df)["pvalue_adjusted"]["arm ill"] == pytest.approx(exact)


def test_yes_no_columns_get_the_findings_of_one_test(small_blocks):
    rng = np.random.default_rng(0)
    cause = rng.integers(0, 2, 400)
    df = pd.DataFrame({f"c{place}": noisy(rng, cause, 0.38, 2) for place in range(40)})
    expected = df.ctgpu.screen(tests="chi2").query("significant").set_index(["x", "y"])
    assert expected["pvalue"].max() > 0.025
    small_blocks()
    found = df.ctgpu.explain(controls=0).set_index(["x", "y"])["pvalue_adjusted"]
    assert found.to_dict() == pytest.approx(expected["pvalue_adjusted"].to_dict())


def test_measurements_that_are_left_out_are_named(frame):
    df = frame({"age": np.arange(200) / 3, "old": np.arange(200) > 90, "b": np.arange(200) % 2})
    ctgpu.screen(df)
    with pytest.warns(UserWarning, match=r"left out 'age' \(measurements; bin them with bins="):
        ctgpu.explain(df, target="old")
    assert list(ctgpu.explain(df, target="old", bins="auto")["y"]) == ["age"]


def test_a_remainder_within_few_bins_is_put_down_to_them():
    rng = np.random.default_rng(0)
    z = rng.normal(size=50_000)
    x, y = rng.random((2, len(z))) < expit(3 * z)
    df = {"x": x, "y": y, "z": z}
    assert "which finer bins may lessen" in verdicts_of(df, bins=3)["summary"]["x y"]
    assert verdicts_of(df, bins="auto")["link"]["x y"] == "explained"
