"""Tell a file's format from its contents, and read those that polars or calamine can."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import polars as pl

from .._sources.frames import lazy_batches
from .decoding import detect_encoding, is_gzipped, open_bytes
from .delimited import sniff_delimited
from .header import SAMPLE_ROWS, read_header, remark, remark_on_empty_rows
from .json_lines import is_json, sniff_json_lines
from .options import ReadOptions

PARQUET_MAGIC = b"PAR1"
_TYPED_MAGIC = {PARQUET_MAGIC: "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow stream"}
_EXCEL_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BINARY_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather", ".ipc", ".xlsx", ".xlsb", ".ods")


class Format(Protocol):
    """All that is needed to read one file again."""

    @property
    def names(self) -> list[str]: ...

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]: ...


@dataclass(frozen=True)
class Typed:
    """Parquet or Arrow."""

    kind: str
    names: list[str]

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return lazy_batches(_scan(path, self.kind), names)


@dataclass(frozen=True)
class Sheet:
    sheet: str
    names: list[str]
    first_row: int

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        cells = _read_sheet(path, self.sheet)[self.first_row :]
        filled = cells.filter(pl.any_horizontal(pl.all().str.strip_chars() != ""))
        remark_on_empty_rows(label, len(cells) - len(filled))
        filled.columns = self.names
        yield filled


def detect_format(path: Path, label: str, options: ReadOptions) -> Format:
    with open_bytes(path) as file:
        head = file.read(8)
    if not head:
        raise ValueError("is empty")
    if is_gzipped(path) and head.startswith((*_TYPED_MAGIC, *_EXCEL_MAGIC)):
        raise ValueError("is gzipped, which only text files may be; unpack it first")
    for magic, kind in _TYPED_MAGIC.items():
        if head.startswith(magic) and head[len(magic) : len(magic) + 1] not in (b",", b";", b"\t"):
            return Typed(kind, _scan(path, kind).collect_schema().names())
    if head.startswith(_EXCEL_MAGIC):
        return _sniff_sheet(path, label, options)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"is not the {path.suffix} file that its name says; is it damaged?")
    encoding = options.encoding or detect_encoding(path)
    if options.encoding is None and encoding != "utf-8":
        remark(label, f"guessed the encoding {encoding}; --encoding overrides this")
    if is_json(path, encoding):
        return sniff_json_lines(path, encoding)
    return sniff_delimited(path, label, encoding, options)


def _scan(path: Path, kind: str) -> pl.LazyFrame:
    if kind == "parquet":
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)
    if kind == "arrow":
        return pl.scan_ipc(path, glob=False, hive_partitioning=False)
    return pl.read_ipc_stream(path.read_bytes()).lazy()


def _sniff_sheet(path: Path, label: str, options: ReadOptions) -> Sheet:
    try:
        import fastexcel
    except ImportError as error:
        raise ValueError(
            'needs the excel extra: pip install ".[excel]" in the ctgpu folder'
        ) from error
    try:
        sheets = fastexcel.read_excel(path.read_bytes()).sheet_names
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"has no sheet {options.sheet!r}; its sheets are {sheets}")
        sheet = options.sheet or sheets[0]
        head = _read_sheet(path, sheet).head((options.skip_rows or 0) + SAMPLE_ROWS)
    except fastexcel.FastExcelError as error:
        raise ValueError(
            f"is not a readable Excel file ({error}). Unpack a zip archive first"
        ) from error
    if options.sheet is None and len(sheets) > 1:
        remark(label, f"took {sheet!r}, the first of {len(sheets)} sheets; --sheet overrides this")
    return Sheet(sheet, *read_header(label, [list(row) for row in head.rows()], options))


def _read_sheet(path: Path, sheet: str) -> pl.DataFrame:
    import fastexcel

    book = fastexcel.read_excel(path.read_bytes())
    cells = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").to_polars()
    return cells.fill_null("")
