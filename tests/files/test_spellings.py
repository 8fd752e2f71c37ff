"""Numbers, dates and accents are read as meant, however a file writes them."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same, save

import ctgpu

QUICK = {"tests": "chi2", "method": "asymptotic"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (["1", "1.0", "2", "2.00"], 2),
        (["1", "1,0", "+1", "1e0"], 1),
        (["0", "-0.0", "−1", "-1"], 2),
        (["1", "1.000", "0.000"], 2),
        (["1", "1.000", "2"], 3),
        (["1", "1,000", "1000"], 3),
        (["1", "01", "1.0"], 3),
        (["250", "250.0", "V58"], 3),
        (["9007199254740992", "9007199254740993", "9007199254740993.0"], 2),
    ],
)
def test_a_number_is_one_level_in_a_column_of_numbers(labels, levels):
    save("data.csv", [["a", "b"], *([label, side] for label in labels for side in "xxyy")])
    assert ctgpu.inspect_columns("data.csv")["levels"][0] == levels


def test_fractions_that_are_merged_are_pointed_out():
    save(
        "data.csv",
        [["a", "b"], *([label, side] for label in ("3.1", "3.10", "3.9") for side in "xxyy")],
    )
    with pytest.warns(UserWarning, match="'3.1' / '3.10' in 'a'"):
        assert ctgpu.screen("data.csv", ["a", "b"], **QUICK)["dof"][0] == 1


@pytest.fixture
def halves():
    """A frame, and its halves saved with integers, with floats, and as Parquet."""
    rng = np.random.default_rng(0)
    df = pl.DataFrame({"a": rng.integers(0, 3, 400), "b": rng.integers(0, 2, 400)})
    df = df.with_columns(size=rng.normal(size=400).round(2))
    df[:200].write_csv("first.csv")
    df[200:].cast(float).write_csv("second.csv")
    df[200:].write_parquet("second.parquet")
    df[200:].cast(pl.Float32).write_parquet("single.parquet")
    return df


@pytest.mark.parametrize("second", ["second.csv", "second.parquet"])
def test_files_of_any_format_form_one_table(halves, second):
    found = ctgpu.screen(ctgpu.scan(["first.csv", second]), bins=4, **QUICK)
    assert_same(found, ctgpu.screen(halves, bins=4, **QUICK))


@pytest.mark.parametrize("second", ["second.csv", "second.parquet", "single.parquet"])
def test_files_of_any_format_are_compared(halves, second):
    found = ctgpu.compare({"x": "first.csv", "y": second}).frame
    # Where one file has single precision, all are rounded to it.
    halves = halves.cast({"size": pl.Float32}) if second == "single.parquet" else halves
    assert_same(found, ctgpu.compare({"x": halves[:200], "y": halves[200:]}).frame)


def test_words_do_not_go_with_stored_numbers(halves):
    save("words.csv", [["a", "b", "size"], ["one", 1, 1], [1, 1, 1]])
    with pytest.raises(ValueError, match="'a' holds labels in one file and numbers in another"):
        ctgpu.screen(ctgpu.scan(["words.csv", "second.parquet"]))


def test_subjects_items_and_ticks_have_one_spelling():
    rng = np.random.default_rng(0)
    long = pl.DataFrame({"id": rng.integers(0, 60, 200), "code": rng.integers(0, 4, 200)})
    long = long.with_columns(ticked=pl.when(pl.col("id") % 3 == 0).then(1))
    long[:100].write_csv("first.csv")
    long[100:].cast(float).write_csv("second.csv")
    files = ctgpu.scan(["first.csv", "second.csv"])
    for options in ({"items": ("id", "code")}, {"exclude": "id"}):
        options |= QUICK | {"missing": "unticked"}
        assert_same(ctgpu.screen(files, **options), ctgpu.screen(long, **options))


def medians(values, beside="x", delimiter=","):
    rows = [["arm", "value", "other"], *([arm, one, beside] for arm in "ab" for one in values)]
    table = ctgpu.compare(
        ctgpu.scan(save("data.csv", rows, delimiter=delimiter), delimiter=delimiter), "arm", "value"
    )
    return repr(table)


def test_a_file_with_decimal_commas_has_points_for_thousands():
    values = [f"34.{place}" for place in range(312, 353)]
    assert "34.33" in medians(values, "1.5")
    with pytest.warns(UserWarning, match="'value' were read as thousands marks"):
        assert "34,332 (34,322–34,342)" in medians(values, "1,5", ";")
    assert "34.33" in medians(values, "1,3")  # two options of a question
    assert "34.33" in medians([value.replace(".", ",") for value in values], "1", ";")


def test_a_real_minus_sign_is_a_minus():
    assert "−10.5 (−20.5 to −0.5)" in medians(
        [f"{place - 30.5}".replace("-", "−") for place in range(41)]
    )
    save(
        "data.csv", [["a", "b"], *([label, side] for label in ("1", "−1", "−2") for side in "xxyy")]
    )
    assert ctgpu.compare("data.csv", "b").frame["level"].to_list()[::2] == ["-2", "-1", "1"]


@pytest.mark.parametrize("form", ["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%d %B %Y 10:30"])
def test_dates_may_name_their_month(form, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    days = pd.date_range("2024-02-10", periods=41).strftime(form).str.lstrip("0")
    assert "2024-03-01 (2024-02-20 to 2024-03-11)" in medians(days)
    assert "dates or times" in ctgpu.inspect_columns("data.csv")["reason"][1]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1250", "město odpověď Plzeň Brno určitě spíše"),
        ("cp1250", "miasto odpowiedź Łódź Gdańsk może często"),
        ("cp1254", "şehir yanıt İstanbul Muğla evet hayır"),
        ("cp1252", "año región España Cádiz sí niño"),
    ],
)
def test_latin_code_pages_are_told_apart(encoding, words):
    x, y, *labels = words.split()
    lines = [f"{x},{y}", *(f"{a},{b}" for a in labels[:2] for b in labels[2:] * 10)]
    Path("data.csv").write_bytes("\n".join(lines).encode(encoding))
    with pytest.warns(UserWarning, match=f"guessed the encoding {encoding}"):
        assert ctgpu.inspect_columns("data.csv")["column"].to_list() == [x, y]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*guessed the encoding cp1252")
def test_the_first_accent_may_come_on_the_last_line(encoding):
    text = "arm,town\n" + "a,Bern\nb,Basel\n" * 100_000 + "a,Zürich\n"
    Path("data.csv").write_bytes(text.encode(encoding))
    assert "Zürich" in ctgpu.compare("data.csv", "arm").frame["level"]


def test_lines_of_baskets_are_not_taken_for_a_damaged_table(cli):
    rng = np.random.default_rng(0)
    save("data.csv", [rng.choice([*"abcdefghij"], rng.integers(1, 7), False) for _ in range(99)])
    said = cli("screen", "data.csv").stderr
    assert "looks like a basket" in said and "--items column_1 column_2" in said


def test_short_lines_of_answers_are_no_baskets(cli):
    rng = np.random.default_rng(0)
    save("data.csv", [[*"abcde"], *(rng.choice([*"yn"], rng.integers(3, 6)) for _ in range(99))])
    done = cli("screen", "data.csv")
    assert done.exit_code == 1 and "basket" not in done.stderr


def test_items_and_ids_with_decimals_are_codes():
    ids, items = [f"{a}.{b}" for a in (1, 2) for b in range(1, 13)], ["3.1", "3.10", "3.2", "3.20"]
    rows = [[one, items[(place + step) % 4]] for place, one in enumerate(ids) for step in (0, 1)]
    found = ctgpu.screen(save("data.csv", [["id", "item"], *rows]), items=("id", "item"), **QUICK)
    assert found["n"].to_list() == [24] * 6


def test_merged_codes_are_named_and_any_exponent_is_read():
    codes = ["250", "250.0", "250.00", "401", "1e99999999999999999999"]
    save("data.csv", [["code", "b"], *([code, side] for code in codes for side in "xxyy")])
    with pytest.warns(UserWarning, match="count as one level: '250.0' / '250.00'"):
        ctgpu.screen("data.csv", ["code", "b"], **QUICK)
