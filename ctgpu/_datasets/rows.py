"""Where a dataset's coded rows come from."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ctgpu._tables.codes import Codes

Result = TypeVar("Result")


class Rows(Protocol):
    """A dataset's coded rows. Rows that are too many to hold are read again for each use."""

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        """The rows of some columns, a batch at a time."""

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        """Yield `work(batches, device)` for each part of the rows, run wherever that part lies."""


@dataclass(frozen=True)
class HeldRows:
    """Rows in memory."""

    codes: Codes

    def batches(self, columns: np.ndarray) -> Iterator[Codes]:
        is_all = np.array_equal(columns, np.arange(len(self.codes.values)))
        yield self.codes if is_all else self.codes.of_columns(columns)

    def map_parts(
        self, columns: np.ndarray, work: Callable[[Iterable[Codes], Any], Result]
    ) -> Iterator[Result]:
        yield work(self.batches(columns), None)
