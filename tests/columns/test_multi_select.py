"""Answers that list several options."""

import polars as pl
import pytest
from bikes import QUICK
from scipy import stats
from support import assert_same, save

import ctgpu


def test_multi_select_answers(frame, cli):
    tools = ["A", "B; C", "A;C", "B", "", None] * 10
    df = frame({"group": ["one", "two"] * 30, "tools": tools})
    with pytest.warns(UserWarning, match='split={"tools": ";"}'):
        ctgpu.screen(df)
    result = ctgpu.screen(df, split={"tools": ";"}, tests="fisher")
    assert list(result["y"]) == ["tools: A", "tools: B", "tools: C"] and set(result["n"]) == {40}
    assert result["pvalue"][0] == pytest.approx(stats.fisher_exact([[20, 0], [0, 20]]).pvalue)
    assert_same(ctgpu.screen(df, ["group", "tools"], split={"tools": ";"}, tests="fisher"), result)
    save("data.csv", [["group", "tools"], *zip(df["group"], tools, strict=True)])
    assert "--split tools ';'" in cli("screen", "data.csv").stderr
    done = cli("screen", "data.csv", "--split", "tools", ";", "--tests", "fisher")
    assert_same(pl.read_csv(done.stdout.encode()), result)


def test_options_are_not_cut_inside_brackets():
    answers = ["Chat (one, two [a, b]), Phone", "Email", "Email, Phone", "Chat (one, two [a, b])"]
    result = ctgpu.screen({"y": [0, 1, 1] * 8, "by": answers * 6}, split={"by": ","}, **QUICK)
    assert set(result["y"]) == {"by: Chat (one, two [a, b])", "by: Email", "by: Phone"}
