"""Files, globs, folders and standard input as one source."""

import glob
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from ctgpu._text import some_names

from .._sources import Column, Source
from .formats import Format, Typed, detect_format
from .options import ReadOptions

STANDARD_INPUT = "-"
PARQUET_SUFFIXES = (".parquet", ".pq")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class FilePart:
    path: Path = field(repr=False)
    label: str = field(repr=False)
    format: Format
    options: ReadOptions
    partition: dict[str, str | None]  # columns from folder names such as year=2020

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.format.names, *self.partition]))

    def batches(self, names: Sequence[str]) -> Iterator[list[Column]]:
        stored, typed = set(self.format.names), isinstance(self.format, Typed)
        wanted = [name for name in names if name in stored] or self.format.names[:1]
        with _naming(self.label):
            for frame in self.format.frames(self.path, self.label, wanted):
                columns = (
                    frame.get_column(name)
                    if name in stored
                    else pl.repeat(self.partition[name], frame.height, dtype=pl.String, eager=True)
                    for name in names
                )
                yield [self.options.clean(column, typed) for column in columns]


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
        raise ValueError(f"{label}: is damaged or cut short: {error}") from error
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error


def find_files(inputs: Sequence[str]) -> dict[str, dict[str, str | None]]:
    """Return each file with the columns that its folders' names give it."""
    files: dict[str, dict[str, str | None]] = {}
    seen = set()
    for given in inputs:
        exists = given == STANDARD_INPUT or Path(given).exists()
        matches = [given] if exists else sorted(glob.glob(given, recursive=True))  # noqa: PTH207
        if not matches:
            raise ValueError(f"{given}: no such file; check the path")
        for match in matches:
            for file, partition in (
                _in_folder(Path(match)) if Path(match).is_dir() else [(match, {})]
            ):
                if (resolved := Path(file).resolve()) in seen:
                    raise ValueError(f"{file}: is given twice, which would count its rows twice")
                seen.add(resolved)
                files[file] = partition
    return files


def _in_folder(folder: Path) -> list[tuple[str, dict[str, str | None]]]:
    files = []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        hidden = any(step.startswith((".", "_")) and "=" not in step for step in steps)
        if path.suffix.lower() in PARQUET_SUFFIXES and path.is_file() and not hidden:
            pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
            files.append(
                (str(path), {key: None if value == _HIVE_NULL else value for key, value in pairs})
            )
    if not files:
        raise ValueError(
            f"{folder}: holds no Parquet files; for others, use a glob such as '{folder}/*.csv'"
        )
    return files


@contextmanager
def open_files(files: dict[str, dict[str, str | None]], options: ReadOptions) -> Iterator[Source]:
    streams = [name for name in files if name == STANDARD_INPUT or not Path(name).is_file()]
    with tempfile.TemporaryDirectory(prefix="ctgpu-") if streams else nullcontext("") as spool:
        parts: list[FilePart] = []
        for name, partition in files.items():
            label = "standard input" if name == STANDARD_INPUT else name
            with _naming(label):
                path = (
                    _spooled(name, Path(spool, str(len(parts)))) if name in streams else Path(name)
                )
                found = detect_format(path, label, options)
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
            is_text=not all(isinstance(part.format, Typed) for part in parts),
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
