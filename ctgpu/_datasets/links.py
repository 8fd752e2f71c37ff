"""Pairs of columns, with the information that they share."""

from dataclasses import dataclass

import numpy as np

from ctgpu._jobs.pair_data import PairData
from ctgpu._statistics.information import Information, information_of, strength
from ctgpu._statistics.strengths import information_in
from ctgpu._surveys.sums import Sample

from ..integrations._screening.run import Screened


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

    @classmethod
    def weighted(cls, sample: Sample, ends: np.ndarray) -> "Links":
        """As if each table had its effective number of rows."""
        n, found = np.zeros(len(ends), np.int64), np.zeros((len(Information._fields), len(ends)))
        for link, (counts, rows, effective_n) in enumerate(sample.tables(ends)):
            if rows.any():
                n[link], counts = rows.sum(), counts[np.ix_(rows.any(axis=1), rows.any(axis=0))]
                found[:, link] = np.ravel(information_of(counts[..., None] * effective_n / n[link]))
        return cls(ends, n, Information(*found))

    @classmethod
    def in_screen(cls, screened: Screened, numbers: np.ndarray) -> "Links":
        if screened.sample is None:
            return cls.of(screened.data, numbers)
        return cls.weighted(screened.sample, screened.data.pairing.columns(numbers))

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
