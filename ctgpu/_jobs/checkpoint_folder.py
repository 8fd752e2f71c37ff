"""A checkpoint's folder, with its lock and the files that log a run's progress.

Each file holds a header and arrays. A file is written whole or not at all.
"""

import errno
import json
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ctgpu._jobs import checkpoint_layout
from ctgpu._jobs.checkpoint_layout import Arrays
from ctgpu._methods.tally import Tally
from ctgpu._support.atomic import PARTIAL_SUFFIX, replacing
from ctgpu._support.messages import Message
from ctgpu._support.records import joined, taken
from ctgpu._support.tuning import tuning

FORMAT_VERSION = 6
_LOCK = "lock"
Record = TypeVar("Record")

# Once the saved changes exceed this many times the tally's size, one full copy replaces them.
_CHANGES_PER_COPY = 4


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


class RunFiles:
    """The files of one run. Each file's header holds the run's identifier."""

    def __init__(self, folder: CheckpointFolder, run: str) -> None:
        self.folder, self._run = folder, run
        self.formats: set[int] = set()  # of the files that have been read
        self._due = time.monotonic() + tuning.save_seconds

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def read(self, name: str, expected: str) -> tuple[dict[str, Any], Arrays]:
        if name != expected:
            raise self.folder.refusal(f"is damaged: {expected} is missing")
        with self.folder.reading(name) as (header, arrays):
            run = header["run"]
        if run != self._run:
            raise self.foreign(name)
        self.formats.add(header["format"])
        return header, arrays

    def write(self, name: str, header: dict[str, Any], arrays: Arrays) -> None:
        self.folder.write(name, {"run": self._run, **header}, arrays)
        self._due = time.monotonic() + tuning.save_seconds

    def foreign(self, name: str) -> ValueError:
        return self.folder.refusal(f"is damaged: {name} belongs to another run")


class TaskLog(Generic[Record]):
    """The results of tasks, in the order of the tasks. A file is named after its first task."""

    def __init__(
        self,
        files: RunFiles,
        stem: str,
        layout: tuple[Callable[[Record], Arrays], Callable[[Arrays], Record]],
        tasks_in: Callable[[Record], int],
    ) -> None:
        self._files, self._stem, self._tasks_in = files, stem, tasks_in
        self._as_arrays, self._as_record = layout
        self._unsaved: list[Record] = []
        self._saved_tasks = 0

    def load(self) -> Iterator[Record]:
        for name in self._files.folder.names(f"{self._stem}-*.npz"):
            record = self._as_record(self._files.read(name, self._next_name)[1])
            self._saved_tasks += self._tasks_in(record)
            yield record

    def note(self, record: Record) -> None:
        self._unsaved.append(record)
        if self._files.is_due:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            record = joined(self._unsaved)
            self._files.write(self._next_name, {}, self._as_arrays(record))
            self._saved_tasks += self._tasks_in(record)
            self._unsaved.clear()

    @property
    def _next_name(self) -> str:
        return f"{self._stem}-{self._saved_tasks:08}.npz"


class DrawLog:
    """The changes to the tally of a group's pending pairs."""

    def __init__(self, files: RunFiles, stem: str) -> None:
        self._files, self._stem = files, stem
        self._tally, self._changed = Tally.start(np.zeros((0, 1), bool)), np.zeros(0, bool)
        self._first_file = self._next_file = self._saved_rows = 0

    def load(self, start: Tally) -> Tally:
        """Return the tally with the changes that were saved."""
        by_name = checkpoint_layout.of_record(joined([start]))
        for file, rows, arrays in self._saved():
            try:
                for name, values in arrays.items():
                    by_name[name][rows] = values
            except (LookupError, ValueError):
                raise self._files.foreign(file) from None
        self._changed = np.zeros(len(start.draws), bool)
        return checkpoint_layout.as_record(Tally, by_name)

    def note(self, tally: Tally, rows: np.ndarray) -> None:
        self._tally, self._changed[rows] = tally, True
        if self._files.is_due:
            self.save()

    def save(self) -> None:
        if not len(rows := np.flatnonzero(self._changed)):
            return
        outdated = []
        if self._saved_rows + len(rows) > _CHANGES_PER_COPY * len(self._changed):
            rows, outdated = np.arange(len(self._changed)), self._names()
            self._first_file, self._saved_rows = self._next_file, 0
        arrays = checkpoint_layout.of_record(taken(self._tally, rows)) | {"rows": rows}
        self._files.write(self._name(self._next_file), {"first": self._first_file}, arrays)
        self._next_file += 1
        self._saved_rows += len(rows)
        self._changed[:] = False
        for name in outdated:
            (self._files.folder.path / name).unlink()

    def _saved(self) -> Iterator[tuple[str, np.ndarray, Arrays]]:
        files = self._files
        if names := self._names():
            self._first_file = self._next_file = files.read(names[-1], names[-1])[0]["first"]
        for name in names:
            if name >= self._name(self._first_file):
                arrays = files.read(name, self._name(self._next_file))[1]
                self._next_file += 1
                self._saved_rows += len(arrays["rows"])
                yield name, arrays.pop("rows"), arrays

    def _name(self, number: int) -> str:
        return f"{self._stem}-{number:08}.npz"

    def _names(self) -> list[str]:
        return self._files.folder.names(f"{self._stem}-*.npz")
