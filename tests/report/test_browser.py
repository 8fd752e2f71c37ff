"""The page of `report`, in Chromium."""

import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from auditing.themes import questionnaire
from auditing.verdicts import strong_confounder
from playwright.sync_api import sync_playwright
from support import SURVEY

import ctgpu

pytestmark = pytest.mark.slow
HOSTILE = ["</script><b>", "<img src=x onerror=alert(1)>", "\"'&amp;{{ 7 * 7 }}", "<!--<script>"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None and not os.environ.get("CTGPU_NEEDS_BROWSER"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path):
    """Open a report or some HTML. Any error, dialog or further request fails the test."""
    file, troubles, tabs = tmp_path / "page.html", [], []

    def open_page(report, **options):
        file.write_text(report, "utf-8") if isinstance(report, str) else report.save(file)
        tabs.append(tab := browser.new_page(**options))
        for event in ("pageerror", "console", "dialog"):
            tab.on(event, lambda trouble: troubles.append(trouble))
        tab.on("request", lambda request: request.url == file.as_uri() or troubles.append(request))
        tab.goto(file.as_uri())
        return tab

    yield open_page
    for tab in tabs:
        tab.close()
    assert not troubles


@pytest.fixture(scope="module")
def survey():
    return pd.read_csv(SURVEY)


@pytest.fixture(scope="module")
def report(survey):
    return survey.ctgpu.report()


def shown_counts(tab):
    head, *rows = (
        row.locator("> *").all_text_contents() for row in tab.locator("#counts tr").all()
    )
    counts = [[int(cell.strip("▲▼ ")) for cell in row[1:]] for row in rows]
    return pd.DataFrame(counts, [row[0] for row in rows], head[1:])


def listed(tab):
    return tab.locator("#rows .name").all_text_contents()


@pytest.mark.parametrize("place", ["#findings", "#map", "#heatmap", "#rows"])
def test_a_click_anywhere_opens_the_pair_with_its_counts(place, survey, report, opened):
    tab = opened(report)
    for rank, (x, y) in enumerate(report.findings[["x", "y"]][:3].to_numpy()):
        target = tab.locator(f"{place} [data-pair='{rank}']")
        target = target.locator("rect").first if place == "#heatmap" else target
        # A level line has no height of its own.
        target.scroll_into_view_if_needed()
        box = target.bounding_box()
        tab.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        assert tab.inner_text("#detail-name") == f"{x} × {y}"
        counts, expected = shown_counts(tab), pd.crosstab(survey[x], survey[y])
        expected = expected if set(counts.index) == set(expected.index) else expected.T
        assert np.array_equal(counts, expected.loc[counts.index, counts.columns])
        shares = [f"{count / counts.iloc[0].sum():.0%}" for count in counts.iloc[0]]
        assert tab.locator(".stack").first.locator("b").all_text_contents() == shares
        tab.click("#swap")
        assert shown_counts(tab).equals(counts.T)
        tab.click("#close")


def test_an_explained_pair_leads_to_its_control(report, opened):
    tab = opened(report)
    tab.select_option("#kind", "explained")
    assert listed(tab) == ["area× satisfaction"]
    tab.click("#rows button")
    assert "Within the levels of “commute”" in tab.inner_text("#explains")
    assert "USP" in tab.inner_text("#tests") and "χ²" in tab.inner_text("#tests")
    tab.click("#explains button")
    assert tab.inner_text("#detail-name") == "area × commute"


def test_the_table_sorts_and_searches(report, opened):
    tab = opened(report)
    by_strength = report.findings.sort_values("strength")
    tab.click("[data-sort=strength]")
    tab.click("[data-sort=strength]")
    assert listed(tab) == list(by_strength["x"] + "× " + by_strength["y"])
    tab.fill("#search", "COMM area")
    assert listed(tab) == ["area× commute"]
    tab.click(".node[title=news]")
    assert listed(tab) == ["age× news"]


def test_a_keyboard_is_enough(report, opened):
    tab = opened(report)
    tab.keyboard.press("Tab")
    for focus in (None, ".link[data-pair='0']"):
        focus and tab.focus(focus)
        tab.keyboard.press("Enter")
        assert tab.is_visible("#counts")
        tab.keyboard.press("Escape")
        assert not tab.is_visible("#counts")


@pytest.mark.parametrize("target", [None, HOSTILE[0]])
def test_names_and_labels_stay_text(target, opened):
    rng = np.random.default_rng(0)
    cause = rng.integers(0, 4, 400)
    noisy = np.where(rng.random((4, 400)) < 0.7, cause, rng.integers(0, 4, (4, 400)))
    df = dict(zip(HOSTILE, np.array(HOSTILE)[noisy], strict=True)) | {"<u>": rng.random(400)}
    with pytest.warns(UserWarning, match="left out '<u>'"):
        tab = opened(ctgpu.report(df, target=target))
    assert all(name in tab.inner_text("#rows") for name in HOSTILE)
    assert "<u>" in tab.inner_text("#doubts")
    tab.click("#rows button")
    assert set(shown_counts(tab).index) == set(HOSTILE)
    assert tab.locator("img").count() == 0 and tab.locator("script").count() == 2


def test_long_questions_fit_a_narrow_screen(survey, opened):
    asked = survey.add_prefix("Thinking of the last twelve months, what would you say of your ")
    for target in (None, asked.columns[1]):
        tab = opened(asked.ctgpu.report(target=target), viewport={"width": 360, "height": 700})
        assert tab.evaluate("document.documentElement.scrollWidth") == 360
        assert all(box.bounding_box()["width"] < 360 for box in tab.locator(".map:visible").all())


def test_in_a_notebook_it_works_and_leaves_the_styles_alone(report, opened):
    style = "getComputedStyle(document.querySelector('h1')).cssText + document.body.offsetLeft"
    style += " + getComputedStyle(document.querySelector('h1')).font"
    alone = opened("<!DOCTYPE html><h1>Cell</h1>").evaluate(style)
    tab = opened(f"<!DOCTYPE html><meta charset=utf-8><h1>Cell</h1>{report._repr_html_() * 2}")
    assert tab.evaluate(style) == alone
    tab.frames[2].click(".card")
    assert tab.frames[2].is_visible("#counts") and not tab.frames[1].is_visible("#counts")


def test_a_thousand_linked_columns_make_a_small_page(opened, tmp_path):
    rng = np.random.default_rng(0)
    causes = rng.integers(0, 2, (25, 400)).repeat(40, axis=0)
    df = dict(enumerate(causes ^ (rng.random(causes.shape) < 0.15)))
    report = ctgpu.report(df, controls=0, progress=False)
    tab = opened(report)
    assert len(report.findings) > 19_000 and (tmp_path / "page.html").stat().st_size < 5e6
    assert sys.getsizeof(report._repr_html_()) < 8e6
    assert "leaves out the other" in tab.inner_text("#pairs") and len(listed(tab)) == 25


def test_with_strata_a_pair_opens_on_the_most_telling_one(survey, opened):
    tab = opened(survey.ctgpu.report(["area", "commute"], given="age"))
    tab.click(".card")
    age = tab.text_content("#stratum option").split("“")[1].split("”")[0]
    assert shown_counts(tab).to_numpy().sum() == (survey["age"] == age).sum()
    tab.select_option("#stratum", "all")
    assert shown_counts(tab).to_numpy().sum() == len(survey)


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_comparison_is_a_plain_table_whose_labels_stay_text(opened, in_notebook):
    labels = [*HOSTILE, "$a$"]
    table = ctgpu.compare({HOSTILE[1]: labels * 8, "arm": HOSTILE[:2] * 20}, "arm")
    page = f'<meta charset="utf-8">{table._repr_html_()}' if in_notebook else table
    tab = opened(page, viewport={"width": 375, "height": 600})
    assert tab.locator("tbody th").all_text_contents() == [HOSTILE[1], *sorted(labels)]
    assert tab.locator("tbody tr").nth(1).locator("td").all_text_contents()[:2] == ["4 (20.0%)"] * 2
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375
    # A word processor would drop a style sheet.
    assert tab.locator("style, script, img, b b").count() == 0


def test_a_floor_is_marked_and_an_untried_link_has_nothing_left(opened):
    df = strong_confounder(np.random.default_rng(0), odds_ratio=0.3, levels=2)
    tab = opened(ctgpu.report(df, target="y"))
    assert tab.locator("#rows .left").all_text_contents()[0] == "–"
    assert tab.locator("#ranking .untried").count() == tab.locator("#ranking .fill").count() == 1
    tab.click("#rows [data-pair='0']")
    assert "not tested within other columns" in tab.inner_text("#explains")
    assert "USP" not in tab.inner_text("#tests")
    tab.click("#close")
    tab.click("#rows [data-pair='1']")
    assert re.search(r"\(p ≤ 1e-\d\d\)", tab.inner_text("#explains"))


def test_a_theme_lists_its_links_and_no_name_breaks_within_a_word(opened):
    df = questionnaire(np.random.default_rng(0), 3, 1000, items=4)
    df.columns = [f"<b>Satisfaction{name[-2:]}_with_neighbourhood_{name[:3]}" for name in df]
    df["hours_of_television_per_schoolday"] = (df.iloc[:, 0] + df.iloc[:, -1]) > 4
    report = ctgpu.report(df, controls=0)
    tab = opened(report)
    assert (
        tab.locator("#themes li").count() == tab.locator(".wide .theme, .any .theme").count() == 3
    )
    assert tab.locator("b b").count() == 0
    pieces_on_several_lines = """[...document.querySelectorAll(".node span")]
        .flatMap((name) => [...name.childNodes]).filter((piece) => piece.nodeType === 3)
        .filter((piece) => {
            const range = new Range();
            range.selectNodeContents(piece);
            return new Set([...range.getClientRects()].map((box) => box.top)).size > 1;
        }).length"""
    assert tab.evaluate(pieces_on_several_lines) == 0
    tab.click("#themes [data-theme='2']")
    assert len(listed(tab)) == len(report.findings.query("x_theme == 2 and y_theme == 2")) == 6
