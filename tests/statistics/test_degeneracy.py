"""Tests that cannot see anything say so."""

import numpy as np
import oracle
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.contingency_tables import mcnemar

import ctgpu

TESTS = ("usp", "chi2", "g", "trend")


def matched(controls, sets=60):
    """The first row of each set is its case, which is exposed more often."""
    case = np.tile(np.arange(1 + controls) == 0, sets)
    exposed = np.random.default_rng(0).random(len(case)) < np.where(case, 0.8, 0.3)
    return pl.DataFrame(
        {"set": np.arange(sets).repeat(1 + controls), "case": case, "exposed": exposed}
    )


@pytest.mark.parametrize(("controls", "blind"), [(1, ["usp", "chi2"]), (2, ["usp"]), (4, ["usp"])])
def test_matched_sets_point_to_cmh(controls, blind):
    with pytest.warns(UserWarning, match='hardly any stratum.*usp in 1 pair.*tests="cmh"'):
        result = matched(controls).ctgpu.screen(given="set")
    assert result.filter(pl.col("note").str.contains("use cmh"))["test"].to_list() == blind
    pooled = matched(controls).ctgpu.screen(given="set", tests="cmh")
    assert pooled["significant", "note"].row(0) == (True, None)


def test_cmh_on_pairs_is_mcnemars_test():
    case, control = matched(1)["exposed"].to_numpy().reshape(-1, 2).T
    expected = mcnemar(np.bincount(2 * case + control).reshape(2, 2), exact=False, correction=False)
    found = matched(1).ctgpu.test("case", "exposed", given="set", tests="cmh")["cmh"]
    assert found.pvalue_asymptotic == pytest.approx(expected.pvalue)


@pytest.mark.slow
def test_one_large_stratum_among_pairs_is_too_little(small_blocks):
    small_blocks()
    df = matched(1, 200).with_columns(pl.col("set").clip(4))
    df = df.with_columns(pl.col("case").alias(f"c{i}") for i in range(30))
    with pytest.warns(UserWarning, match="hardly any stratum"):
        assert "hardly any" in df.ctgpu.test("case", "exposed", given="set")["usp"].note
    with pytest.warns(UserWarning, match="usp in 496 pair"):
        df.ctgpu.screen(
            given="set", tests="usp", keep="significant", n_resamples=9, adjust="none", alpha=0.01
        )


def test_the_summary_counts_pairs_that_some_test_could_take(cli):
    matched(1).write_csv("pairs.csv")
    said = cli("screen", "pairs.csv", "--given", "set").stderr
    assert "0 of 1 pairs" in said and "usp could test none" in said and "--tests cmh" in said
    assert (
        "none of the 1 pair"
        in cli("screen", "pairs.csv", "--given", "set", "--tests", "usp").stderr
    )


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=4, max_size=8))
def test_a_note_says_just_when_all_tables_with_the_margins_tie(rows):
    table = np.zeros((4, 3), int)
    np.add.at(table, tuple(zip(*rows, strict=True)), 1)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) > 1:
        every = oracle.all_tables(table.sum(axis=1), table.sum(axis=0))
        for name, found in ctgpu.independence_test(
            list(every), tests=TESTS, method="exact"
        ).items():
            is_constant = np.ptp(found.statistic) < 1e-9
            noted = {"no permutation" in (note or "") for note in found.note}
            assert noted == {is_constant} or (name == "trend" and noted == {False}), name
