"""Open a checkpoint of any format. Nothing else in this package knows of the earlier ones."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np

from ctgpu._counting.counter import CountedPairs
from ctgpu._datasets.dataset import Dataset
from ctgpu._jobs.checkpoint import HEAD, Checkpoint
from ctgpu._jobs.checkpoint_folder import open_folder
from ctgpu._jobs.checkpoint_layout import Arrays, as_record, of_record
from ctgpu._methods.stages import EarlyResults
from ctgpu._methods.tally import Tally
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.streams import scramble, substream
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables

_FORMAT_1_TALLY = "counts.npz"
_PROGRESS = (_FORMAT_1_TALLY, "blocks*-*.npz", "draws*-*.npz", "sieve*-*.npz", "pilot*-*.npz")


@contextmanager
def open_checkpoint(path: Path, progress: bool | None) -> Iterator[Checkpoint]:
    with open_folder(path) as folder:
        if folder.names(HEAD):
            with folder.reading(HEAD) as (header, arrays):
                # Fill in what earlier formats lack. None for `by_explain` means "unknown".
                header = {"keep_all": True, "codes": None, "by_explain": None} | header
                header["settings"].setdefault("stratified", False)
                arrays.setdefault("levels", np.zeros(len(header["names"])))
                kind = _EARLIER_FORMATS.get(header["format"], Checkpoint)
                checkpoint = kind(folder, header, arrays, progress)
        elif any(map(folder.names, _PROGRESS)):
            raise folder.refusal(f"is damaged: {HEAD} is missing")
        else:
            checkpoint = Checkpoint(folder, {}, {}, progress)
        yield checkpoint


class _Format5(Checkpoint):
    # Either would change which pairs the stored tasks and blocks stand for.
    has_wide_bands = has_pilots = False


class _Format4(_Format5):
    # Bounds would add a little to the p-values that are already stored.
    uses_bounds = False

    @property
    def has_probes(self) -> bool:
        """If all pairs are kept, the last group holds all others and leaves nothing to probe."""
        return not self.keeps_all


class _Format3(_Format4):
    has_sieve = False

    def _digest(self, dataset: Dataset, codes: Codes) -> str:
        rows = np.zeros(codes.values.shape[1], np.uint64)
        if codes.strata is not None:
            rows = reduce(substream, dataset.strata.levels(codes.strata), rows)
        hashes = scramble(reduce(substream, codes.values, rows))
        if codes.weights is not None:
            hashes *= codes.weights.astype(np.uint64)
        return hashlib.sha256(hashes.sum().tobytes()).hexdigest()

    def say_resuming(self, done: int, pairs: int, how_far: str) -> None:
        is_first, made_with = self._is_unannounced, self._header["settings"]
        super().say_resuming(done, pairs, how_far)
        has_draws = made_with["method"] in ("auto", "resample") and made_with["fixed"] == "both"
        if is_first and 3 in self._files.formats and has_draws and made_with["share_draws"]:
            warn(
                f"checkpoint {self._folder.path} has draws of ctgpu 0.3.0, which could take "
                "different margins for equal and so give wrong p-values; a fresh run in another "
                "folder is safer"
            )


class _Format2(_Format3):
    def _as_blocks(self, arrays: Arrays) -> EarlyResults:
        return super()._as_blocks({"blindness": np.zeros(arrays["pvalue"].shape, np.int8)} | arrays)


class _Format1(_Format2):
    def first_tally(self, done: EarlyResults) -> Tally:
        """This format has one file with the tally of all pairs, pending or not."""
        if not self._folder.names(_FORMAT_1_TALLY):
            return done.pending.tally
        _, arrays = self._files.read(_FORMAT_1_TALLY, _FORMAT_1_TALLY)
        start = of_record(done.pending.tally)
        shape = len(done.is_pending), done.pending.tally.draws.shape[1]
        if any(name not in start or values.shape != shape for name, values in arrays.items()):
            raise self._files.foreign(_FORMAT_1_TALLY)
        of_pending = {
            name: values[done.is_pending].astype(start[name].dtype)
            for name, values in arrays.items()
        }
        return as_record(Tally, start | of_pending)

    def _are_same(self, dataset: Dataset, data: CountedPairs, stored: Tables) -> bool:
        """Version 0.1 lost the order of a file's enums when it cleaned their labels."""
        is_declared = np.array([variable.declares_levels for variable in dataset.variables])
        return super()._are_same(dataset, data, stored) or (
            self.source is not None
            and differ_only_in_order(data.counted, stored, is_declared[data.pairing.columns()])
        )

    def _other_data(self, what: str, hint: str = "") -> ValueError:
        if self.source is not None:
            one_row = Argument("header_rows", 1)
            hint = Message(
                " (if further header rows are now skipped, ", one_row, " reads as 0.1 did)"
            )
        return super()._other_data(what, hint)


_EARLIER_FORMATS: dict[int, type[Checkpoint]] = {
    1: _Format1,
    2: _Format2,
    3: _Format3,
    4: _Format4,
    5: _Format5,
}


def differ_only_in_order(tables: Tables, others: Tables, may_move: np.ndarray) -> bool:
    """Whether each table equals its counterpart once levels are reordered.

    `may_move` [table, 2] says whether a table's rows, and its columns, may change their order.
    """
    return np.array_equal(tables.shapes, others.shapes) and all(
        _can_be_matched(tables[place], others[place], *sides)
        for place, sides in enumerate(may_move.tolist())
    )


def _can_be_matched(
    table: np.ndarray, other: np.ndarray, rows_move: bool, columns_move: bool
) -> bool:
    """Whether reordering levels can turn `other` into `table`.

    The search matches each row of `table` with a row of `other`. It backtracks when the columns of
    the matched rows disagree.
    """

    def columns_of(rows: np.ndarray) -> list[list[int]]:
        return sorted(rows.T.tolist()) if columns_move else rows.T.tolist()

    attempts: list[list[int]] = [[]]
    while attempts:
        matched = attempts.pop()
        if len(matched) == len(table):
            return True
        wanted = columns_of(table[: len(matched) + 1])
        free = set(range(len(other))).difference(matched) if rows_move else {len(matched)}
        # If several rows are equal, only one of them needs to be tried.
        for row in {other[row].tobytes(): row for row in free}.values():
            if columns_of(other[[*matched, row]]) == wanted:
                attempts.append([*matched, row])
    return False
