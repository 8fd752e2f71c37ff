"""What an interrupted screen continues from. `docs/stored-formats.md` gives the format."""

import hashlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from uuid import uuid4

import numpy as np

from ctgpu._counting.counter import CodedPairs, CountedPairs
from ctgpu._datasets.dataset import Dataset
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._jobs import checkpoint_layout
from ctgpu._jobs.checkpoint_folder import (
    FORMAT_VERSION,
    CheckpointFolder,
    DrawLog,
    RunFiles,
    TaskLog,
)
from ctgpu._jobs.checkpoint_layout import Arrays
from ctgpu._jobs.sieve_guesses import Sieved
from ctgpu._methods.importance.pilot import RoughPValues
from ctgpu._methods.stages import EarlyResults
from ctgpu._methods.tally import Tally
from ctgpu._settings import Settings
from ctgpu._support.keys import as_byte_strings
from ctgpu._support.messages import Argument, Message, notify
from ctgpu._tables.codes import Codes
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

HEAD = "tables.npz"
_HEADER_KEYS = ("run", "settings", "by_explain", "names", "source", "codes", "keep_all")


class Checkpoint:
    """A checkpoint in today's format. `open_checkpoint` makes earlier formats look like it."""

    has_sieve = uses_bounds = has_wide_bands = has_pilots = True

    def __init__(
        self,
        folder: CheckpointFolder,
        header: dict[str, Any],
        arrays: Arrays,
        progress: bool | None,
    ) -> None:
        """`header` and `arrays` are those of the file `HEAD`, and are empty for a fresh run."""
        self._folder, self._progress, self._is_unannounced = folder, progress, bool(header)
        self.format = header.get("format", FORMAT_VERSION)  # in which the run began
        self.source: str | None = None  # the digest of this run's files, for the caller to set
        self._settings: Settings | None = None
        self._header = {key: header[key] for key in _HEADER_KEYS} if header else {}
        self._pairing = (
            checkpoint_layout.as_record(Pairing, arrays) if header else Pairing(np.zeros(0))
        )
        has_tables = header and not header["codes"]
        self._tables = checkpoint_layout.as_tables(arrays) if has_tables else None

    @property
    def has_probes(self) -> bool:
        return True

    @property
    def has_tables(self) -> bool:
        return self._tables is not None

    @property
    def seed(self) -> int | None:
        return int(self._header["settings"]["seed"]) if self._header else None

    @property
    def tests(self) -> tuple[str, ...] | None:
        return tuple(self._header["settings"]["tests"]) if self._header else None

    @property
    def keeps_all(self) -> bool:
        return bool(self._header["keep_all"])

    def check_settings(self, settings: Settings) -> None:
        """Refuse other settings than the run began with. A fresh checkpoint will record these."""
        if not self._header:
            self._settings = settings
            return
        made_with = self._header["settings"]
        for name, wanted in checkpoint_layout.of_settings(settings).items():
            if (stored := made_with.get(name)) != wanted:
                raise self._folder.refusal(self._difference(name, stored, wanted, settings))
        if settings.keep_all and not self.keeps_all:
            kept = Argument("keep", "significant")
            raise self._folder.refusal(Message("was made with ", kept, ", and lacks the others"))

    def _difference(self, name: str, stored: Any, wanted: Any, settings: Settings) -> Message:
        """Say how a setting differs, by the arguments that each run's caller gave."""
        is_explain, was_explain = settings.tests_share_alpha, self._header["by_explain"]
        if was_explain not in (None, is_explain):
            makers = "explain, not by screen" if was_explain else "screen, not by explain"
            return Message(f"was made by {makers}")
        if name == "alpha" and is_explain:
            stored, wanted = stored * len(settings.tests), settings.alpha
        return Message("was made with ", Argument(name, stored), f", not {wanted!r}")

    def stored_dataset(self) -> tuple[Dataset, Pairing] | None:
        """Return the stored tables and their pairs, if they were counted from this run's files."""
        if self._tables is None or self.source is None or self._header["source"] != self.source:
            return None
        counted = CountedPairs(self._pairing, self._tables)
        return IndependentRows.without_rows(self._header["names"], counted), self._pairing

    def keep_codes(self, dataset: Dataset, data: CodedPairs, settings: Settings) -> CodedPairs:
        """Record the data in a fresh checkpoint, or refuse data that differ from the recorded data.

        Return the data with their pairs cut into the same blocks as in the first run.
        """
        if not self._header:
            self._write_head(dataset, data.pairing, settings, self._digest(dataset, data.codes), {})
            return data
        self._check_pairs(dataset, data.pairing)
        if self._digest(dataset, data.codes) != self._header["codes"]:
            raise self._other_data("tables")
        return replace(data, pairing=self._pairing)

    def keep_tables(self, dataset: Dataset, data: CountedPairs, settings: Settings) -> CountedPairs:
        """Like `keep_codes`, but store the tables themselves."""
        if not self._header:
            tables = checkpoint_layout.of_tables(data.counted)
            self._write_head(dataset, data.pairing, settings, None, tables)
            return data
        self._check_pairs(dataset, data.pairing)
        if self._tables is None or not self._are_same(dataset, data, self._tables):
            raise self._other_data("tables")
        return CountedPairs(self._pairing, self._tables)

    def _write_head(
        self,
        dataset: Dataset,
        pairing: Pairing,
        settings: Settings,
        codes: str | None,
        tables: Arrays,
    ) -> None:
        self._header = {
            "run": uuid4().hex,
            "settings": checkpoint_layout.of_settings(self._settings or settings),
            "by_explain": settings.tests_share_alpha,
            "names": list(map(str, dataset.names)),
            "source": self.source,
            "codes": codes,
            "keep_all": settings.keep_all or not pairing.is_cut,
        }
        self._folder.write(HEAD, self._header, checkpoint_layout.of_record(pairing) | tables)

    def _check_pairs(self, dataset: Dataset, pairing: Pairing) -> None:
        same_pairs = (pairing.listed is None and self._pairing.listed is None) or (
            len(pairing) == len(self._pairing)
            and np.array_equal(pairing.columns(), self._pairing.columns())
        )
        if list(map(str, dataset.names)) != self._header["names"] or not same_pairs:
            raise self._other_data("columns or pairs")

    def _other_data(self, what: str, hint: str = "") -> ValueError:
        return self._folder.refusal(Message(f"was made for other data: its {what} differ", hint))

    def _digest(self, dataset: Dataset, codes: Codes) -> str:
        """The SHA-256 digest of the sorted rows, so that their order leaves no trace."""
        beside = [array[:, None] for array in (codes.strata, codes.weights) if array is not None]
        parts = [codes.values.T, *(array.astype("<i8") for array in beside)]
        rows = as_byte_strings(
            np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
        )
        rows.sort()
        return hashlib.sha256(rows.view(np.uint8).data).hexdigest()

    def _are_same(self, dataset: Dataset, data: CountedPairs, stored: Tables) -> bool:
        before, now = map(checkpoint_layout.of_tables, (stored, data.counted))
        return all(np.array_equal(before.get(key, ()), now[key]) for key in now)

    @cached_property
    def _files(self) -> RunFiles:
        return RunFiles(self._folder, self._header["run"])

    def sieve_log(self, number: int) -> TaskLog[Sieved]:
        """The log of one pass of the sieve."""
        layout = checkpoint_layout.of_sieved, checkpoint_layout.as_sieved
        return TaskLog(self._files, f"sieve{number}", layout, lambda sieved: len(sieved.pairs))

    def pilot_log(self, number: int) -> TaskLog[RoughPValues]:
        """The log of one batch of the sieve's pilots, which counts as a single task."""
        layout = checkpoint_layout.of_record, partial(checkpoint_layout.as_record, RoughPValues)
        return TaskLog(self._files, f"pilot{number}", layout, lambda _: 1)

    def block_log(self, group: int | str) -> TaskLog[EarlyResults]:
        layout = checkpoint_layout.of_blocks, self._as_blocks
        return TaskLog(
            self._files, f"blocks{group or ''}", layout, lambda blocks: len(blocks.families)
        )

    def _as_blocks(self, arrays: Arrays) -> EarlyResults:
        return checkpoint_layout.as_blocks(arrays)

    def first_tally(self, done: EarlyResults) -> Tally:
        """The tally that the changes in the draw log start from."""
        return done.pending.tally

    def draw_log(self, group: int | str) -> DrawLog:
        return DrawLog(self._files, f"draws{group or ''}")

    def say_resuming(self, done: int, pairs: int, how_far: str) -> None:
        """Say how many pairs were already done. Only the first unfinished stage gets to say so."""
        if not self._is_unannounced:
            return
        self._is_unannounced = False
        where = f"{done:,} of {pairs:,} pairs {how_far}"
        notify(self._progress, f"resuming from {self._folder.path}, where {where}")
