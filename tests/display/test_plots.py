"""Plots and reports show the right numbers, and users' text stays text."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from support import SURVEY, random_columns, rows

import ctgpu

QUICK = {"tests": "chi2", "method": "asymptotic"}
HOSTILE = ["<script>alert(1)</script>", r"$\notmath{$", "$5 to $9", "Город"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def marked(ax, kind):
    (marks,) = (marks for marks in ax.collections if marks.get_label() == kind)
    return {(labels(ax)[int(i)], labels(ax)[int(j)]) for j, i in marks.get_offsets()}


def blocks(count=8, n=400):
    """Even columns follow one hidden cause, and odd ones another."""
    rng = np.random.default_rng(0)
    causes = rng.integers(0, 3, (2, n))
    return {
        f"c{i}": np.where(rng.random(n) < 0.7, causes[i % 2], rng.integers(0, 3, n))
        for i in range(count)
    }


def test_the_heatmap_clusters_colours_and_marks(frame):
    columns = blocks() | {"same": np.zeros(400, int)}
    result = ctgpu.screen(frame(columns), list(columns), **QUICK)
    _, given = pyplot.subplots()
    ax = ctgpu.plot_screen(result, ax=given)
    assert ax is given
    parities = [int(name[1]) % 2 for name in labels(ax) if name != "same"]
    assert np.count_nonzero(np.diff(parities)) == 1
    image, place = ax.images[-1].get_array(), labels(ax).index
    for row in rows(result):
        pair = (row["x"], row["y"])
        assert (pair in marked(ax, "untestable")) == (row["pvalue"] is None)
        cell = image[place(row["y"]), place(row["x"])]
        assert cell == row["cramers_v_corrected"] if row["significant"] else cell is np.ma.masked


def test_pairs_that_only_a_later_test_finds_are_coloured_and_ringed():
    result = ctgpu.screen(blocks(4))
    result = result.with_columns(
        pl.col("significant") & ((pl.col("test") != "usp") | (pl.col("x") != "c0"))
    )
    ax = ctgpu.plot_screen(result)
    assert marked(ax, "disputed") == {("c0", "c2"), ("c2", "c0")}
    assert ax.images[-1].get_array().count() == 4
    assert ctgpu.plot_screen(result, test="usp").images[-1].get_array().count() == 2


def test_many_columns_are_cut_to_the_most_associated_ones():
    columns = {
        f"noise{name}": values for name, values in random_columns(400, 70, seed=1).items()
    } | blocks()
    ax = ctgpu.plot_screen(ctgpu.screen(columns, **QUICK), max_columns=8)
    assert set(labels(ax)) == set(blocks())
    assert "8 most associated of 78 columns" in ax.get_title()


def test_a_target_gives_a_strip():
    ax = ctgpu.plot_screen(ctgpu.screen(blocks(), target="c0", **QUICK))
    assert ax.images[0].get_array().shape == (7, 1)
    assert set(labels(ax)[:3]) == {"c2", "c4", "c6"}


def test_sixty_long_names_leave_room_for_the_picture():
    question = "Which of these dishes are usually served at your family's dinner? Select all - "
    columns = {question + name: values for name, values in blocks(60).items()}
    ax = ctgpu.plot_screen(ctgpu.screen(columns, **QUICK))
    ax.figure.canvas.draw()
    assert len(set(labels(ax))) == 60
    assert min(ax.get_position().size) > 0.55


def test_one_pair_shows_its_residuals_and_its_statistic():
    table = [[12, 5, 9], [3, 14, 8]]
    result = ctgpu.independence_test(table)
    for ax in (None, pyplot.subplots(1, 2)[1], pyplot.subplots()[1]):
        left, right = result.plot("chi2", ax=ax)
        np.testing.assert_array_equal(left.images[0].get_array(), ctgpu.residuals(table).adjusted)
        assert right.lines[0].get_xdata()[0] == result["chi2"].statistic
        assert ax is None or left is np.ravel(ax)[0]
        (bars,) = (own for own in left.figure.axes if own.get_title() == "column, by row")
        assert " ".join(text.get_text() for text in bars.texts) == "46% 12% 19% 56% 35% 32%"


def test_an_infinite_statistic_is_marked_at_the_edge():
    _, right = ctgpu.independence_test([[9, 0], [0, 9]], tests="neyman").plot()
    assert "off the scale" in right.get_legend().get_texts()[0].get_text()


def test_the_report_has_the_table_tests_effect_and_cells():
    df = pd.DataFrame(
        {"drink": ["tea", "tea", "milk", "milk"], "guess": ["a", "b"] * 2, "w": [10, 30, 30, 10]}
    )
    result = df.ctgpu.test("drink", "guess", weights="w")
    for shown in (repr(result), result._repr_html_()):
        for words in (
            "drink × guess, n = 80",
            "milk",
            f"{result['usp'].pvalue:.3g}",
            "V 0.500",
            "+4.5",
            "75%",
            "3.27 to 24.8",
        ):
            assert words in shown
    assert "the largest of 40 × 40" in repr(ctgpu.independence_test(np.ones((40, 40)), **QUICK))
    assert "never observed" in repr(ctgpu.independence_test([[0, 0], [0, 0]]))
    assert repr(ctgpu.independence_test(np.ones((30, 2, 2)))).startswith("30 tables")


def test_labels_stay_text():
    df = pd.DataFrame(dict.fromkeys(HOSTILE, HOSTILE * 5))
    result = df.ctgpu.test(HOSTILE[0], HOSTILE[1], **QUICK)
    html = result._repr_html_()
    assert "<script" not in html and "&lt;script&gt;" in html
    assert html.count("$") == html.count("<span>$</span>") > 0
    for ax in (result.plot()[0], ctgpu.plot_screen(df.ctgpu.screen(**QUICK))):
        svg = io.StringIO()
        with pyplot.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(svg, format="svg")
        assert "<script" not in svg.getvalue() and ">$5 to $9<" in svg.getvalue()


def test_the_command_saves_the_heatmap(cli):
    assert cli("screen", SURVEY, "--plot", "map.png").exit_code == 0
    assert pyplot.imread("map.png").std() > 0.1


def test_what_cannot_be_plotted_is_refused(cli, monkeypatch):
    with pytest.raises(ValueError, match="holds a batch"):
        ctgpu.independence_test(np.ones((2, 2, 2))).plot()
    with pytest.raises(ValueError, match="frame from ctgpu.screen"):
        ctgpu.plot_screen(pd.read_csv(SURVEY))
    with pytest.raises(ValueError, match="no test 'g'; it has chi2"):
        ctgpu.plot_screen(ctgpu.screen(blocks(), **QUICK), test="g")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "plot extra" in cli("screen", SURVEY, "--plot", "map.png").stderr
    assert not Path("map.png").exists()
