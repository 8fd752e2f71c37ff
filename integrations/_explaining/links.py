"""Pairs of columns, with the information that they share."""

from dataclasses import dataclass

import numpy as np

from ctgpu._inference.pairs import PairData
from ctgpu._inference.strengths import information_in
from ctgpu._statistics.information import Information, strength


@dataclass(frozen=True)
class Links:
    """Arrays are [link]."""

    ends: np.ndarray  # [link, 2]: places among the columns
    n: np.ndarray
    information: Information

    @classmethod
    def of(cls, data: PairData, numbers: np.ndarray) -> "Links":
        totals, found = [np.zeros(0, np.int64)], [np.zeros((len(Information._fields), 0))]
        for tables in data.tables_in_turn(numbers):
            totals.append(tables.totals)
            found.append(np.array(information_in(tables)))
        information = Information(*np.concatenate(found, axis=1))
        return cls(data.pairing.columns(numbers), np.concatenate(totals), information)

    def __len__(self) -> int:
        return len(self.n)

    def take(self, ids: np.ndarray) -> "Links":
        information = Information(*(field[ids] for field in self.information))
        return Links(self.ends[ids], self.n[ids], information)

    def strengths(
        self, rows: float, targeted: bool, excess: np.ndarray | None = None
    ) -> np.ndarray:
        """In a frame of so many rows. Another `excess` is put on the same scale."""
        excess = self.information.excess if excess is None else excess
        found = strength(excess, self.information.room(targeted), self.n / max(rows, 1))
        # The order of levels and columns shows only in later digits.
        return found.round(12)
