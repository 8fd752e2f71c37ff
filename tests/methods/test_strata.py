"""Tests within strata, against published values and brute force."""

import datetime
from itertools import product

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable
from support import (
    SURVEY,
    assert_at_most_level,
    assert_near_tail,
    assert_same,
    planted_columns,
    to_polars,
)

import ctgpu
from ctgpu._support.tuning import tuned

# Bickel, Hammel and O'Connell (1975), and Agresti (2002).
BERKELEY = np.array(
    [
        512,
        313,
        89,
        19,
        353,
        207,
        17,
        8,
        120,
        205,
        202,
        391,
        138,
        279,
        131,
        244,
        53,
        138,
        94,
        299,
        22,
        351,
        24,
        317,
    ]
).reshape(6, 2, 2)
JOBS = np.array(
    [
        [[1, 3, 11, 2], [2, 3, 17, 3], [0, 1, 8, 5], [0, 2, 4, 2]],
        [[1, 1, 2, 1], [0, 3, 5, 1], [0, 0, 7, 3], [0, 1, 9, 6]],
    ]
)
TESTS = ("usp", "chi2", "g", "cmh", "trend")
SURVEY_FRAME = pl.read_csv(SURVEY)
KEYS = ["x", "y", "test"]


def within(tables, **options):
    return ctgpu.independence_test(tables, stratified=True, **{"tests": TESTS} | options)


def as_rows(strata):
    cells = np.indices(strata.shape).reshape(3, -1)
    return dict(zip("zxy", cells, strict=True)) | {"n": strata.ravel()}


# `cmh` and `trend` are from R's mantelhaen.test and coin's lbl_test, and p from 10⁶ draws in NumPy.
@pytest.mark.parametrize(
    ("strata", "test", "statistic", "asymptotic", "permutation"),
    [
        (BERKELEY, "usp", 1.26567768824, None, 0.0281),
        (BERKELEY, "chi2", 19.9384133779, stats.chi2.sf(19.9384133779, 6), 0.00274),
        (BERKELEY, "g", 21.7355067781, stats.chi2.sf(21.7355067781, 6), 0.00151),
        (BERKELEY, "cmh", 1.52460666044, 0.216923697056, None),
        (JOBS, "usp", -0.216570435920, None, 0.701),
        (JOBS, "chi2", 21.0545001642, None, 0.281),
        (JOBS, "cmh", 10.2000887578, 0.334531183398, 0.332),
        (JOBS, "trend", 6.6234785066, 0.0100643079349, None),
        (JOBS.sum(axis=0)[None], "trend", 7.63050376113, 0.00573892710098, None),
    ],
)
def test_published_values(strata, test, statistic, asymptotic, permutation):
    found = within(strata, n_resamples=40_000)[test]
    assert found.statistic == pytest.approx(statistic, rel=1e-10)
    assert (found.n, found.n_strata) == (strata.sum(), len(strata))
    if asymptotic:
        assert found.pvalue_asymptotic == pytest.approx(asymptotic, rel=1e-9)
    if permutation:
        assert_near_tail(found.pvalue, permutation, 40_000, 10**6)


def plain_statistics(strata):
    """Each test's definition, for an array [stratum, row, column] without empty pooled levels."""
    parts = [part for part in strata if min(oracle.compact(part).shape) > 1]
    departure, covariance = 0, 0
    for part in parts:
        rows, columns, n = part.sum(axis=1), part.sum(axis=0), part.sum()
        departure += (part - np.outer(rows, columns) / n).ravel()
        genealogies = (n * np.diag(side) - np.outer(side, side) for side in (rows, columns))
        covariance += np.kron(*genealogies) / (n**2 * (n - 1))
    scores = np.outer(*(np.arange(size) + 1 for size in strata.shape[1:])).ravel()
    each = [stats.chi2_contingency(oracle.compact(part), correction=False) for part in parts]
    return {
        "usp": sum(
            part.sum() * oracle.d_hat(oracle.compact(part)) for part in parts if part.sum() > 3
        ),
        "chi2": sum(one.statistic for one in each),
        "cmh": departure @ np.linalg.pinv(covariance, 1e-10) @ departure,
        "trend": (scores @ departure) ** 2 / (scores @ covariance @ scores),
    }


@pytest.mark.slow
@settings(max_examples=15)
@given(
    arrays(
        np.int64,
        st.sampled_from([(2, 3, 2), (3, 2, 2), (2, 2, 3)]),
        elements=st.integers(0, 2),
        fill=st.nothing(),
    ),
    st.booleans(),
)
def test_pvalues_match_the_list_of_all_permutations(strata, shared):
    strata[0] += 1
    observed, tails = plain_statistics(strata), 0
    for parts in product(*(oracle.all_tables(part.sum(1), part.sum(0)) for part in strata)):
        null = plain_statistics(np.array(parts))
        extreme = np.array([null[name] >= value - 1e-9 for name, value in observed.items()])
        tails += extreme * np.prod([float(oracle.probability(part)) for part in parts])
    found = within([strata] * 3, tests=list(observed), share_draws=shared)
    for (name, value), tail in zip(observed.items(), tails, strict=True):
        assert found[name].statistic == pytest.approx(value, abs=1e-9), name
        assert_near_tail(found[name].pvalue, tail, 9999)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "resample"])
def test_trend_without_strata_is_the_correlation_test(method):
    table = np.array([[4, 2, 1, 0], [1, 2, 2, 1], [0, 1, 1, 3]])
    outcomes = oracle.all_tables(table.sum(1), table.sum(0))
    values = np.array([plain_statistics(outcome[None])["trend"] for outcome in outcomes])
    x, y = (side.ravel().repeat(table.ravel()) for side in np.indices(table.shape))
    expected = (table.sum() - 1) * stats.pearsonr(x, y).statistic ** 2
    tail = sum(float(oracle.probability(o)) for o in np.array(outcomes)[values >= expected - 1e-9])
    for given_table in (table, table.T):
        found = ctgpu.independence_test(
            given_table, tests=("trend", "cmh", "chi2_n1"), method=method
        )
        assert (found["trend"].statistic, found["trend"].dof) == (pytest.approx(expected), 1)
        assert_near_tail(found["trend"].pvalue, tail, 10**12 if method == "exact" else 9999)
        assert found["cmh"].statistic == found["chi2_n1"].statistic


def test_trend_warns_of_a_merely_alphabetical_order():
    sizes = ["small", "medium", "large"]
    df = pd.DataFrame({"size": sizes * 9, "n": [1, 2, 3] * 9})
    with pytest.warns(UserWarning, match="'size' as 'large', 'medium', 'small'"):
        ctgpu.screen(df, tests="trend")
    ordered = df.astype({"size": pd.CategoricalDtype(sizes, ordered=True)})
    assert ctgpu.screen(ordered, tests="trend")["statistic"].item() == pytest.approx(26)


@pytest.mark.parametrize(
    "levels",
    [
        ["08", "09", "10", "11"],
        ["1", "2", "10", "20"],
        ["250", "500", "1,000", "2,000.5"],
        ["11/30/2020", "12/31/2020", "1/31/2021", "2/28/2021"],
        ["8:30", "9:30", "10:30", "11:30"],
    ],
)
@pytest.mark.filterwarnings("ignore:trend takes levels as evenly spaced")
def test_trend_orders_labels_by_what_they_spell(levels, frame):
    data = {"x": levels * 3, "y": [0, 0, 1, 1] * 3}
    expected = 11 * stats.pearsonr([0, 1, 2, 3] * 3, data["y"]).statistic ** 2
    for df in (frame(data), pd.DataFrame(data).astype("category")):
        found = df.ctgpu.test("x", "y", tests="trend", method="asymptotic")
        assert found["trend"].statistic == pytest.approx(expected)
        assert list(found.table.index) == levels


@pytest.mark.parametrize(
    "levels",
    [
        ["0-4", "5-9", "other"],
        ["5/2020", "11/2019", "12/2019"],
        ["30 minutes", "1 hour", "2 days"],
        ["250", "500", "1.000"],
        ["1/12/2020", "2/11/2020", "3/10/2020"],
        [datetime.timedelta(days) for days in (2, 5, 10)],
    ],
)
def test_trend_warns_of_any_order_that_it_cannot_tell(levels, frame):
    with pytest.warns(UserWarning, match="cannot tell the order of the levels of 'x'"):
        frame({"x": levels * 3, "y": [0, 1, 1] * 3}).ctgpu.test("x", "y", tests="trend")


@pytest.mark.slow
@pytest.mark.parametrize("test", ["chi2", "usp", "cmh", "trend"])
def test_splitting_within_strata(test, tune):
    tune(draws_before_splitting=255)
    strata = np.array([[[12, 2], [3, 11]], [[9, 1], [2, 14]], [[1, 0], [0, 1]]])
    observed, tail = plain_statistics(strata)[test], 0
    for parts in product(*(oracle.all_tables(part.sum(1), part.sum(0)) for part in strata)):
        if plain_statistics(np.array(parts))[test] >= observed - 1e-9:
            tail += np.prod([float(oracle.probability(part)) for part in parts])
    found = within([strata] * 16, tests=test, n_resamples="auto", resolution=1e-12)[test]
    errors = np.log10(found.pvalue / tail)
    assert tail < 1e-6 and abs(errors.mean()) < 0.3 and errors.std() < 0.5


@pytest.mark.slow
def test_the_level_holds_in_80_tiny_strata_with_a_strong_confounder():
    rng, frames_of = np.random.default_rng(0), 1500
    leanings = rng.dirichlet(np.full(3, 0.5), (frames_of, 80))
    cells = (leanings[..., None] * leanings[..., None, :]).reshape(frames_of, 80, 9)
    strata = rng.multinomial(rng.poisson(6, (frames_of, 80)), cells).reshape(frames_of, 80, 3, 3)
    found = within(strata, n_resamples=255)
    for outcome in found.values():
        assert_at_most_level(outcome.pvalue)
    assert np.mean(found["g"].pvalue_asymptotic <= 0.05) > 0.2


def test_commute_explains_the_link_between_area_and_satisfaction(frame, cli):
    result = frame(SURVEY_FRAME.to_dict(as_series=False)).ctgpu.screen(given="commute")
    assert list(result.columns)[-2:] == ["note", "n_strata"]
    assert_same(result, pl.read_csv(cli("screen", SURVEY, "--given", "commute").stdout.encode()))
    assert set(to_polars(result).filter("significant")["x", "y"].rows()) == {("age", "news")}
    assert len(result) == 30


def test_a_screen_counts_weights_missing_values_and_several_columns_as_by_hand():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.choice([0, 1, 2, np.nan], (400, 4)), columns=list("xyuv"))
    df["w"] = rng.integers(0, 4, len(df))
    for missing, rows in (("drop", df.dropna()), ("level", df.fillna(3))):
        strata = np.zeros((4, 4, 4, 4), int)
        np.add.at(strata, tuple(rows[name].astype(int) for name in "uvxy"), rows["w"])
        expected = within(strata.reshape(16, 4, 4), n_resamples=1).to_pandas()
        options = {"given": ["u", "v"], "weights": "w", "missing": missing, "tests": TESTS}
        columns = ["statistic", "n", "dof", "cramers_v", "n_strata"]
        for found in (
            df.ctgpu.screen(target="x", **options),
            df.ctgpu.test("x", "y", **options).to_pandas(),
        ):
            np.testing.assert_allclose(found[columns], expected[columns])


@pytest.mark.slow
def test_no_order_batch_task_device_or_checkpoint_changes_a_stratified_screen(
    small_blocks, as_accelerator, tmp_path
):
    df = pl.DataFrame(planted_columns(200, 14))
    options = {"given": "c5", "tests": ("usp", "cmh"), "resolution": 0.004}
    for prepare, folder in ((lambda: None, "whole"), (small_blocks, "cut")):
        prepare()
        expected = df.ctgpu.screen(**options)
        with tuned(batch_rows=70, task_seconds=(2e-3, 2e-3)):
            for _ in range(2):
                assert_same(
                    df.lazy().reverse().ctgpu.screen(checkpoint=tmp_path / folder, **options),
                    expected,
                )
    expected = within(JOBS, n_resamples=999).to_polars()
    as_accelerator()
    assert_same(within(JOBS, n_resamples=999).to_polars(), expected)


def test_only_occupied_strata_cost_anything_and_a_pair_with_none_gets_a_note():
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(0, 20, 300) for name in range(22)}
    result = ctgpu.screen(columns, given=list(range(20)))
    assert set(result["note"]) == {"no stratum has two observed levels of both variables"}
    assert result.select("n", "n_strata", "pvalue").rows() == [(300, 0, None)] * 2


def test_the_report_makes_simpsons_paradox_visible():
    result = pd.DataFrame(as_rows(BERKELEY)).ctgpu.test("x", "y", given="z", weights="n")
    lines = {line.split("  ")[0]: line.split() for line in repr(result).splitlines() if line}
    common = StratifiedTable(list(BERKELEY)).oddsratio_pooled
    assert lines["(within strata)"][4] == f"{common:.3g}" == "0.905"
    assert lines["(ignoring strata)"][4] == "1.84"
    corrected = ctgpu.effect_sizes(BERKELEY[0])["cramers_v_corrected"]
    assert f"0 933 {corrected:.3f} 0.349" in " ".join(repr(result).split())
    with pytest.warns(UserWarning, match="this table has strata"):
        ctgpu.effect_sizes(result.table)
    assert ctgpu.effect_sizes(result.table.loc["0"])["cramers_v_corrected"] == corrected
    assert np.array_equal(result.table, BERKELEY.reshape(-1, 2))
    assert result.plot()[1].get_xlabel() == "odds ratio of y = 1, for x = 1 against 0"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "rows"}, 'fixed="rows" does not go with strata'),
        ({"method": "exact"}, 'use method="resample"'),
        ({"target": "age"}, "is in given too"),
        ({"tests": "bp", "resolution": 1e-20}, "with strata not for bp"),
    ],
)
def test_what_does_not_go_with_strata_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SURVEY_FRAME.ctgpu.screen(given="age", **options)
    with pytest.raises(ValueError, match="strata, rows, columns"):
        within([[1, 2], [3, 4]])


@pytest.mark.parametrize("method", ["auto", "resample"])
def test_strata_in_which_nothing_varies_get_a_note(method):
    strata = [[[3, 5], [0, 0]], [[0, 0], [2, 4]]]
    outcome = ctgpu.independence_test(strata, stratified=True, method=method)["chi2"]
    assert np.isnan(outcome.pvalue) and outcome.note.startswith("no stratum has two")
