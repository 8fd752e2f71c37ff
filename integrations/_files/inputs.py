"""Files and standard input as one source."""

import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from ctgpu._support.text import some_names
from ctgpu._support.threads import one_ahead

from .._sources.frames import Column, Source
from .delimited import Delimited
from .finding import STANDARD_INPUT, Partition
from .formats import Format, Typed, detect_format
from .header import NoRowsError
from .options import ReadOptions
from .packages import PackageFile
from .remarks import remark
from .workbooks import Sheet


@dataclass(frozen=True)
class FilePart:
    path: Path = field(repr=False)
    label: str = field(repr=False)
    format: Format
    options: ReadOptions
    partition: Partition

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.format.names, *self.partition]))

    def batches(self, names: Sequence[str]) -> Iterator[list[Column]]:
        stored, typed = set(self.format.names), isinstance(self.format, Typed | PackageFile)
        wanted = [name for name in names if name in stored] or self.format.names[:1]
        with _naming(self.label):
            frames = self.format.frames(self.path, self.label, wanted)
            # Reading and checking text keeps only one core busy.
            for frame in one_ahead(frames) if isinstance(self.format, Delimited) else frames:
                columns = (
                    frame.get_column(name).alias("")
                    if name in stored
                    else pl.repeat(self.partition[name], frame.height, dtype=pl.String, eager=True)
                    for name in names
                )
                yield self.options.clean(list(columns), typed)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into one line that starts with its name."""
    try:
        yield
    except UnicodeError as error:
        raise ValueError(f"{label}: cannot be decoded ({error}); name its --encoding") from error
    except OSError as error:
        raise ValueError(f"{label}: cannot be read: {error.strerror or error}") from error
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, EOFError, zlib.error) as error:
        if re.search("(Int|Decimal)256|precision", str(error)):
            raise ValueError(
                f"{label}: has decimals of over 38 digits, which polars cannot read; cast them "
                "to text, or pass the table to ctgpu.screen from pyarrow"
            ) from error
        raise ValueError(f"{label}: is damaged or cut short: {error}") from error
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error


@contextmanager
def open_files(files: dict[str, Partition], options: ReadOptions) -> Iterator[Source]:
    streams = [name for name in files if name == STANDARD_INPUT or not Path(name).is_file()]
    with tempfile.TemporaryDirectory(prefix="ctgpu-") if streams else nullcontext("") as spool:
        parts: list[FilePart] = []
        for name, partition in files.items():
            label = "standard input" if name == STANDARD_INPUT else name
            with _naming(label):
                path = (
                    _spooled(name, Path(spool, str(len(parts)))) if name in streams else Path(name)
                )
                try:
                    found = detect_format(path, label, options)
                except NoRowsError as error:
                    if not parts and name == next(reversed(files)):
                        raise
                    remark(label, str(error))
                    continue
            parts.append(FilePart(path.absolute(), label, found, options, partition))
            if odd := sorted(set(parts[0].names) ^ set(parts[-1].names)):
                raise ValueError(
                    f"{label}: must have the same columns as {parts[0].label}, "
                    f"but only one of them has {some_names(odd)}"
                )
        names = parts[0].names
        yield Source(
            names,
            list(parts),
            schema=lambda: dict.fromkeys(names, pl.String),
            is_text=not all(isinstance(part.format, Typed | PackageFile) for part in parts),
            has_header=all(isinstance(part.format, Delimited | Sheet) for part in parts),
            paths=tuple(part.path for part in parts),
        )


def _spooled(name: str, path: Path) -> Path:
    """Copy a stream to disk, because it is read twice."""
    with (
        nullcontext(sys.stdin.buffer)
        if name == STANDARD_INPUT
        else Path(name).open("rb") as stream,
        path.open("wb") as copy,
    ):
        shutil.copyfileobj(stream, copy)
    return path
