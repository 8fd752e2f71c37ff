"""The first stage of a screen: its tables, or the codes from which each block counts its tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._counting.bits import cross_tabulate
from ctgpu._counting.keys import count_within_strata
from ctgpu._support.keys import Combinations
from ctgpu._tables.cells import Occupied, Strata, Testable
from ctgpu._tables.codes import Codes
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

_MOST_COPIED_BYTES = 2**27


@dataclass(frozen=True)
class PairData:
    names: list[Any]
    pairing: Pairing
    held: Testable | Codes  # tables are in the order of their pairs, with no empty level
    declared: tuple[int, ...] = ()  # the columns whose type lists their levels
    strata: Combinations | None = None

    def part(self, numbers: np.ndarray) -> "PairData":
        """Return the data that a worker needs for the pairs `numbers`.

        Column names are replaced by the text that messages show.
        """
        pairs, places = self.pairing.columns(numbers), np.zeros(len(self.names), np.int32)
        places[pairs] = 1
        used = np.flatnonzero(places)
        is_large = isinstance(self.held, Codes) and self.held.values.nbytes > _MOST_COPIED_BYTES
        if is_large and 2 * len(used) > len(self.names):
            # Scattered pairs would copy nearly all of the codes.
            pairing = Pairing(self.pairing.levels, pairs)
            return PairData(list(map(repr, self.names)), pairing, self.held)
        if self.pairing.listed is None and self.pairing.order is not None:
            # Counting is quickest if the columns on each side of a block are next to each other.
            used = self.pairing.order[places[self.pairing.order] > 0]
        places[used] = np.arange(len(used))
        held = (
            self.held.of_columns(used) if isinstance(self.held, Codes) else self.held.take(numbers)
        )
        pairing = Pairing(self.pairing.levels[used], places[pairs])
        return PairData([repr(self.names[column]) for column in used], pairing, held)

    def tables(self, device: Any, *, compiles: bool = False) -> Testable:
        if isinstance(self.held, Codes):
            counted = count(self.held, self.pairing, device, compiles=compiles)
            return testable(counted, len(self.pairing))
        return self.held


def count(
    codes: Codes, pairing: Pairing, device: Any, *, compiles: bool = False
) -> Tables | Occupied:
    """Count the tables of all pairs, keeping empty levels. `compiles` is as in `cross_tabulate`."""
    levels, pairs = pairing.levels, pairing.columns()
    if codes.strata is None:
        return cross_tabulate(codes.values, levels, pairs, codes.weights, device, compiles)
    return count_within_strata(codes, levels, pairs)


def testable(counted: Tables | Occupied, pairs: int) -> Testable:
    if isinstance(counted, Tables):
        return counted.without_empty_levels()
    return Strata.from_cells(counted, pairs)
