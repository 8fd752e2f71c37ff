"""What the page of `report` holds. `test_browser.py` has what it does."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SDS, SURVEY, assert_same, random_columns, save

import ctgpu
from ctgpu.integrations._report import link_map, pair_views


def page_of(report):
    return html.unescape(re.search('srcdoc="([^"]*)"', report._repr_html_())[1])


def text_of(page):
    visible = re.sub(r"(?s)<(style|script).*?</\1>|<[^>]*>", "", page)
    return " ".join(html.unescape(visible).split())


def data_of(page):
    return json.loads(re.search('id="data">(.*?)</script>', page)[1])


def tables_of(page):
    data = data_of(page)
    for pair in data["pairs"]:
        columns = [data["columns"][str(end)] for end in pair["ends"]]
        sides = [
            pd.Index([column["labels"][level] for level in levels], name=column["name"])
            for column, levels in zip(columns, pair["levels"], strict=True)
        ]
        yield pd.DataFrame(pair["counts"], *sides)


def test_a_report_has_the_findings_of_explain_and_their_counts(frame, tmp_path):
    survey = pd.read_csv(SURVEY)
    df = frame({name: own.replace({np.nan: None}).tolist() for name, own in survey.items()})
    report = df.ctgpu.report()
    assert_same(*(own[["x", "y", "summary"]] for own in (report.findings, df.ctgpu.explain())))
    report.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page == page_of(report)
    tables = list(tables_of(page))
    assert [table.index.name for table in tables] == list(report.findings["x"])
    for table in tables:
        counted = pd.crosstab(survey[table.index.name], survey[table.columns.name])
        assert np.array_equal(counted.loc[table.index, table.columns], table)
    for words in (report.findings["summary"][0], ctgpu.__version__, "seed=0", "controls=2"):
        assert words in text_of(page)


def test_the_order_of_rows_leaves_no_trace():
    survey = pl.read_csv(SURVEY)
    assert page_of(ctgpu.report(survey)) == page_of(ctgpu.report(survey.reverse()))


def test_ordered_levels_keep_their_order_and_the_others_follow_the_pattern():
    rng = np.random.default_rng(0)
    rank = rng.integers(0, 4, 2000)
    sizes, pay = (
        ["tiny", "small", "big", "huge"],
        ["$0-$999", "$1,000-$4,999", "$5,000+", "$20,000+"],
    )

    def near(labels):
        return np.array(labels)[(rank + rng.integers(-1, 2, len(rank))).clip(0, 3)]

    df = {"size": near(sizes), "pet": near(["mouse", "cat", "wolf", "horse"]), "pay": near(pay)}
    report = ctgpu.report(df, target="size", order={"size": sizes})
    tables = {table.columns.name: table for table in tables_of(page_of(report))}
    assert list(tables["pet"].index) == sizes and list(tables["pay"].columns) == pay
    assert list(tables["pet"].columns) == ["mouse", "cat", "wolf", "horse"]
    assert 'id="ranking"' in page_of(report) and 'id="heatmap"' not in page_of(report)


def test_doubts_are_in_the_readers_terms_and_show_no_folder(cli, tmp_path):
    rng = np.random.default_rng(0)
    rows = [[*rng.choice(["y", "n"], 3), rng.random()] for _ in range(100)] + [[9, 9, 9, 0.5]]
    file = save(str(tmp_path / "ward.csv"), [["a", "b", "c", "height"], [""] * 4, *rows])
    assert cli("report", file, "-o", "page.html").exit_code == 0
    text = text_of(Path("page.html").read_text("utf-8"))
    assert "ward.csv: the last 1 row(s)" in text and str(tmp_path) not in text
    assert "ward.csv: passed over 1 row(s)" in text
    assert "--skip-footer 1" in text and "For the authorBin them with --bins" in text
    with pytest.warns(UserWarning, match="level of its own|left out 'height'"):
        text = text_of(page_of(ctgpu.report(pd.read_csv(file).dropna())))
    assert "df.iloc[:-1]" in text and "bins=, or name in columns= to use." in text


def test_a_page_without_findings_says_what_could_have_been_detected():
    df = {"a": list("xy") * 200, "b": list("uuvv") * 100}
    text = text_of(page_of(ctgpu.report(df)))
    assert "none is significant" in text and "n = 400 in a 2×2 table" in text
    v = float(re.search(r"V of about (\S+)", text)[1])
    for rounding, sign in ((-0.005, 1), (0.005, -1)):
        cells = (1 + (v + rounding) * np.array([[1, -1], [-1, 1]])) / 4
        study = ctgpu.power(cells, 400, tests="chi2", alpha=0.025, method="asymptotic")["chi2"]
        assert sign * (study.power - 0.8) < SDS * study.stderr


def test_a_page_that_would_be_too_large_says_what_it_leaves_out(monkeypatch):
    monkeypatch.setattr(pair_views, "MOST_BYTES", 1500)
    report = ctgpu.report(pl.read_csv(SURVEY))
    held = len(data_of(page_of(report))["pairs"])
    assert 0 < held < len(report.findings)
    assert f"leaves out the other {len(report.findings) - held}." in text_of(page_of(report))


def test_very_many_levels_are_merged_without_losing_a_count():
    x = np.arange(3000) % 150
    page = page_of(ctgpu.report({"x": x, "y": x % 2}, ["x", "y"]))
    (pair,) = data_of(page)["pairs"]
    assert np.shape(pair["counts"]) == (100, 2) and np.sum(pair["counts"]) == 3000


def test_marks_compare_within_strata():
    z, x = random_columns(3000, 2, levels=2).values()
    # All strata together, y has more of level 1 where x is 1. Within each, it has less.
    x = np.where(np.arange(3000) % 4, z, x)
    y = np.random.default_rng(1).random(3000) < 0.3 + 0.6 * z - 0.25 * x
    (pair,) = data_of(page_of(ctgpu.report({"x": x, "y": y, "z": z}, given="z")))["pairs"]
    assert ctgpu.residuals(pair["counts"]).adjusted[1, 1] > 0
    assert [residual < 0 for i, j, residual in pair["marks"] if i == j == 1] == [True]


@settings(max_examples=8)
@given(st.lists(st.lists(st.integers(0, 60), min_size=2, max_size=2, unique=True), min_size=1))
def test_no_name_on_the_map_meets_another_or_an_unrelated_line(ends):
    drawn = link_map.lay_out(ends, longest_name=60, room=link_map.DESKTOP)
    for pair, points in zip(ends, drawn.lines, strict=False):
        assert [tuple(points[0]), tuple(points[-1])] == [drawn.centres[end] for end in pair]
        along = np.linspace(points[:-1], points[1:], 200)
        for column in drawn.centres.keys() - pair:
            assert not (abs(along - drawn.centres[column]) < link_map.BOX / 2).all(axis=-1).any()
    centres = np.array(list(drawn.centres.values()))
    overlaps = (abs(centres[:, None] - centres) < link_map.BOX).all(axis=-1)
    assert np.array_equal(overlaps, np.eye(len(centres)))
    assert (centres >= link_map.BOX / 2).all() and (centres <= drawn.size - link_map.BOX / 2).all()


def test_a_title_heads_the_page_and_a_line_of_text_outlasts_the_frame(cli):
    report = ctgpu.report(pl.read_csv(SURVEY), title="Towns & <people>")
    assert "<h1>Towns &amp; &lt;people&gt;</h1>" in page_of(report)
    assert "report.html" in report._repr_html_().split("</iframe>")[1]
    cli("report", SURVEY, "-o", "page.html", "--title", "Towns")
    assert "<h1>Towns</h1>" in Path("page.html").read_text("utf-8")


def test_a_bad_destination_is_refused(cli):
    assert "must end in one of .html" in cli("report", SURVEY, "-o", "page.csv").stderr
    assert cli("report", SURVEY).exit_code == 2
    with pytest.raises(OSError, match="could not be written"):
        ctgpu.report(pl.read_csv(SURVEY)).save("nowhere/page.html")
