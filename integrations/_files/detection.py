"""Tell a file's format from its contents, and read Parquet and Arrow."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from .._columns.joined_columns import JoinedColumns
from .._columns.sources import lazy_batches
from .decoding import detect_encoding, is_gzipped, open_bytes
from .delimited import sniff_delimited
from .json_lines import is_json, sniff_json_lines
from .level_orders import stored_orders
from .options import ReadOptions
from .reading_notes import advise_on_guess
from .spss_stata_sas import package_of, sniff_package
from .workbooks import sniff_sheet

PARQUET_MAGIC = b"PAR1"
_TYPED_MAGIC = {PARQUET_MAGIC: "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow stream"}
_EXCEL_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BINARY_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather", ".ipc", ".xlsx", ".xlsb", ".ods")
_TO_PARQUET = ".to_parquet('data.parquet')"
# By a regular expression for the first bytes: what the file is, and what to do.
_NOT_READ = {
    rb"(?i)(\xef\xbb\xbf)?(\s|%.*\n)*@relation\s": (
        "an ARFF file",
        "convert it in R with write.csv(foreign::read.arff(path), 'data.csv')",
    ),
    rb"[XB]\n\0|A\n[23]\n": (
        "an RDS file",
        "convert it in R with write.csv(readRDS(path), 'data.csv')",
    ),
    rb"RD[XAB][23]\n": ("an RData file", "load it in R, and save a frame with write.csv"),
    rb"(\xef\xbb\xbf)?##fileformat=VCF|BCF\x02": (
        "a VCF file",
        "convert it with plink2 --vcf FILE --export A, which writes a row for each sample",
    ),
    rb"SQLite format 3\0": ("an SQLite database", "export a table with sqlite3 -header -csv"),
    rb"\x89HDF": ("an HDF5 file", f"convert it with pd.read_hdf(path){_TO_PARQUET}"),
    rb"Obj\x01": (
        "an Avro file",
        "convert it with pl.read_avro(path).write_parquet('data.parquet')",
    ),
    rb"(?s)ORC.*\0": ("an ORC file", f"convert it with pd.read_orc(path){_TO_PARQUET}"),
    rb"FEA1\0": ("a Feather 1 file", f"convert it with pd.read_feather(path){_TO_PARQUET}"),
    rb"\x80[\x02-\x05]": (
        "a Python pickle",
        f"if you trust it, use pd.read_pickle(path){_TO_PARQUET}",
    ),
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": (
        "compressed by bzip2, xz or zstd",
        "unpack it, or use gzip. An R data file needs write.csv in R",
    ),
}


class Format(Protocol):
    """What is needed to read a file again. A format is sent to workers, and its repr is hashed."""

    @property
    def names(self) -> list[str]: ...

    @property
    def is_text(self) -> bool:
        """Whether all values come as text, which may spell numbers or missing values."""

    def frames(
        self, path: Path, label: str, names: Sequence[str]
    ) -> Iterator[pl.DataFrame | JoinedColumns]:
        """Yield batches of rows. `label` names the file in messages.

        A frame has at least the columns in `names`. `JoinedColumns` hold exactly those columns, as
        text.
        """


@dataclass(frozen=True)
class Typed:
    """Parquet or Arrow."""

    is_text = False
    kind: str
    names: list[str]
    orders: dict[str, list[list[str]]] = field(repr=False)  # the levels of each Arrow chunk

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return lazy_batches(_scan(path, self.kind), names)

    def types(self, path: Path) -> Mapping[str, Any]:
        return _scan(path, self.kind).collect_schema()

    def saved_index(self, path: Path) -> list[str] | range:
        """The columns in which pandas saved a frame's row names, or the range that they form."""
        from pyarrow import ipc, parquet

        if self.kind == "parquet":
            schema = parquet.read_schema(path)
        else:
            with (ipc.open_file if self.kind == "arrow" else ipc.open_stream)(path) as file:
                schema = file.schema
        saved = (schema.pandas_metadata or {}).get("index_columns", [])
        if saved and isinstance(numbers := saved[0], dict):
            return range(numbers["start"], numbers["stop"], numbers["step"])
        return list(saved)


def detect_format(path: Path, label: str, options: ReadOptions) -> Format:
    with open_bytes(path) as file:
        head = file.read(4096)
    if not head:
        raise ValueError("is empty")
    for mark, (name, way) in _NOT_READ.items():
        if re.match(mark, head):
            raise ValueError(f"is {name}, which ctgpu does not read; {way}")
    package = package_of(path, head)
    if is_gzipped(path) and (package or head.startswith((*_TYPED_MAGIC, *_EXCEL_MAGIC))):
        raise ValueError("is gzipped, which only text files may be; unpack it first")
    for magic, kind in _TYPED_MAGIC.items():
        if head.startswith(magic) and head[len(magic) : len(magic) + 1] not in (b",", b";", b"\t"):
            schema = _scan(path, kind).collect_schema()
            return Typed(kind, schema.names(), stored_orders(path, kind, schema))
    if head.startswith(_EXCEL_MAGIC):
        return sniff_sheet(path, label, options)
    if package:
        return sniff_package(path, package, options)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"is not the {path.suffix} file that its name says; is it damaged?")
    encoding = options.encoding or detect_encoding(path)
    if options.encoding is None and encoding != "utf-8":
        advise_on_guess(label, f"guessed the encoding {encoding}", "encoding")
    if is_json(path, encoding):
        return sniff_json_lines(path, encoding)
    return sniff_delimited(path, label, encoding, options)


def _scan(path: Path, kind: str) -> pl.LazyFrame:
    if kind == "parquet":
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)
    if kind == "arrow":
        return pl.scan_ipc(path, glob=False, hive_partitioning=False)
    return pl.read_ipc_stream(path.read_bytes()).lazy()
