"""What each special counter gains over the general one, on the job that it is kept for."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctgpu._counting.counter import burt_table, count
from ctgpu._counting.keys import fill_by_keys
from ctgpu._counting.stratum_margins import measure_margins
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables

Job = Callable[[], Any]
REPEATS = 3


def simulated(rows: int, columns: int, levels: int) -> tuple[Codes, np.ndarray, np.ndarray]:
    """Return codes, their numbers of levels, and all pairs."""
    values = np.random.default_rng(0).integers(levels, size=(columns, rows), dtype=np.int8)
    return Codes(values), np.full(columns, levels), np.column_stack(np.triu_indices(columns, 1))


def by_keys(codes: Codes, levels: np.ndarray, pairs: np.ndarray) -> None:
    tables = Tables(np.zeros(levels[pairs].prod(axis=1).sum(), np.int64), levels[pairs])
    fill_by_keys(tables, np.arange(len(pairs)), codes, levels, pairs)


def jobs() -> dict[str, tuple[Job, Job]]:
    """Each counter's job, and the same job by keys."""
    small, tall = simulated(10_000, 50, 5), simulated(200_000, 100, 5)
    codes, levels, pairs = simulated(10_000, 300, 3)
    weighted = Codes(codes.values, np.full(10_000, 2)), levels, pairs
    codes, levels, pairs = simulated(3000, 80, 7)
    trials = codes, levels, pairs, (pairs + 40) % 80
    return {
        "bits in NumPy: 10,000 rows × 50 columns": (
            partial(count, *small),
            partial(by_keys, *small),
        ),
        "bits in a kernel: 200,000 × 100": (partial(count, *tall), partial(by_keys, *tall)),
        "Burt table: 10,000 × 300, with weights": (
            partial(burt_table, *weighted[:2], np.arange(300)),
            partial(by_keys, *weighted),
        ),
        "margins of strata: 3,000 × 80, within two controls": (
            partial(measure_margins, *trials, lambda *_: None, None),
            partial(count, *trials),
        ),
    }


def cpu_seconds(job: Job) -> float:
    """The least of a few runs, which leaves out compiling."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    print("| Counter and job | Speed, against keys |\n|---|--:|")
    for name, (special, general) in jobs().items():
        print(f"| {name} | {cpu_seconds(general) / cpu_seconds(special):.1f}× |")
