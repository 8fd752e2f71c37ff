"""What an interrupted screen continues from. `docs/stored-formats.md` gives the format."""

from dataclasses import replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from ctgpu._counting.counter import PairData
from ctgpu._jobs import checkpoint_formats as same_data
from ctgpu._jobs import checkpoint_layout as checkpoint_layout
from ctgpu._jobs.checkpoint_folder import FORMAT_VERSION, CheckpointFolder
from ctgpu._jobs.checkpoint_logs import FORMAT_1_TALLY, DrawLog, RunFiles, TaskLog
from ctgpu._jobs.gates import Sieved
from ctgpu._methods.kept_pairs import Begun
from ctgpu._settings import Settings
from ctgpu._support.messages import notify, warn
from ctgpu._support.wording import Argument, Message
from ctgpu._tables.cells import Testable
from ctgpu._tables.codes import Codes
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

_HEAD = "tables.npz"
_PROGRESS = (FORMAT_1_TALLY, "blocks*-*.npz", "draws*-*.npz", "sieve*-*.npz")
_AS_READ_BY_FORMAT_1 = Message(
    " (if further header rows are now skipped, ", Argument("header_rows", 1), " reads as 0.1 did)"
)


class Checkpoint:
    def __init__(self, folder: CheckpointFolder, progress: bool | None) -> None:
        self._folder, self._progress = folder, progress
        self._header: dict[str, Any] = {}
        self._pairing = Pairing(np.zeros(0))
        self._tables: Testable | None = None
        self.format = FORMAT_VERSION  # the format in which the run began
        self.source: str | None = None  # the digest of this run's files, for the caller to set
        if folder.names(_HEAD):
            self._read_head()
        elif any(map(folder.names, _PROGRESS)):
            raise folder.refusal(f"is damaged: {_HEAD} is missing")
        self._is_unannounced = bool(self._header)

    def _read_head(self) -> None:
        with self._folder.reading(_HEAD) as (header, arrays):
            self._header = {key: header[key] for key in ("run", "settings", "source", "names")}
            self._header |= {"keep_all": header.get("keep_all", True), "codes": header.get("codes")}
            self._header["by_explain"], self.format = header.get("by_explain"), header["format"]
            if self.format == 1:
                arrays["levels"] = np.zeros(len(header["names"]))
            self._pairing = checkpoint_layout.as_pairing(arrays)
            if not self._header["codes"]:
                self._tables = checkpoint_layout.as_tables(arrays)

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
        if not self._header:
            return
        # Format 1 knew no strata.
        made_with = {"stratified": False} | self._header["settings"]
        for name, wanted in checkpoint_layout.of_settings(settings).items():
            if (stored := made_with.get(name)) != wanted:
                raise self._folder.refusal(self._difference(name, stored, wanted, settings))
        if settings.keep_all and not self.keeps_all:
            kept = Argument("keep", "significant")
            raise self._folder.refusal(Message("was made with ", kept, ", and lacks the others"))

    def _difference(self, name: str, stored: Any, wanted: Any, settings: Settings) -> Message:
        """Say how a setting differs, by the arguments that each run's caller gave."""
        is_explain, was_explain = settings.tests_share_alpha, self._header["by_explain"]
        # Formats before 4 do not say which function made them.
        if was_explain not in (None, is_explain):
            makers = "explain, not by screen" if was_explain else "screen, not by explain"
            return Message(f"was made by {makers}")
        if name == "alpha" and is_explain:
            stored, wanted = stored * len(settings.tests), settings.alpha
        return Message("was made with ", Argument(name, stored), f", not {wanted!r}")

    def stored_data(self) -> PairData | None:
        """Return the stored tables if they were counted from this run's files."""
        if self._tables is None or self.source is None or self._header["source"] != self.source:
            return None
        return PairData(self._header["names"], self._pairing, self._tables)

    @property
    def has_tables(self) -> bool:
        return self._tables is not None

    def keep_data(self, data: PairData, settings: Settings) -> PairData:
        """Record the data in a fresh checkpoint, or refuse data that differ from the recorded data.

        Return the data with their pairs cut into the same blocks as in the first run.
        """
        names, pairing, held = [str(name) for name in data.names], data.pairing, data.held
        codes = None
        if isinstance(held, Codes) and self.format < 4:
            codes = same_data.rows_digest_before_format_4(held, data.strata)
        elif isinstance(held, Codes):
            codes = same_data.rows_digest(held)
        if not self._header:
            self._header = {
                "run": uuid4().hex,
                "settings": checkpoint_layout.of_settings(settings),
                "by_explain": settings.tests_share_alpha,
                "names": names,
                "source": self.source,
                "codes": codes,
                "keep_all": settings.keep_all or not pairing.is_cut,
            }
            tables = {} if isinstance(held, Codes) else checkpoint_layout.of_tables(held)
            self._folder.write(_HEAD, self._header, checkpoint_layout.of_pairing(pairing) | tables)
            return data
        same_pairs = (pairing.listed is None and self._pairing.listed is None) or (
            len(pairing) == len(self._pairing)
            and np.array_equal(pairing.columns(), self._pairing.columns())
        )
        is_read_anew = self.format == 1 and self.source is not None
        advice = _AS_READ_BY_FORMAT_1 if is_read_anew else ""
        if names != self._header["names"] or not same_pairs:
            raise self._folder.refusal(
                "was made for other data: its columns or pairs differ" + advice
            )
        same = codes == self._header["codes"]
        if self._tables is not None:
            held = data.tables(None)
            stored, counted = map(checkpoint_layout.of_tables, (self._tables, held))
            same = all(np.array_equal(stored.get(key, ()), counted[key]) for key in counted)
        # Version 0.1 lost the order of a file's enums when it cleaned their labels.
        if is_read_anew and isinstance(held, Tables) and isinstance(self._tables, Tables):
            is_declared = np.isin(pairing.columns(), data.declared)
            same = same or same_data.differ_only_in_order(held, self._tables, is_declared)
            held = self._tables
        if not same:
            raise self._folder.refusal("was made for other data: its tables differ" + advice)
        return replace(data, pairing=self._pairing, held=held)

    @cached_property
    def _files(self) -> RunFiles:
        return RunFiles(self._folder, self._header["run"])

    def sieve_log(self, number: int) -> TaskLog[Sieved]:
        """The log of one pass of the sieve."""
        layout = checkpoint_layout.of_sieved, checkpoint_layout.as_sieved
        return TaskLog(self._files, f"sieve{number}", layout, lambda sieved: len(sieved.pairs))

    def block_log(self, group: int | str) -> TaskLog[Begun]:
        layout = checkpoint_layout.of_blocks, checkpoint_layout.as_blocks
        return TaskLog(
            self._files, f"blocks{group or ''}", layout, lambda blocks: len(blocks.families)
        )

    def draw_log(self, group: int | str) -> DrawLog:
        return DrawLog(self._files, f"draws{group or ''}")

    def say_resuming(self, done: int, pairs: int, how_far: str) -> None:
        """Say how many pairs were already done. Only the first unfinished stage gets to say so."""
        if not self._is_unannounced:
            return
        self._is_unannounced = False
        where = f"{done:,} of {pairs:,} pairs {how_far}"
        notify(self._progress, f"resuming from {self._folder.path}, where {where}")
        made_with = self._header["settings"]
        has_draws = made_with["method"] in ("auto", "resample") and made_with["fixed"] == "both"
        if 3 in self._files.formats and has_draws and made_with["share_draws"]:
            warn(
                f"checkpoint {self._folder.path} has draws of ctgpu 0.3.0, which could take "
                "different margins for equal and so give wrong p-values; a fresh run in another "
                "folder is safer"
            )
