"""Counts, workbooks, statistics packages and folders, as they are really found."""

import datetime
import decimal
import struct
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from support import piped, random_columns, save

import ctgpu
from ctgpu.integrations._files import sheet_loader

ROWS = [[bike, hand] for bike in ("yes", "no") for hand in ("left", "right")] * 10
FRAME = pd.DataFrame(ROWS, columns=["bike", "hand"])
QUICK = {"tests": "chi2", "method": "asymptotic"}


def n_and_v(done):
    return piped(done)["n", "cramers_v"].row(0)


def test_a_frequency_table_is_known_by_its_shape():
    cells = {"drug": [1, 1, 2, 2], "Anzahl": [40, 10, 15, 35], "cured": [1, 2, 1, 2]}
    with pytest.warns(UserWarning, match='weights="Anzahl"'):
        ctgpu.screen(cells, **QUICK)
    assert ctgpu.screen(cells | {"Anzahl": [1, 2, 3, 4]}, **QUICK)["n"][0] == 4


@pytest.mark.parametrize("columns", [3, 30])
def test_rounded_survey_weights_get_a_warning_and_large_counts_none(columns):
    people = random_columns(200, columns) | {"w": 300 + np.arange(200)}
    with pytest.warns(UserWarning, match="start at 300, like rounded survey weights"):
        ctgpu.screen(people, weights="w", **QUICK)
    table = {"a": np.arange(200) % 10, "b": np.arange(200) // 10, "w": people["w"]}
    assert ctgpu.screen(table, weights="w", **QUICK)["n"][0] == people["w"].sum()
    with pytest.raises(ValueError, match="rounded or not"):
        ctgpu.screen(table | {"w": people["w"] / 7}, weights="w")


def test_the_weight_that_spss_declares_is_named(cli):
    df = FRAME.assign(text="twenty letters of it", times_it_was_seen=3.0)
    pyreadstat.write_sav(df, "data.sav", column_labels={"bike": "Owns one?"})
    data = bytearray(Path("data.sav").read_bytes())
    # The text takes three records.
    struct.pack_into("<i", data, 76, 6)
    Path("data.sav").write_bytes(data)
    assert "use --weights times_it_was_seen" in cli("screen", "data.sav").stderr
    assert "declares" not in cli("screen", "data.sav", "--weights", "times_it_was_seen").stderr


def test_an_error_cell_is_missing_and_only_a_chart_is_passed_over(cli):
    with xlsxwriter.Workbook("plain.xlsx") as book:
        chart = book.add_chart({"type": "bar"})
        chart.add_series({"values": "=now!$A$1:$A$2"})
        book.add_chartsheet().set_chart(chart)
        now, before = book.add_worksheet("now"), book.add_worksheet("before")
        for place, row in enumerate([["bike", "hand"], *ROWS, ["yes"]]):
            now.write_row(place, 0, row)
            before.write_row(place, 0, [place % 2] * 2)
        now.write_formula(41, 1, "=1/0", None, "#DIV/0!")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("data.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#DIV/0!", b"#SPILL!"))
    assert n_and_v(cli("screen", "data.xlsx")) == (40, 0)


@pytest.mark.parametrize("number_format", ["General", "[h]:mm:ss"])
def test_tiny_numbers_and_long_durations_keep_their_order(number_format, cli):
    with xlsxwriter.Workbook("data.xlsx") as book:
        sheet, style = book.add_worksheet(), book.add_format({"num_format": number_format})
        sheet.write_row(0, 0, ["group", "dose"])
        for row in range(1, 61):
            sheet.write(row, 0, "ab"[row > 30])
            sheet.write(row, 1, row * (1e-12 if number_format == "General" else 0.125), style)
    assert n_and_v(cli("screen", "data.xlsx", "--bins", 2)) == (60, 1)


def test_merged_cells_count_in_all_their_rows(cli):
    with xlsxwriter.Workbook("data.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 2, ["site", "ill"])
        sheet.write_column(2, 3, ["y"] * 20 + ["n"] * 20)
        for site in range(2):
            sheet.merge_range(2 + 20 * site, 2, 21 + 20 * site, 2, f"site {site}")
    assert n_and_v(cli("screen", "data.xlsx")) == (40, 1)


def test_times_and_merged_cells_in_opendocument(cli):
    def cell(kind, value, more=""):
        key = "time-value" if kind == "time" else "string-value"
        return f'<table:table-cell office:value-type="{kind}" office:{key}="{value}" {more}/>'

    rows = [cell("string", "group") + cell("string", "took")]
    rows += [cell("string", "ab"[h >= 20]) + cell("time", f"PT{h:02}H30M00S") for h in range(40)]
    rows.append(cell("string", "a", 'table:number-rows-spanned="2"'))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile("data.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="one">{body}</table:table>')
    done = cli("screen", "data.ods", "--bins", 2)
    assert n_and_v(done) == (40, 1) and "merged cells" in done.stderr


def test_a_failure_of_the_loader_is_not_blamed_on_memory(cli, monkeypatch):
    Path("broken.py").write_text("raise RuntimeError('no luck')")
    monkeypatch.setattr(sheet_loader, "__file__", "broken.py")
    said = cli("screen", save("data.xlsx", ROWS)).stderr
    assert "no luck" in said and "GB" not in said


@pytest.mark.parametrize(
    ("write", "form", "hour"),
    [
        (pyreadstat.write_sav, "DTIME11", 3600),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 3_600_000),
        (pyreadstat.write_xport, "TIME8", 3600),
    ],
)
def test_durations_do_not_wrap(write, form, hour, cli):
    df = pd.DataFrame({"ward": np.arange(48.0) // 24, "stay": (np.arange(48) + 0.5) * hour})
    write(df, "data", variable_format={"stay": form})
    assert n_and_v(cli("screen", "data", "--bins", 2)) == (48, 1)


def test_a_date_with_a_value_label(cli):
    start = (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).total_seconds()
    df = FRAME.assign(day=[0.0] * 4 + list(start + 86400 * np.arange(36)))
    formats, labels = {"day": "DATE11"}, {"day": {0: "not asked"}}
    pyreadstat.write_sav(df, "data", variable_format=formats, variable_value_labels=labels)
    done = cli("screen", "data")
    assert n_and_v(done) == (40, 0) and "left out 'day'" in done.stderr
    binned = cli("screen", "data", "--bins", 2, "--na", "not asked", "--target", "day")
    assert set(piped(binned)["n"]) == {36}


def test_measurements_in_a_labelled_file_get_a_warning(cli):
    pyreadstat.write_sav(FRAME.assign(hours=np.arange(40) / 3), "data")
    assert "left out 'hours' (measurements" in cli("screen", "data").stderr


def test_a_transport_file_with_too_much_or_too_little_is_refused(cli):
    pyreadstat.write_xport(FRAME.assign(code=1.0, note="abc"), "data.xpt")
    whole = Path("data.xpt").read_bytes()
    for contents, cause in (
        (whole + whole[240:], "more than one data set"),
        (whole[:-100], "cut short"),
        (whole[:-160], "cut short"),
    ):
        Path("data.xpt").write_bytes(contents)
        assert cause in cli("screen", "data.xpt").stderr


def test_a_sas_format_with_a_width_and_a_label_for_missing(cli, monkeypatch):
    """No library writes catalogues."""
    df = pd.DataFrame({"a": [3.0, 1, 2] * 8, "b": [0.0, 1] * 12})
    pyreadstat.write_xport(df, "data.xpt", variable_format={"a": "LEVEL8."})
    Path("formats.sas7bcat").touch()
    catalogue = SimpleNamespace(
        value_labels={"LEVEL": {3.0: "high", np.nan: "?", 1.0: "low", 2.0: "mid"}}
    )
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, catalogue))
    assert "low 4 4 mid 4 4 high 4 4" in " ".join(cli("test", "data.xpt", "a", "b").stdout.split())


@pytest.mark.parametrize("encoding", ["latin-1", "latin1", "L1", "windows-1252", "mac_roman"])
def test_a_stray_byte_names_the_flag_which_takes_any_spelling(encoding, cli):
    pyreadstat.write_sav(FRAME, "data")
    Path("data").write_bytes(Path("data").read_bytes().replace(b"left", b"l\xe9ft"))
    assert "--encoding" in cli("screen", "data").stderr
    assert n_and_v(cli("screen", "data", "--encoding", encoding)) == (40, 0)


@pytest.mark.parametrize("label", ["x^2", "xڀ"])
def test_a_block_that_looks_compressed(label, cli):
    Path("data.csv").write_text("a,b\n" + f"{label},l\n{label},r\ny,l\ny,r\n" * 10, "utf-8")
    assert n_and_v(cli("screen", "data.csv")) == (40, 0)


def test_options_are_not_cut_inside_brackets():
    answers = ["Chat (one, two [a, b]), Phone", "Email", "Email, Phone", "Chat (one, two [a, b])"]
    result = ctgpu.screen({"y": [0, 1, 1] * 8, "by": answers * 6}, split={"by": ","}, **QUICK)
    assert set(result["y"]) == {"by: Chat (one, two [a, b])", "by: Email", "by: Phone"}


def test_unfinished_and_hidden_files_of_spark(cli):
    names = ("_k=1/a.parquet", "b.parquet._COPYING_", ".staging/k=2/a.parquet", ".k=3/a.parquet")
    for path in (Path("t", name) for name in (*names, "_temporary/0/a.parquet")):
        path.parent.mkdir(parents=True, exist_ok=True)
        FRAME.to_parquet(path)
    assert n_and_v(cli("screen", "t")) == (40, 0)
    assert "_temporary/0/a.parquet: was left unfinished" in cli("screen", "t/**/*.parquet").stderr


def test_repeated_names_in_an_arrow_table_are_refused():
    wide = pa.array([decimal.Decimal(1), decimal.Decimal(2)], pa.decimal256(50, 0))
    with pytest.raises(ValueError, match="several are called 'a'"):
        ctgpu.screen(pa.table([wide, pa.array([1, 2]), pa.array([1, 1])], ["w", "a", "a"]))


def test_a_dask_frame_is_told_how_to_come():
    import dask.dataframe as dd

    with pytest.raises(TypeError, match=r"Dask collection. Pass df.compute\(\)"):
        ctgpu.screen(dd.from_pandas(FRAME))


def test_an_error_late_in_a_lazy_frame_is_not_swallowed():
    numbers = pl.LazyFrame({"a": ["1", "2"] * 200_000 + ["x"]}).cast(pl.Int64)
    with pytest.raises(pl.exceptions.PolarsError):
        ctgpu.screen(numbers.with_columns(b="a"), **QUICK)
