"""Rows of categorical columns as small integers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ctgpu._support.records import joined


@dataclass(frozen=True)
class Codes:
    values: np.ndarray  # [column, row]: from 0, with −1 for a gap
    # [row]: whole numbers that count observations, or a survey's weights as shares of the largest
    weights: np.ndarray | None = None
    strata: np.ndarray | None = None  # [row]: the `Combinations` of the given columns
    groups: np.ndarray | None = None  # [row]: as in a survey's `Design`

    def of_columns(self, columns: np.ndarray) -> "Codes":
        return replace(self, values=self.values[columns])

    def with_consecutive_strata(self) -> tuple["Codes", np.ndarray]:
        """Number the strata that occur from 0. Also return the number that each had before."""
        if self.strata is None:
            return self, np.zeros(1, np.int64)
        numbers, strata = np.unique(self.strata, return_inverse=True)
        return replace(self, strata=strata), numbers


def gathered(batches: Iterator[Codes], most_rows: int) -> Codes:
    """Join batches of rows, without holding the rows in memory twice."""
    first, second = next(batches), next(batches, None)
    if second is None:
        return first
    values, done, beside = np.empty((len(first.values), most_rows), first.values.dtype), 0, []
    batches = chain(iter([first, second]), batches)
    del first, second
    for batch in batches:
        rows = batch.values.shape[1]
        if done + rows > most_rows:
            raise ValueError(
                "the input grew between two readings; screen a copy that stays the same"
            )
        values[:, done : done + rows], done = batch.values, done + rows
        beside.append(replace(batch, values=np.zeros(0)))
    return replace(joined(beside), values=values[:, :done])
