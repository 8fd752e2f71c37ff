"""Excel and OpenDocument sheets, read whole."""

import json
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import polars as pl

from . import sheet_loader
from .header import SAMPLE_ROWS, read_header, without_empty_rows
from .options import ReadOptions
from .remarks import remark, remark_on_empty_rows

_MOST_UNPACKED_BYTES = 1500 * 10**6
_LAST_CELL = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')


@dataclass(frozen=True)
class Sheet:
    sheet: str
    names: list[str]
    first_row: int
    cells: pl.DataFrame = field(repr=False, compare=False)

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        filled = without_empty_rows(self.cells[self.first_row :])
        remark_on_empty_rows(label, len(self.cells) - self.first_row - len(filled))
        yield pl.DataFrame(dict(zip(self.names, filled.iter_columns(), strict=True)))


def sniff_sheet(path: Path, label: str, options: ReadOptions) -> Sheet:
    if find_spec("fastexcel") is None:
        raise ValueError('needs the excel extra: pip install ".[excel]" in the ctgpu folder')
    _check_unpacked_size(path)
    command = [
        sys.executable,
        "-P",
        sheet_loader.__file__,
        str(path),
        *filter(None, [options.sheet]),
    ]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"POLARS_MAX_THREADS": "1"}
    )
    if done.returncode:
        raise ValueError(
            f"could not be loaded in {sheet_loader.MOST_BYTES / 1e9:g} GB, which is the limit for "
            f"a workbook{_far_cell(path)}. Delete any stray cells, or save the sheet as CSV"
        )
    line, arrow = done.stdout.split(b"\n", 1)
    said = json.loads(line)
    if "error" in said:
        raise ValueError(
            f"is not a readable Excel file ({said['error']}). Unpack a zip archive first"
        )
    sheet, sheets = said["sheet"], said["sheets"]
    if sheet is None:
        lacking = f"sheet {options.sheet!r}" if options.sheet else "visible sheet with data"
        raise ValueError(f"has no {lacking}; its sheets are {sheets}, which --sheet chooses from")
    if options.sheet is None and len(sheets) > 1:
        why = "the first" if sheet == sheets[0] else "the first visible table"
        remark(label, f"took {sheet!r}, {why} of {len(sheets)} sheets; --sheet overrides this")
    cells = pl.read_ipc_stream(arrow)
    head = cells.head((options.skip_rows or 0) + (options.header_rows or 0) + SAMPLE_ROWS)
    return Sheet(sheet, *read_header(label, [list(row) for row in head.rows()], options), cells)


def _check_unpacked_size(path: Path) -> None:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > _MOST_UNPACKED_BYTES:
            raise ValueError(
                f"unpacks to {size / 1e9:.1f} GB, and the limit for a workbook is "
                f"{_MOST_UNPACKED_BYTES / 1e9:g} GB; save the sheet as CSV"
            )


def _far_cell(path: Path) -> str:
    """Name the last cell of the largest sheet, if the workbook records it."""
    corners = []
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                corners += _LAST_CELL.findall(file.read(4096))
    if not corners:
        return ""
    column, row = max(corners, key=lambda corner: 26 ** len(corner[0]) * int(corner[1]))
    return f"; a sheet reaches to cell {(column + row).decode()}"
