"""Tell whether the data of a run are those that its checkpoint was made for."""

import hashlib
from functools import reduce

import numpy as np

from ctgpu._support.keys import Combinations, as_byte_strings
from ctgpu._support.streams import scramble, substream
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables


def rows_digest(codes: Codes) -> str:
    """The SHA-256 digest of the sorted rows, so that their order leaves no trace."""
    beside = [array[:, None] for array in (codes.strata, codes.weights) if array is not None]
    parts = [codes.values.T, *(array.astype("<i8") for array in beside)]
    rows = as_byte_strings(np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts]))
    rows.sort()
    return hashlib.sha256(rows.view(np.uint8).data).hexdigest()


def rows_digest_before_format_4(codes: Codes, strata: Combinations | None) -> str:
    rows = np.zeros(codes.values.shape[1], np.uint64)
    if strata is not None and codes.strata is not None:
        rows = reduce(substream, strata.levels(codes.strata), rows)
    hashes = scramble(reduce(substream, codes.values, rows))
    if codes.weights is not None:
        hashes *= codes.weights.astype(np.uint64)
    return hashlib.sha256(hashes.sum().tobytes()).hexdigest()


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
