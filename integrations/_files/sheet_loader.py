"""A script that loads one sheet, in a process whose memory is capped on Linux.

A workbook can ask for any amount of memory, and the parser aborts the process if an allocation
fails. The script takes a path and perhaps a sheet's name. It writes a line of JSON, and then the
cells as an Arrow stream of text.
"""

import datetime
import json
import re
import sys
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

MOST_BYTES = 4 * 10**9
_CELLS_AT_ONCE = 2**18
# OpenDocument's notation for a time. The parser leaves times of 24 hours or more in this notation.
_DURATION = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


def _text(value: Any) -> str:
    if isinstance(value, str):
        duration = value.startswith("PT") and _DURATION.fullmatch(value)
        return ":".join(duration.groups()) if duration else value
    if isinstance(value, float):
        # The digits that a spreadsheet shows.
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign, rest = "-" * (value.days < 0), f"{seconds:06.3f}".removesuffix(".000")
        return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest}"
    return str(value).lower()


def _cells(sheet: Any) -> Any:
    """Return the cells as text, from the first row and from the first column that has a value."""
    import polars as pl

    rows, frames = sheet.iter_rows(), []
    while batch := list(islice(rows, _CELLS_AT_ONCE // sheet.width + 1)):
        columns = enumerate(zip(*batch, strict=True))
        frames.append(
            pl.DataFrame({str(place): list(map(_text, cells)) for place, cells in columns})
        )
    return pl.concat(frames)


def _sheet_and_merged_ranges(book: Any, name: str) -> tuple[Any, list[Any]]:
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), []
    return sheet, sheet.merged_cell_ranges


def _main(path: str, wanted: str | None = None) -> None:
    import polars as pl
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    said: dict[str, object] = {"sheet": None, "merged": []}
    cells = pl.DataFrame()
    try:
        with Path(path).open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        said["sheets"] = book.sheet_names
        for about in book.sheets_metadata:
            is_visible = about.visible == SheetVisibleEnum.Visible
            is_chosen = about.name == wanted if wanted else is_visible
            if not is_chosen or about.typ == SheetTypeEnum.ChartSheet:
                continue
            said["reading"] = about.name
            sheet, merged = _sheet_and_merged_ranges(book, about.name)
            if sheet.start is None:
                continue
            said["sheet"], cells = about.name, _cells(sheet)
            said["merged"] = [
                [left - sheet.start[1], top, bottom] for (top, left), (bottom, _) in merged
            ]
            # A cover with a few lines of text is no table.
            if wanted or min(cells.shape) > 1:
                break
    except CalamineError as error:
        said["error"] = str(error)
    sys.stdout.buffer.write(json.dumps(said).encode() + b"\n")
    cells.write_ipc_stream(sys.stdout.buffer)


if __name__ == "__main__":
    _main(*sys.argv[1:])
