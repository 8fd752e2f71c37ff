"""What an interrupted screen continues from. `docs/stored-formats.md` gives the format."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from ctgpu._jobs import checkpoint_layout as checkpoint_layout
from ctgpu._jobs import same_data
from ctgpu._jobs.checkpoint_folder import FORMAT_VERSION, CheckpointFolder
from ctgpu._jobs.kept_pairs import Begun, with_block
from ctgpu._jobs.pair_data import PairData
from ctgpu._methods.tally import Tally
from ctgpu._settings import Settings
from ctgpu._support.messages import notify, warn
from ctgpu._support.records import joined, taken
from ctgpu._support.wording import Argument, Message
from ctgpu._tables.codes import Codes
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Testable

_HEAD, _FORMAT_1_TALLY = "tables.npz", "counts.npz"
_BLOCKS, _DRAWS = "blocks-{}.npz", "draws-{}.npz"
_SAVE_SECONDS = 5.0
# Once the changes to a tally add up to this many times its size, they give way to one copy.
_CHANGES_PER_COPY = 4
_AS_READ_BY_FORMAT_1 = Message(
    " (if further header rows are now skipped, ", Argument("header_rows", 1), " reads as 0.1 did)"
)


class Checkpoint:
    def __init__(self, folder: CheckpointFolder, progress: bool | None) -> None:
        self._folder, self._progress = folder, progress
        self._due = time.monotonic() + _SAVE_SECONDS
        self._header: dict[str, Any] = {}
        self._pairing = Pairing(np.zeros(0))
        self._tables: Testable | None = None
        self.format = FORMAT_VERSION  # in which the run began
        self.source: str | None = None  # the digest of this run's files, for the caller to set
        self._unsaved_blocks: list[Begun] = []
        self._saved_blocks = self._pairs_done = 0
        self._tally = Tally.start(np.zeros((0, 1), bool))
        self._changed = np.zeros(0, bool)
        self._first_draws = self._next_draws = self._saved_rows = 0
        if folder.names(_HEAD):
            self._read_head()
        elif any(map(folder.names, (_FORMAT_1_TALLY, _BLOCKS.format("*"), _DRAWS.format("*")))):
            raise folder.refusal(f"is damaged: {_HEAD} is missing")
        self._resumed = bool(self._header)
        self._has_format_3_draws = False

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

    def keep_data(self, data: PairData, settings: Settings) -> PairData:
        """Store what tells these data from others, or refuse others. Return them as first cut."""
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

    def load_blocks(self) -> Begun | None:
        done = None
        for name in self._folder.names(_BLOCKS.format("*")):
            header, arrays = self._read(name, _BLOCKS.format(f"{self._saved_blocks:08}"))
            done = with_block(done, checkpoint_layout.as_blocks(arrays))
            self._saved_blocks, self._pairs_done = len(done.families), header["pairs_done"]
        if self._resumed and self._pairing.is_cut and self._pairs_done < len(self._pairing):
            self._say(f"{self._pairs_done:,} of {len(self._pairing):,} pairs had been tested")
        return done

    def note_block(self, block: Begun, pairs: int) -> None:
        self._unsaved_blocks.append(block)
        self._pairs_done += pairs
        if time.monotonic() >= self._due:
            self.save_blocks()

    def save_blocks(self) -> None:
        if self._unsaved_blocks:
            name = _BLOCKS.format(f"{self._saved_blocks:08}")
            arrays = checkpoint_layout.of_blocks(joined(self._unsaved_blocks))
            self._write(name, {"pairs_done": self._pairs_done}, arrays)
            self._saved_blocks += len(self._unsaved_blocks)
            self._unsaved_blocks.clear()

    def load_tally(self, done: Begun) -> Tally:
        """Return the tally of the pending pairs, as far as it was saved."""
        by_name = checkpoint_layout.of_tally(joined([done.pending.tally]))
        for file, rows, arrays in self._saved_draws(done.is_pending):
            try:
                for name, values in arrays.items():
                    by_name[name][rows] = values
            except (LookupError, ValueError):
                raise self._folder.refusal(f"is damaged: {file} belongs to another run") from None
        tally = checkpoint_layout.as_tally(by_name)
        self._changed = np.zeros(len(tally.draws), bool)
        if self._has_format_3_draws and self._shares_walks():
            warn(
                f"checkpoint {self._folder.path} has draws of ctgpu 0.3.0, which could take "
                "different margins for equal and so give wrong p-values; a fresh run in another "
                "folder is safer"
            )
        if self._resumed:
            left = np.count_nonzero((tally.running | tally.awaits_splitting).any(axis=1))
            self._say(
                f"{len(self._pairing) - left:,} of {len(self._pairing):,} pairs were finished"
            )
        return tally

    def _shares_walks(self) -> bool:
        made_with = self._header["settings"]
        draws = made_with["method"] in ("auto", "resample")
        return bool(draws and made_with["share_draws"] and made_with["fixed"] == "both")

    def _saved_draws(
        self, is_pending: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray, dict[str, np.ndarray]]]:
        if self._folder.names(_FORMAT_1_TALLY):
            arrays = self._read(_FORMAT_1_TALLY, _FORMAT_1_TALLY)[1]
            if any(len(values) != len(is_pending) for values in arrays.values()):
                raise self._folder.refusal(f"is damaged: {_FORMAT_1_TALLY} belongs to another run")
            of_pending = {field: values[is_pending] for field, values in arrays.items()}
            yield _FORMAT_1_TALLY, np.arange(is_pending.sum()), of_pending
        if names := self._folder.names(_DRAWS.format("*")):
            self._first_draws = self._next_draws = self._read(names[-1], names[-1])[0]["first"]
        for name in names:
            if name >= _DRAWS.format(f"{self._first_draws:08}"):
                arrays = self._read(name, _DRAWS.format(f"{self._next_draws:08}"))[1]
                self._next_draws += 1
                self._saved_rows += len(arrays["rows"])
                yield name, arrays.pop("rows"), arrays

    def note_tally(self, tally: Tally, rows: np.ndarray) -> None:
        self._tally, self._changed[rows] = tally, True
        if time.monotonic() >= self._due:
            self.save_tally()

    def save_tally(self) -> None:
        if not len(rows := np.flatnonzero(self._changed)):
            return
        outdated = []
        if self._saved_rows + len(rows) > _CHANGES_PER_COPY * len(self._changed):
            rows, outdated = np.arange(len(self._changed)), self._folder.names(_DRAWS.format("*"))
            self._first_draws, self._saved_rows = self._next_draws, 0
        arrays = checkpoint_layout.of_tally(taken(self._tally, rows))
        name = _DRAWS.format(f"{self._next_draws:08}")
        self._write(name, {"first": self._first_draws}, arrays | {"rows": rows})
        self._next_draws += 1
        self._saved_rows += len(rows)
        self._changed[:] = False
        for name in outdated:
            (self._folder.path / name).unlink()

    def _read(self, name: str, expected: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        if name != expected:
            raise self._folder.refusal(f"is damaged: {expected} is missing")
        with self._folder.reading(name) as (header, arrays):
            run = header["run"]
        self._has_format_3_draws |= header["format"] == 3
        if run != self._header["run"]:
            raise self._folder.refusal(f"is damaged: {name} belongs to another run")
        return header, arrays

    def _write(self, name: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._folder.write(name, {"run": self._header["run"], **header}, arrays)
        self._due = time.monotonic() + _SAVE_SECONDS

    def _say(self, how_far: str) -> None:
        notify(self._progress, f"resuming from {self._folder.path}, where {how_far}")
        self._resumed = False
