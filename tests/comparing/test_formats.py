"""A comparison in a terminal, in files and from the command line. The data are simulated."""

import io
import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from python_calamine import CalamineWorkbook
from support import SURVEY, assert_same, piped

import ctgpu
from ctgpu.integrations._comparing.paper_table import PaperTable
from ctgpu.integrations._comparing.table_files import write_workbook

HOSTILE = {
    "=cmd()": ["=1+1", "http://a.invalid", "<b>\x1b[2J", "@x\ud800"] * 10,
    "arm": ["=a", "+b"] * 20,
}


def test_a_terminal_gets_plain_text_that_fits(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = repr(pd.read_csv(SURVEY).ctgpu.compare("area", ["commute", "age"]))
    assert max(map(len, text.splitlines())) <= 80 and text.count("n = ") == 3


@pytest.mark.filterwarnings("ignore")
def test_names_and_labels_stay_text(tmp_path):
    labels = pd.Series(HOSTILE["=cmd()"], dtype=object)
    table = ctgpu.compare(HOSTILE | {"=cmd()": labels}, "arm")
    for name in ("t.xlsx", "t.csv", "t.html", "t.jsonl"):
        table.save(tmp_path / name)
    shown, figures = (cells_of(tmp_path / "t.xlsx", name) for name in ("Table", "Figures"))
    assert shown[2][0] == figures[1][0] == "=cmd()" and "=1+1 †" in [row[0] for row in shown]
    assert sum(row[3] for row in figures[1:]) == 40
    assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith("'=cmd(),")
    assert "<b>\x1b" not in (tmp_path / "t.html").read_text() and "\x1b" not in repr(table)
    assert json.loads((tmp_path / "t.jsonl").read_text().splitlines()[1])["smd"] == float("inf")


def test_a_bad_destination_is_refused(tmp_path):
    table = ctgpu.compare({"a": [0, 1] * 9, "b": [0, 1] * 9}, "a")
    with pytest.raises(ValueError, match="must end in one of .html"):
        table.save(tmp_path / "table.docx")
    with pytest.raises(OSError, match="could not be written"):
        table.save(tmp_path / "no" / "table.xlsx")


def test_the_command_gives_the_figures_of_the_frame(cli):
    expected = ctgpu.compare(pl.read_csv(SURVEY), "area", ["age", "pet"], reference="village")
    chosen = ("--columns", "age,pet", "--reference", "village")
    done = cli("compare", SURVEY, "--by", "area", *chosen, "-o", "t.parquet")
    assert "of 2 columns differ" in done.stderr
    assert_same(pl.read_parquet("t.parquet"), expected.frame)
    assert (
        json.loads(pl.read_parquet_metadata("t.parquet")["ctgpu"])["settings"]["reference"]
        == "village"
    )
    assert set(piped(cli("compare", SURVEY))["group"]) == {"Overall"}


def test_each_input_can_be_a_group(cli):
    df = pd.read_csv(SURVEY)[["age", "pet"]]
    df[:300].to_csv("train.csv", index=False)
    df[300:].drop(columns="pet").to_parquet("test.parquet")
    assert piped(cli("compare", "train.csv", "test.parquet"))["group"][:2].to_list() == [
        "train",
        "test",
    ]
    cli("compare", "train.csv", "test.parquet", "-o", "t.html")
    assert "lacks the column(s)" in Path("t.html").read_text("utf-8")


def cells_of(path, sheet):
    book = CalamineWorkbook.from_path(path)
    return book.get_sheet_by_name(sheet, load_merged_cells=False).to_python()


def test_plain_numbers_need_no_guard_and_markup_stays_text(tmp_path):
    table = ctgpu.compare(
        {"x": [-1, 2] * 9, "y": ["<r>a & b</r>", "-a"] * 9, "arm": [0, 1] * 9}, "arm"
    )
    table.save(tmp_path / "t.csv")
    levels = pl.read_csv(tmp_path / "t.csv")["level"].unique(maintain_order=True)
    assert levels.to_list() == ["-1", "2", "'-a", "<r>a & b</r>"]
    table.save(tmp_path / "t.xlsx")
    assert cells_of(tmp_path / "t.xlsx", "Figures")[-1][1] == "<r>a & b</r>"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["t.xlsx", "t.csv", "t.html", "t.jsonl", "t.parquet"])
def test_a_name_with_a_lone_surrogate_is_saved(name, tmp_path):
    odd = pd.Index(["a\ud800", "arm\udc00"], dtype=object)
    df = pd.DataFrame([[1, 0], [None, 1], [2, 1]] * 9, columns=odd)
    ctgpu.compare(df, odd[1], [odd[0]]).save(tmp_path / name)
    assert (tmp_path / name).stat().st_size > 0
    assert list(ctgpu.inspect_columns(df)["column"]) == list(odd)
    assert ctgpu.screen(df, pl.selectors.all(), tests="chi2")["x"][0] == odd[0]


def test_what_a_workbook_cannot_hold_is_refused(tmp_path):
    table = ctgpu.compare({"x": ["a" * 40_000, "b"] * 9, "arm": [0, 1] * 9}, "arm")
    with pytest.raises(ValueError, match="holds 32,767 characters"):
        table.save(tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="1,048,577 rows, and a sheet holds 1,048,576"):
        write_workbook(PaperTable("", [], [], []), pl.DataFrame({"a": range(2**20)}), io.BytesIO())
