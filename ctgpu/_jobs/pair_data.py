"""What a screen knows of its data: the tables of its pairs, or the codes to count them from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._engine.crosstab import cross_tabulate
from ctgpu._tables.stratified_counts import count_within_strata
from ctgpu._support.keys import Combinations
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables, group_by
from ctgpu._tables.strata import Occupied, Strata, Testable

_CELLS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Codes:
    values: np.ndarray  # [column, row]: from 0, with −1 for a row to drop
    weights: np.ndarray | None  # [row]
    strata: np.ndarray | None  # [row]: numbered by `Combinations`

    def tabulate(self, pairing: Pairing, device: Any, compiles: bool = False) -> Tables | Occupied:
        arguments = (self.values, pairing.levels, pairing.columns(), self.weights)
        if self.strata is None:
            return cross_tabulate(*arguments, device, compiles)
        return count_within_strata(*arguments, self.strata)


@dataclass(frozen=True)
class PairData:
    names: list[Any]
    pairing: Pairing
    held: Testable | Codes  # tables are by number, and have no empty level
    declared: tuple[int, ...] = ()  # the columns whose type lists their levels
    strata: Combinations | None = None

    def part(self, numbers: np.ndarray) -> "PairData":
        """What some pairs need, to send to a worker. Names become the text that messages show."""
        pairs, places = self.pairing.columns(numbers), np.zeros(len(self.names), np.int32)
        places[pairs] = 1
        used = np.flatnonzero(places)
        if self.pairing.listed is None and self.pairing.order is not None:
            # Each side of a block is counted best with its columns together.
            used = self.pairing.order[places[self.pairing.order] > 0]
        places[used] = np.arange(len(used))
        held = self.held
        held = (
            replace(held, values=held.values[used])
            if isinstance(held, Codes)
            else held.take(numbers)
        )
        pairing = Pairing(self.pairing.levels[used], places[pairs])
        return PairData([repr(self.names[column]) for column in used], pairing, held)

    def tables(self, device: Any, compiles: bool = False) -> Testable:
        if isinstance(self.held, Codes):
            return testable(self.held.tabulate(self.pairing, device, compiles), len(self.pairing))
        return self.held

    def tables_in_turn(self, numbers: np.ndarray) -> Iterator[Testable]:
        """The tables of some pairs, a bounded number of cells at a time."""
        cells = self.pairing.levels[self.pairing.columns(numbers)].prod(axis=1)
        for places in group_by(cells.cumsum() // _CELLS_AT_ONCE):
            yield self.part(numbers[places]).tables(None)


def testable(counted: Tables | Occupied, pairs: int) -> Testable:
    if isinstance(counted, Tables):
        return counted.without_empty_levels()
    return Strata.from_cells(counted, pairs)
