"""Write a table as HTML or as a workbook."""

from collections.abc import Callable
from functools import partial
from typing import IO, Any

import polars as pl

from ctgpu._support.text import printable, shorten, text_width

from .paper_table import PaperTable

_WIDEST_CELL = 60
_PIXELS_A_CHARACTER, _MARGINS, _MOST_PIXELS = 7, 22, 260
# The limits of Excel, beyond which XlsxWriter drops or cuts in silence.
_MOST_ROWS, _LONGEST_CELL = 2**20, 2**15 - 1


def as_html(table: PaperTable, *, is_page: bool) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    # A word processor that chose the widths itself would leave no room for the margins.
    pixels = [min(_PIXELS_A_CHARACTER * one + _MARGINS, _MOST_PIXELS) for one in _widths(table)]
    template = environment.get_template("table.html")
    return template.render(table=table, widths=pixels, is_page=is_page).strip()


def _widths(table: PaperTable) -> list[int]:
    """The characters that each column needs."""
    columns = zip(*(line.cells for line in table.lines), strict=True)
    both = zip(table.headings, columns, strict=False)
    return [max(map(text_width, {*heading, *cells})) for heading, cells in both]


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
    if (rows := max(len(frame) + 1, len(table.lines) + len(table.notes) + 3)) > _MOST_ROWS:
        raise ValueError(
            f"the workbook would need {rows:,} rows, and a sheet holds {_MOST_ROWS:,}; save it as "
            ".csv or .parquet, or compare fewer columns"
        )
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with check_workbook_writer().Workbook(file, options) as book:
        sheet, write_text = book.add_worksheet("Table"), partial(_write_text, book.add_format())
        heading = {"bold": True, "top": 1, "bottom": 1, "align": "right", "text_wrap": True}
        bold, right = book.add_format({"bold": True}), book.add_format({"align": "right"})
        indented, of_heading = book.add_format({"indent": 1}), book.add_format(heading)
        write_text(sheet, 0, 0, table.caption, bold)
        sheet.set_row(1, 32)
        for place, (lines, width) in enumerate(zip(table.headings, _widths(table), strict=True)):
            write_text(sheet, 1, place, "\n".join(filter(None, lines)), of_heading)
            sheet.set_column(place, place, min(width + 3, _WIDEST_CELL))
        for row, line in enumerate(table.lines, 2):
            write_text(sheet, row, 0, line.cells[0], bold if line.is_heading else indented)
            for place, text in enumerate(line.cells[1:], 1):
                write_text(sheet, row, place, text, right)
        for row, note in enumerate(table.notes, len(table.lines) + 3):
            write_text(sheet, row, 0, note)
        sheet.freeze_panes(2, 1)
        _write_frame(book.add_worksheet("Figures"), frame, bold, write_text)


def _write_text(plain: Any, sheet: Any, row: int, place: int, text: str, style: Any = None) -> None:
    if len(text) > _LONGEST_CELL:
        raise ValueError(
            f"a cell of a workbook holds {_LONGEST_CELL:,} characters, and {shorten(text, 40)!r} "
            f"has {len(text):,}; shorten it, or save the table as .html"
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter 3.2 would take this for its own markup, unless it comes in pieces.
        sheet.write_rich_string(row, place, plain, text[:1], plain, text[1:], style or plain)
    else:
        sheet.write_string(row, place, text, style)


def _write_frame(
    sheet: Any, frame: pl.DataFrame, bold: Any, write_text: Callable[..., None]
) -> None:
    sheet.write_row(0, 0, frame.columns, bold)
    for row, values in enumerate(frame.iter_rows(), 1):
        for place, value in enumerate(values):
            # A workbook has no infinite number.
            if isinstance(value, str) or value == float("inf"):
                write_text(sheet, row, place, printable(value))
            elif value is not None:
                sheet.write_number(row, place, value)
    sheet.freeze_panes(1, 0)
