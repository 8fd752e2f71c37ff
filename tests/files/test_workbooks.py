"""Excel and OpenDocument workbooks."""

import os
import struct
import zipfile
from pathlib import Path

import pytest
import xlsxwriter
from bikes import ROWS, assert_clean, n_and_v, refusal
from support import save


def test_the_first_visible_sheet_with_data_is_taken(cli):
    with xlsxwriter.Workbook("book.xlsx") as book:
        hidden, _, answers = map(book.add_worksheet, ("lists", "empty", "answers"))
        for place, row in enumerate([["bike", "hand"], *ROWS]):
            answers.write_row(place, 0, row)
            hidden.write_row(place, 0, [place, place])
        answers.activate()
        hidden.hide()
    assert_clean(cli("screen", "book.xlsx"), ("bike", "hand"))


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


def test_merged_cells_of_a_binary_workbook_fill_their_rows(cli):
    def record(kind, data=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind, 1])) + bytes([len(data)]) + data

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    rows = [("group", "answer"), *(("ab"[row // 20], "xy"[row // 20]) for row in range(40))]
    sheet = record(0x94, struct.pack("<4I", 0, 40, 0, 1)) + record(0x91)
    for row, values in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", row))
        for column, value in enumerate(values):
            if column or row <= 21:
                sheet += record(6, struct.pack("<2I", column, 0) + text(value))
    merged = record(0xB1, struct.pack("<I", 1)) + record(0xB0, struct.pack("<4I", 21, 40, 0, 0))
    book = record(0x9C, bytes(8) + text("r1") + text("one")) + record(0x90) + record(0x9D)
    link = '<Relationships><Relationship Id="r1" Target="worksheets/sheet1.bin"/></Relationships>'
    with zipfile.ZipFile("data.xlsb", "w") as file:
        file.writestr("xl/workbook.bin", book)
        file.writestr("xl/_rels/workbook.bin.rels", link)
        file.writestr(
            "xl/worksheets/sheet1.bin", sheet + record(0x92) + merged + record(0xB2) + record(0x82)
        )
    assert n_and_v(cli("screen", "data.xlsb")) == (40, 1)


def test_a_failure_of_the_loader_is_not_blamed_on_memory(cli, monkeypatch):
    # Only the loader's process finds this module.
    Path("python_calamine.py").write_text("raise RuntimeError('no luck')")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    said = cli("screen", save("data.xlsx", ROWS)).stderr
    assert "no luck" in said and "GB" not in said


def test_workbooks_that_would_not_fit_are_refused(cli):
    with xlsxwriter.Workbook("far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "a")
        sheet.write("XFD1048576", "b")
    assert "cell XFD1048576" in refusal(cli("screen", "far.xlsx"))
    with zipfile.ZipFile(save("big.xlsx", ROWS), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", " ")
        # The archive's directory claims this size.
        archive.getinfo("xl/more.xml").file_size = 16 * 10**8
    assert "the limit for a workbook" in refusal(cli("screen", "big.xlsx"))
