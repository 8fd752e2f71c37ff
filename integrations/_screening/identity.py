"""Tell whether files match the files of an earlier run, or the files that a worker sees."""

import hashlib
import json
from functools import partial
from pathlib import Path
from typing import Any

from .._columns.selection import Selection
from .._columns.sources import Source

_HEAD_BYTES = 2**16


def digest(source: Source, selection: Selection) -> str | None:
    """Hash all that decides the tables of a set of files. A frame has no digest."""
    if not source.paths:
        return None
    described = [repr(selection)]
    for part, path in zip(source.parts, source.paths, strict=True):
        with path.open("rb") as file:
            # A part's repr has every setting that it is read with, but not its path.
            described += [repr(part), hashlib.file_digest(file, "sha256").hexdigest()]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def reachable(paths: tuple[Path, ...], cluster: Any) -> bool:
    """Whether every worker of a cluster finds these same files."""
    if not paths:
        return False
    seen, own = cluster.on_each(partial(_glances, paths)), _glances(paths)
    return bool(seen) and all(glances == own for glances in seen)


def _glances(paths: tuple[Path, ...]) -> list[tuple[int, int, bytes]] | None:
    glances = []
    try:
        for path in paths:
            with path.open("rb") as file:
                head = hashlib.sha256(file.read(_HEAD_BYTES)).digest()
            glances.append((path.stat().st_size, int(path.stat().st_mtime), head))
    except OSError:
        return None
    return glances
