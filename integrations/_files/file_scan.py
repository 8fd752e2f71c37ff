"""Files as the input of a function, in place of a frame."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any, ClassVar

from .._columns.frames import as_source
from .._columns.sources import Source
from .inputs import open_files
from .options import ReadOptions
from .paths import find_files


@dataclass(frozen=True)
class FileScan:
    """Files that are read anew for each use. `.ctgpu` has the methods that a frame has."""

    inputs: tuple[str, ...]
    options: ReadOptions

    ctgpu: ClassVar[Any]

    @classmethod
    def of(cls, path: Any, options: ReadOptions) -> "FileScan":
        paths = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
        if not paths or not all(isinstance(one, str | PathLike) for one in paths):
            raise TypeError(
                f"path must be a file, a glob, a folder or a list of them, got {path!r}"
            )
        return cls(tuple(str(Path(fspath(one)).expanduser()) for one in paths), options)


def source_of(df: Any) -> Source:
    """Any input of the public functions."""
    scan = FileScan.of(df, ReadOptions()) if isinstance(df, str | PathLike) else df
    if not isinstance(scan, FileScan):
        return as_source(df)
    files = find_files(scan.inputs)
    if streams := [name for name in files if not Path(name).is_file()]:
        raise ValueError(f"{streams[0]}: is a stream, which can be read only once; save it first")
    # Only a stream would need the files to stay open.
    with open_files(files, scan.options) as source:
        return source
