"""A folder from which an interrupted screen continues. `docs/batch.md` gives the format."""

import json
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ctgpu._inference.schedule import Tally
from ctgpu._inference.settings import Settings
from ctgpu._support.atomic import PARTIAL_SUFFIX, replacing
from ctgpu._tables.ragged import Tables

FORMAT_VERSION = 1
_TABLES, _TALLY, _LOCK = "tables.npz", "counts.npz", "lock"
_SAVE_SECONDS = 5.0
# A large tally is saved less often, so that saving takes at most a tenth of the time.
_WORK_PER_SAVE = 9
_WAY_OUT = "Use another folder, or delete this one to start again"


@dataclass(frozen=True)
class PairTables:
    """The observed tables of a screen, without empty levels."""

    names: list[Any]
    pairs: np.ndarray  # [pair, 2]: places in `names`
    tables: Tables


@contextmanager
def open_checkpoint(folder: Path) -> Iterator["Checkpoint"]:
    """Hold the folder for this run. The system drops the lock however the process ends."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint {folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"checkpoint {folder} is in use by another run. Wait for it, or use another folder"
        ) from None
    with held:
        yield Checkpoint(folder)


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._due = time.monotonic() + _SAVE_SECONDS
        self._header: dict[str, Any] = {}
        self._stored: PairTables | None = None
        if (folder / _TABLES).exists():
            with self._reading(_TABLES) as (header, arrays):
                tables = Tables(arrays["counts"], arrays["shapes"])
                self._stored = PairTables(header["names"], arrays["pairs"], tables)
                self._header = {key: header[key] for key in ("run", "settings", "source")}
        elif (folder / _TALLY).exists():
            raise self._refusal(f"is damaged: {_TABLES} is missing")

    @property
    def seed(self) -> int | None:
        return int(self._header["settings"]["seed"]) if self._header else None

    def check_settings(self, settings: Settings) -> None:
        if self._header:
            for name, value in settings.as_arguments().items():
                if (stored := self._header["settings"].get(name)) != value:
                    raise self._refusal(f"was made with {name}={stored!r}, not {value!r}")

    def tables_from(self, source: str | None) -> PairTables | None:
        """Return the stored tables if they were counted from a source with this digest."""
        return self._stored if source is not None and self._header.get("source") == source else None

    def keep_tables(self, observed: PairTables, settings: Settings, source: str | None) -> None:
        """Store the tables, or refuse if other ones are stored."""
        names, arrays = [str(name) for name in observed.names], _arrays(observed)
        if self._stored is None:
            self._header = {
                "run": uuid4().hex,
                "settings": settings.as_arguments(),
                "source": source,
            }
            self._write(_TABLES, {**self._header, "names": names}, arrays)
        elif names != self._stored.names or not np.array_equal(observed.pairs, self._stored.pairs):
            raise self._refusal("was made for other data: its columns or pairs differ")
        elif not all(map(np.array_equal, arrays.values(), _arrays(self._stored).values())):
            raise self._refusal("was made for other data: its tables differ")

    def load_tally(self, fresh: Tally) -> Tally:
        if not (self._folder / _TALLY).exists():
            return fresh
        with self._reading(_TALLY) as (header, arrays):
            counts = [arrays[name] for name in ("exceedances", "draws", "running")]
            run, round_end = header["run"], header["round_end"]
        if run != self._header["run"] or any(part.shape != fresh.draws.shape for part in counts):
            raise self._refusal(f"is damaged: {_TALLY} belongs to another run")
        return Tally(counts[0], counts[1], counts[2], round_end)

    def save_tally_if_due(self, tally: Tally) -> None:
        if time.monotonic() >= self._due:
            self.save_tally(tally)

    def save_tally(self, tally: Tally) -> None:
        began = time.monotonic()
        header = {"run": self._header["run"], "round_end": tally.round_end}
        arrays = {"exceedances": tally.exceedances, "draws": tally.draws, "running": tally.running}
        self._write(_TALLY, header, arrays)
        now = time.monotonic()
        self._due = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * (now - began))

    def _write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        for abandoned in self._folder.glob(f".{name}.*{PARTIAL_SUFFIX}"):
            abandoned.unlink()
        text = json.dumps({"format": FORMAT_VERSION, **header})
        try:
            with replacing(self._folder / name) as file:
                np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not save checkpoint {self._folder}: {error.strerror}. What was saved "
                "before is whole; once the folder can be written, run the same job again",
            ) from error

    @contextmanager
    def _reading(self, name: str) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        """Yield a file's header and arrays. Whatever is missing or unreadable counts as damage."""
        damage = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError)
        with (self._folder / name).open("rb") as file:
            try:
                # NumPy alone may stop reading before the archive checks its CRC.
                if (broken := zipfile.ZipFile(file).testzip()) is not None:
                    raise zipfile.BadZipFile(f"bad checksum for {broken}")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
                header = json.loads(arrays["header"].tobytes())
                if (version := header["format"]) == FORMAT_VERSION:
                    yield header, arrays
                    return
            except (*damage, zipfile.BadZipFile, zlib.error) as error:
                raise self._refusal(f"is damaged: {name} cannot be read ({error})") from error
        raise ValueError(
            f"checkpoint {self._folder} has format {version}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade ctgpu"
        )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self._folder} {reason}. {_WAY_OUT}")


def _arrays(observed: PairTables) -> dict[str, np.ndarray]:
    tables = observed.tables
    return {"pairs": observed.pairs, "shapes": tables.shapes, "counts": tables.counts}
