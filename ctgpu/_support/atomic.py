"""Replace a file in one step, so that a crash or a full disk leaves the old one whole."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that becomes `path` once it is safely on disk.

    If `path` is a symbolic link, its target is replaced. The old file's permissions are kept.
    """
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    old = path.stat() if path.exists() else None
    try:
        # A replacement is private until it has the old file's permissions. Otherwise someone could
        # open it early and go on reading it.
        with open(
            partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)
        ) as file:
            if old:
                with suppress(OSError, AttributeError):
                    os.chown(partial, -1, old.st_gid)
                partial.chmod(stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Like `replacing`, but an error names the path as the caller gave it."""
    try:
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise OSError(f"{path}: could not be written: {error.strerror}") from error
