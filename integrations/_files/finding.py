"""From paths, globs and folders to a list of files."""

import glob
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from ctgpu._support.text import some_names

from .formats import PARQUET_MAGIC
from .header import remark

Partition: TypeAlias = dict[str, str | None]  # columns from folder names such as year=2020

STANDARD_INPUT = "-"
PARQUET_SUFFIXES = (".parquet", ".pq")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def find_files(inputs: Sequence[str]) -> dict[str, Partition]:
    files: dict[str, Partition] = {}
    seen: set[Path] = set()
    for given in inputs:
        exists = given == STANDARD_INPUT or Path(given).exists()
        matches = [given] if exists else sorted(glob.glob(given, recursive=True))  # noqa: PTH207
        if not matches:
            raise ValueError(f"{given}: no such file; check the path")
        for match in matches:
            found = _in_folder(Path(match)) if Path(match).is_dir() else {match: {}}
            for file in found:
                _visit_once(Path(file), seen)
            files |= found
    return files


def _visit_once(path: Path, seen: set[Path]) -> None:
    if (resolved := path.resolve()) in seen:
        raise ValueError(f"{path}: is given twice, which would count its rows twice")
    seen.add(resolved)


def _in_folder(folder: Path) -> dict[str, Partition]:
    files, others = {}, []
    for path in _visible_files(folder, set()):
        if _is_parquet(path):
            steps = path.relative_to(folder).parts[:-1]
            pairs = (map(unquote, step.split("=", 1)) for step in steps if "=" in step)
            files[str(path)] = {key: None if text == _HIVE_NULL else text for key, text in pairs}
        else:
            others.append(str(path.relative_to(folder)))
    if not files:
        raise ValueError(
            f"{folder}: holds no Parquet files; for others, use a glob such as '{folder}/*.csv'"
        )
    if others:
        remark(str(folder), f"passed over what is not Parquet: {some_names(others)}")
    return files


def _visible_files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Follow links, and leave out bookkeeping such as _SUCCESS."""
    _visit_once(folder, seen)
    for path in sorted(folder.iterdir()):
        if not path.name.startswith((".", "_")) or "=" in path.name:
            yield from _visible_files(path, seen) if path.is_dir() else [path]


def _is_parquet(path: Path) -> bool:
    """A name is enough, so that a damaged file is an error. Hive's files have no suffix."""
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
