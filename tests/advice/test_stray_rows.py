"""Totals, units, further headers and refusals, wherever they lie."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import piped, random_columns, save

import ctgpu
from ctgpu._support.tuning import tuned

NAMES = ["fever", "rash", "cough"]
# Exactly independent.
ROWS = [list(row) for row in product([0, 1], repeat=3)] * 15
QUICK = {"tests": "chi2", "method": "asymptotic"}


def assert_clean(done):
    assert set(piped(done)["n"]) == {120} and set(piped(done)["pvalue"]) == {1}
    assert "level of its own" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize(
    ("below", "footer"), [([[60, 60, 60]], 1), ([["", "", ""], [60, 60, 60], [0.5, 0.5, 0.5]], 2)]
)
def test_summary_rows_are_named_with_the_flag_that_skips_them(name, below, footer, cli):
    said = cli("screen", save(name, [NAMES, *ROWS, *below])).stderr
    assert said.count("level of its own") == 1
    assert "row 121" in said and f"--skip-footer {footer}" in said
    for count in {footer, len(below)}:
        assert_clean(cli("screen", name, "--skip-footer", count))


def test_a_footer_may_be_ragged_and_each_file_loses_its_own(cli, tune):
    tune(batch_rows=2)
    for name in ("a.csv", "b.csv"):
        save(name, [NAMES, *ROWS[: 64 if name == "a.csv" else 56], ["Source: us"], ["a", "b"], []])
    assert "--skip-footer" in cli("screen", "a.csv").stderr
    assert_clean(cli("screen", "a.csv", "b.csv", "--skip-footer", 2))


def test_a_typed_file_has_a_footer_too(cli, tune):
    tune(batch_rows=11)
    pl.DataFrame([*ROWS, [7, 7, 7], [8, 8, 8]], NAMES, orient="row").write_parquet("data.parquet")
    assert "--skip-footer 2" in cli("screen", "data.parquet").stderr
    assert_clean(cli("screen", "data.parquet", "--skip-footer", 2))


@pytest.mark.slow
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
@given(place=st.sampled_from([0, 299]) | st.integers(0, 299))
def test_the_fix_for_a_frame_removes_the_row(library, place):
    columns = random_columns(300, 10, levels=2)
    for name in ("c1", "c4", "c7"):
        columns[name][place] = 9
    df = library(columns)
    with tuned(batch_rows=64), pytest.warns(UserWarning) as said:
        ctgpu.screen(df, **QUICK)
    (message,) = (str(warning.message) for warning in said)
    assert f"row {place + 1} of" in message and "in 3 columns" in message
    fix = message.split("if so, use ")[1].split(", or make")[0]
    assert set(ctgpu.screen(eval(fix, {"df": df, "pl": pl}), **QUICK)["n"]) == {299}


@pytest.mark.filterwarnings("ignore:.*in both")
def test_rows_of_weight_zero_count_in_the_rows_number():
    rows = [[0, 0, 0, 0], *([*row, 3] for row in ROWS), [5, 5, 5, 360]]
    with pytest.warns(UserWarning, match="last 1 row.*row 122 "):
        ctgpu.screen(pl.DataFrame(rows, [*NAMES, "n"], orient="row"), weights="n", **QUICK)


def test_the_file_is_named_among_several(cli):
    save("a.csv", [NAMES, *ROWS])
    save("b.csv", [NAMES, ["mg", "cm", "kg"], *ROWS])
    said = cli("screen", "a.csv", "b.csv").stderr
    assert "b.csv: the first 1 row(s)" in said and "--header-rows 2" in said


def test_a_header_that_comes_back_twice(cli):
    assert "repeats the header" in cli("screen", save("data.csv", [NAMES, *ROWS] * 3)).stderr


def test_rare_levels_that_meet_by_chance_are_no_stray_rows(recwarn):
    rng = np.random.default_rng(0)
    for _ in range(30):
        ctgpu.screen(dict(enumerate(rng.geometric(0.6, (40, 200)))), **QUICK)
    assert not recwarn


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize(
    "notes", [[["Ward list", "", "draft"], ["Week 12", "checked", ""]], [["Exported", "Monday"]]]
)
def test_the_header_is_found_below_notes(name, notes, cli):
    done = cli("screen", save(name, [*notes, NAMES, *ROWS]))
    assert_clean(done)
    assert set(piped(done)["x"]) == {"fever", "rash"} and "--skip-rows" in done.stderr


def test_a_header_with_a_blank_for_its_index_is_no_note(cli):
    rows = [["", *NAMES], ["no.", "mg", "cm", "kg"], *([i, *row] for i, row in enumerate(ROWS))]
    assert "--header-rows 2" in cli("screen", save("data.csv", rows)).stderr
