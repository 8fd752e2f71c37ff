"""A paper's table as plain text, as HTML and as a workbook."""

import shutil
import textwrap
from typing import IO, Any

import polars as pl

from ctgpu._display.pair_report import Section, report_as_text
from ctgpu._support.text import printable, text_width

from .paper_table import PaperTable

_USUAL_WIDTH, _WIDEST_CELL = 100, 60


def as_text(table: PaperTable) -> str:
    rows = list(map(list, zip(*table.headings, strict=True)))
    rows += [
        ["  " * (not line.is_heading) + line.cells[0], *line.cells[1:]] for line in table.lines
    ]
    width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
    notes = (textwrap.fill(printable(note), width) for note in table.notes)
    return "\n".join([report_as_text([Section(table.caption, rows)], width), "", *notes])


def as_html(table: PaperTable, *, is_page: bool) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("table.html").render(table=_printable(table), is_page=is_page)
    return page.strip()


def check_workbook_writer() -> Any:
    try:
        import xlsxwriter
    except ImportError as error:
        raise ImportError(
            'writing .xlsx needs the excel extra: pip install ".[excel]" in the ctgpu folder'
        ) from error
    return xlsxwriter


def write_workbook(table: PaperTable, frame: pl.DataFrame, file: IO[bytes]) -> None:
    """One sheet has the table, and another the tidy frame. No text becomes a formula or a link."""
    table = _printable(table)
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with check_workbook_writer().Workbook(file, options) as book:
        sheet = book.add_worksheet("Table")
        heading = {"bold": True, "top": 1, "bottom": 1, "align": "right", "text_wrap": True}
        bold, right = book.add_format({"bold": True}), book.add_format({"align": "right"})
        indented, of_heading = book.add_format({"indent": 1}), book.add_format(heading)
        sheet.write_string(0, 0, table.caption, bold)
        sheet.set_row(1, 32)
        for place, lines in enumerate(table.headings):
            sheet.write_string(1, place, "\n".join(filter(None, lines)), of_heading)
            texts = [*lines, *(line.cells[place] for line in table.lines)]
            sheet.set_column(place, place, min(max(map(text_width, texts)) + 3, _WIDEST_CELL))
        for row, line in enumerate(table.lines, 2):
            sheet.write_string(row, 0, line.cells[0], bold if line.is_heading else indented)
            for place, text in enumerate(line.cells[1:], 1):
                sheet.write_string(row, place, text, right)
        for row, note in enumerate(table.notes, len(table.lines) + 3):
            sheet.write_string(row, 0, note)
        sheet.freeze_panes(2, 1)
        _write_frame(book.add_worksheet("Figures"), frame, bold)


def _write_frame(sheet: Any, frame: pl.DataFrame, bold: Any) -> None:
    sheet.write_row(0, 0, frame.columns, bold)
    for row, values in enumerate(frame.iter_rows(), 1):
        for place, value in enumerate(values):
            # A workbook has no infinite number.
            if isinstance(value, str) or value == float("inf"):
                sheet.write_string(row, place, printable(value))
            elif value is not None:
                sheet.write_number(row, place, value)
    sheet.freeze_panes(1, 0)


def _printable(table: PaperTable) -> PaperTable:
    return PaperTable(
        printable(table.caption),
        [(printable(first), second) for first, second in table.headings],
        [line._replace(cells=[printable(line.cells[0]), *line.cells[1:]]) for line in table.lines],
        list(map(printable, table.notes)),
    )
