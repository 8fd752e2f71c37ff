"""From paths, globs and folders to a list of files."""

import glob
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from ctgpu._support.text import some_names

from .detection import PARQUET_MAGIC
from .reading_notes import advise_on_file

Partition: TypeAlias = dict[str, str | None]  # columns from folder names such as year=2020

STANDARD_INPUT = "-"
PARQUET_SUFFIXES = (".parquet", ".pq")
_BEING_COPIED = "._COPYING_"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_FORMATS = {
    "_delta_log": ("a Delta Lake", "pl.scan_delta({})"),
    "metadata/*.metadata.json": ("an Iceberg", "pl.scan_iceberg(its newest metadata file)"),
    ".hoodie": ("a Hudi", "pl.from_arrow(hudi.HudiTable({}).read_snapshot())"),
}


def find_files(inputs: Sequence[str]) -> dict[str, Partition]:
    files: dict[str, Partition] = {}
    seen: set[Path] = set()
    drafts: list[str] = []
    for given in inputs:
        exists = given == STANDARD_INPUT or Path(given).exists()
        matches = [given] if exists else sorted(glob.glob(given, recursive=True))  # noqa: PTH207
        if not matches:
            raise ValueError(f"{given}: no such file; check the path")
        drafts += filter(_is_unfinished, matches)
        for match in matches:
            matched_files = _in_folder(Path(match)) if Path(match).is_dir() else {match: {}}
            for file in matched_files:
                _visit_once(Path(file), seen)
            files |= matched_files
    _refuse_table_formats(files)
    # A shell may have expanded the glob already.
    if drafts and not all(map(_is_unfinished, inputs)):
        advise_on_file(
            drafts[0],
            "was left unfinished by the job that wrote it, so rows may count twice; name the "
            "whole folder instead, which skips such files",
        )
    return files


def _refuse_table_formats(files: Iterable[str]) -> None:
    """Refuse several files from a Delta Lake, Iceberg or Hudi table.

    Such a table keeps the files of earlier versions, and only its log says which files are current.
    """
    inside = Counter(folder for file in files for folder in Path(file).resolve().parents)
    for folder, count in inside.items():
        if count > 1:
            _refuse_if_table(folder)


def _refuse_if_table(folder: Path) -> None:
    for mark, (name, scan) in _TABLE_FORMATS.items():
        if any(folder.glob(mark)):
            raise ValueError(
                f"{folder}: is {name} table, whose files may include deleted rows and earlier "
                f"versions. Read it in Python: ctgpu.screen({scan.format(repr(str(folder)))})"
            )


def _visit_once(path: Path, seen: set[Path]) -> None:
    if (resolved := path.resolve()) in seen:
        raise ValueError(f"{path}: is given twice, which would count its rows twice")
    seen.add(resolved)


def _in_folder(folder: Path) -> dict[str, Partition]:
    _refuse_if_table(folder)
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
        advise_on_file(str(folder), f"passed over what is not Parquet: {some_names(others)}")
    return files


def _visible_files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Follow links, and leave out bookkeeping such as _SUCCESS."""
    _visit_once(folder, seen)
    for path in sorted(folder.iterdir()):
        if not _is_hidden(path.name):
            yield from _visible_files(path, seen) if path.is_dir() else [path]


def _is_hidden(name: str) -> bool:
    """Apply Spark's rule, which lets the name of a partition's column start with an underscore."""
    is_bookkeeping = name.startswith("_") and "=" not in name
    return is_bookkeeping or name.startswith(".") or name.endswith(_BEING_COPIED)


def _is_unfinished(file: str) -> bool:
    return "_temporary" in Path(file).parts or file.endswith(_BEING_COPIED)


def _is_parquet(path: Path) -> bool:
    """Whether the file's suffix or its first bytes say that it is Parquet.

    The suffix is enough, so that a damaged file gives an error and is not skipped. The first bytes
    are checked because Hive's files have no suffix.
    """
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
