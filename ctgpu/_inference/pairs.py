"""What a screen knows of its data: the tables of its pairs, or the codes to count them from."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._engine.crosstab import cross_tabulate
from ctgpu._support.streams import scramble, substream
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables


@dataclass(frozen=True)
class Codes:
    values: np.ndarray  # [column, row]: from 0, with −1 for a row to drop
    weights: np.ndarray | None  # [row]

    def digest(self) -> str:
        """A hash that the order of the rows does not change."""
        rows = np.zeros(self.values.shape[1], np.uint64)
        for column in self.values:
            rows = substream(rows, column)
        hashes = scramble(rows) * (1 if self.weights is None else self.weights.astype(np.uint64))
        return hashlib.sha256(hashes.sum().tobytes()).hexdigest()


@dataclass(frozen=True)
class PairData:
    names: list[Any]
    pairing: Pairing
    held: Tables | Codes  # tables are by number, and have no empty level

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
            held.take(numbers)
            if isinstance(held, Tables)
            else Codes(held.values[used], held.weights)
        )
        pairing = Pairing(self.pairing.levels[used], places[pairs])
        return PairData([repr(self.names[column]) for column in used], pairing, held)

    def tables(self, device: Any) -> Tables:
        if isinstance(self.held, Tables):
            return self.held
        levels, pairs = self.pairing.levels, self.pairing.columns()
        counted = cross_tabulate(self.held.values, levels, pairs, self.held.weights, device)
        return counted.without_empty_levels()
