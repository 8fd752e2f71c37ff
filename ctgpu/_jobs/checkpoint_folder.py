"""A checkpoint's folder, with its lock and its files.

Each file holds a header and arrays. A file is written whole or not at all.
"""

import errno
import json
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._support.atomic import PARTIAL_SUFFIX, replacing
from ctgpu._support.wording import Message

FORMAT_VERSION = 5
_LOCK = "lock"


@contextmanager
def open_folder(folder: Path) -> Iterator["CheckpointFolder"]:
    """Lock the folder for this run. The system releases an flock however the process ends."""
    from filelock import FileLock, SoftFileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint {folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if (trouble := _flock_error(folder)) == errno.ENOLCK:
        raise OSError(
            f"checkpoint {folder} cannot be locked: its file system gives out no locks (ENOLCK), "
            "as NFS does when its lock service is down. Use a folder on another file system, or "
            "have this one mounted with locking"
        )
    # Without flock, the mere presence of the file is the lock.
    kind = SoftFileLock if trouble == errno.ENOSYS else FileLock
    try:
        held = kind(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        advice = "Wait for it, or use another folder"
        if trouble == errno.ENOSYS:
            advice += (
                f". This file system has no flock, so a killed run leaves its lock behind: if no "
                f"run is using the folder, delete {folder / _LOCK}"
            )
        raise ValueError(f"checkpoint {folder} is in use by another run. {advice}") from None
    with held:
        for abandoned in folder.glob(f".*.npz.*{PARTIAL_SUFFIX}"):
            abandoned.unlink()
        yield CheckpointFolder(folder)


def _flock_error(folder: Path) -> int | None:
    """Try flock in the folder, and return the error number if it fails.

    Versions of filelock report these failures differently, and some do not report them at all.
    """
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
    except (ImportError, OSError) as error:
        return getattr(error, "errno", None)
    return None


class CheckpointFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def names(self, pattern: str) -> list[str]:
        return sorted(path.name for path in self.path.glob(pattern))

    def write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        text = json.dumps({"format": FORMAT_VERSION, **header})
        try:
            with replacing(self.path / name) as file:
                np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not save checkpoint {self.path}: {error.strerror}. What was saved "
                "before is whole; once the folder can be written, run the same job again",
            ) from error

    @contextmanager
    def reading(self, name: str) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        """Yield a file's header and arrays. Whatever is missing or unreadable counts as damage."""
        damage = (ValueError, LookupError, TypeError, EOFError, OSError, RuntimeError)
        with (self.path / name).open("rb") as file:
            try:
                # NumPy alone may stop reading before the archive checks its CRC.
                if (broken := zipfile.ZipFile(file).testzip()) is not None:
                    raise zipfile.BadZipFile(f"bad checksum for {broken}")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
                header = json.loads(arrays.pop("header").tobytes())
                if (version := header["format"]) in range(1, FORMAT_VERSION + 1):
                    yield header, arrays
                    return
            except (*damage, zipfile.BadZipFile, zlib.error) as error:
                raise self.refusal(f"is damaged: {name} cannot be read ({error})") from error
        raise ValueError(
            f"checkpoint {self.path} has format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade ctgpu"
        )

    def refusal(self, reason: str) -> ValueError:
        fix = ". Use another folder, or delete this one to start again"
        return ValueError(Message(f"checkpoint {self.path} ", reason, fix))
