"""Simulated tables from given cell probabilities, for power studies."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctgpu._engine.workers import LocalWorkers, Task
from ctgpu._kernels.inputs import BLOCK
from ctgpu._support.checks import check_flag, check_integer
from ctgpu._support.limits import MAX_CELLS, MAX_N
from ctgpu._support.streams import seed_key, substream

_CELLS_PER_TASK = 2**17
# `exclude_empty` gives up if it keeps fewer than one table in this many.
_MAX_TRIES_PER_TABLE = 1000
_TRIES_BEFORE_GIVING_UP = 100_000


def parse_probabilities(name: str, probabilities: Any) -> np.ndarray:
    wanted = f"{name} must be one table of cell probabilities"
    try:
        table = np.ma.asarray(probabilities, np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, with rows of equal length") from error
    if table.ndim != 2 or min(table.shape) < 2 or table.size > MAX_CELLS:
        raise ValueError(f"{wanted}, from 2×2 up to {MAX_CELLS:,} cells, got shape {table.shape}")
    if not np.isfinite(table).all() or (table < 0).any():
        raise ValueError(f"{wanted}, none of them negative or missing")
    if abs(table.sum() - 1) > 1e-6:
        raise ValueError(f"{wanted} that add up to 1, got {table.sum():g}; divide by the sum")
    return table


def parse_sizes(n: Any) -> tuple[list[int], tuple[int, ...]]:
    """Return the sample sizes and the shape that they came in."""
    # NumPy would take a generator or a set for one value.
    is_plain_iterable = isinstance(n, Iterable) and not (isinstance(n, str) or hasattr(n, "ndim"))
    given = np.asarray(list(n) if is_plain_iterable else n, dtype=object)
    sizes = [check_integer("n", size) for size in given.ravel()]
    if not sizes or max(sizes) > MAX_N:
        raise ValueError(f"n must be one or more sample sizes of at most {MAX_N:,}, got {n!r}")
    return sizes, given.shape


@dataclass(frozen=True)
class Simulator:
    count: int
    exclude_empty: bool
    seed: int
    workers: LocalWorkers

    def __post_init__(self) -> None:
        check_integer("n_simulations", self.count)
        check_flag("exclude_empty", self.exclude_empty)

    def key(self, purpose: int, n: int) -> np.ndarray:
        return np.asarray(substream(substream(seed_key(self.seed), purpose), n))

    def tables(self, probabilities: np.ndarray, n: int, purpose: int) -> Iterator[np.ndarray]:
        """Yield `count` tables in blocks [row, column, table]."""
        from ctgpu._engine.null_tables import multinomial_tables

        draw = partial(multinomial_tables, probabilities, n, self.key(purpose, n))
        step = max(_CELLS_PER_TASK // (probabilities.size * BLOCK), 1) * BLOCK
        kept = tried = 0
        while kept < self.count:
            if tried > max(_TRIES_BEFORE_GIVING_UP, _MAX_TRIES_PER_TABLE * kept):
                raise ValueError(
                    f"with n = {n}, only {kept} of {tried:,} simulated tables have no empty cell; "
                    "raise n or use exclude_empty=False"
                )
            stop = tried + max(self.count - kept, min(tried, 16 * step))
            spans = [range(start, min(start + step, stop)) for start in range(tried, stop, step)]
            for _, counts in self.workers.run(Task(span, partial(draw, span)) for span in spans):
                if self.exclude_empty:
                    counts = counts[..., counts.all(axis=(0, 1))][..., : self.count - kept]
                kept += counts.shape[-1]
                if counts.size:
                    yield counts
            tried = stop
