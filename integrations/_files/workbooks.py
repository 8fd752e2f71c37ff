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

import numpy as np
import polars as pl

from ctgpu._support.messages import Argument, Message
from ctgpu._support.tuning import tuning

from . import sheet_loader
from .header import SAMPLE_ROWS, read_header
from .options import ReadOptions
from .reading_notes import advise_on_empty_rows, advise_on_file, advise_on_guess

_MOST_UNPACKED_BYTES = 1500 * 10**6
_SIGKILL, _OUT_OF_MEMORY = 9, re.compile("memory allocation|MemoryError|capacity overflow")
_SPANNED_ROWS = re.compile(rb'number-rows-spanned="([2-9]|1\d)')
_LAST_CELL = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')


@dataclass(frozen=True)
class Sheet:
    is_text = True
    sheet: str
    names: list[str]
    first_row: int
    cells: pl.DataFrame = field(repr=False, compare=False)
    header_rows: int = field(repr=False)

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        rows = self.cells[self.first_row :]
        filled = rows.filter(pl.any_horizontal(pl.all().str.contains(r"\S")))
        advise_on_empty_rows(label, len(rows) - len(filled))
        for batch in filled.iter_slices(tuning.batch_rows) if tuning.batch_rows else [filled]:
            yield pl.DataFrame(dict(zip(self.names, batch.iter_columns(), strict=True)))


def sniff_sheet(path: Path, label: str, options: ReadOptions) -> Sheet:
    if find_spec("python_calamine") is None:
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
        last_words = done.stderr.decode(errors="replace").strip()
        if done.returncode != -_SIGKILL and not _OUT_OF_MEMORY.search(last_words):
            cause = last_words.splitlines()[-1] if last_words else f"status {done.returncode}"
            raise ValueError(f"could not be loaded ({cause}); save the sheet as CSV")
        raise ValueError(
            f"could not be loaded in {sheet_loader.MOST_BYTES / 1e9:g} GB, which is the limit for "
            f"a workbook{_far_cell(path)}. Delete any stray cells, or save the sheet as CSV"
        )
    line, arrow = done.stdout.split(b"\n", 1)
    said = json.loads(line)
    if "error" in said and "reading" in said:
        raise ValueError(
            Message(
                f"sheet {said['reading']!r} cannot be read ({said['error']}){_far_cell(path)}. "
                "Delete any stray cells, save it as CSV, or choose another with ",
                Argument("sheet"),
            )
        )
    if "error" in said:
        raise ValueError(
            f"is not a readable Excel file ({said['error']}). Unpack a zip archive first"
        )
    sheet, sheets = said["sheet"], said["sheets"]
    if sheet is None:
        lacking = f"sheet {options.sheet!r}" if options.sheet else "visible sheet with data"
        raise ValueError(
            Message(
                f"has no {lacking}; its sheets are {sheets}, which ",
                Argument("sheet"),
                " chooses from",
            )
        )
    if options.sheet is None and len(sheets) > 1:
        why = "the first" if sheet == sheets[0] else "the first visible table"
        advise_on_guess(label, f"took {sheet!r}, {why} of {len(sheets)} sheets", "sheet")
    cells = pl.read_ipc_stream(arrow)
    cells = cells.head(max(len(cells) - options.skip_footer, 0))
    head = cells.head((options.skip_rows or 0) + (options.header_rows or 0) + SAMPLE_ROWS)
    names, first_row, header_rows = read_header(label, [list(row) for row in head.rows()], options)
    if _has_unlisted_merges(path):
        advise_on_file(
            label, "has merged cells, which count in their first row alone; save it as .xlsx"
        )
    return Sheet(sheet, names, first_row, _filled(cells, said["merged"], first_row), header_rows)


def _filled(cells: pl.DataFrame, merged: list[list[int]], first_row: int) -> pl.DataFrame:
    """Give the value of merged cells [column, top, bottom] to each of their rows of data."""
    sources: dict[int, np.ndarray] = {}
    for column, top, bottom in merged:
        if first_row <= top < bottom and 0 <= column < cells.width:
            if column not in sources:
                sources[column] = np.arange(len(cells))
            sources[column][top : bottom + 1] = top
    return cells.with_columns(cells[:, column].gather(rows) for column, rows in sources.items())


def _has_unlisted_merges(path: Path) -> bool:
    """The parser lists no merged cells of OpenDocument."""
    with (
        suppress(zipfile.BadZipFile, KeyError),
        zipfile.ZipFile(path) as archive,
        archive.open("content.xml") as file,
    ):
        before = b""
        while block := file.read(2**20):
            if _SPANNED_ROWS.search(before + block):
                return True
            before = block[-(2**6) :]
    return False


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
