"""A script that loads one sheet, in a process whose memory is capped.

A workbook can ask for any amount, and its parser aborts the process when that fails. The script
takes a path and perhaps a sheet's name. It writes a line of JSON, and then the cells as Arrow.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 4 * 10**9


def _main(path: str, wanted: str | None = None) -> None:
    import fastexcel
    import polars as pl

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    said: dict[str, object] = {"sheet": None}
    cells = pl.DataFrame()
    try:
        book = fastexcel.read_excel(Path(path).read_bytes())
        said["sheets"] = book.sheet_names
        for name in book.sheet_names:
            if wanted in (None, name):
                # A sheet of charts has no cells to load.
                with suppress(fastexcel.CalamineError):
                    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
                    if wanted or (sheet.visible == "visible" and sheet.height):
                        said["sheet"], cells = name, sheet.to_polars().fill_null("")
                        # A cover with a few lines of text is no table.
                        if wanted or min(cells.shape) > 1:
                            break
    except fastexcel.FastExcelError as error:
        said["error"] = str(error)
    sys.stdout.buffer.write(json.dumps(said).encode() + b"\n")
    cells.write_ipc_stream(sys.stdout.buffer)


if __name__ == "__main__":
    _main(*sys.argv[1:])
