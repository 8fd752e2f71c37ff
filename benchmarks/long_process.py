"""Make hundreds of calls on different frames in one process, as a notebook or a service does."""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import ctgpu

# The first third of the calls compiles the usual kernels. A rare frame may still add a program
# later, so the last third may hold a little more than the second.
_MOST_GROWTH = 0.05
CALLS: tuple[Callable[[pd.DataFrame], object], ...] = (
    lambda frame: ctgpu.screen(frame),
    lambda frame: ctgpu.screen(pl.from_pandas(frame), given=frame.columns[0], n_resamples=999),
    lambda frame: ctgpu.explain(frame, bins="auto"),
    lambda frame: repr(ctgpu.compare(frame, frame.columns[0])),
    lambda frame: ctgpu.report(pl.from_pandas(frame), target=frame.columns[1])._repr_html_(),
    lambda frame: repr(frame.ctgpu.test(*frame.columns[:2])),
)


def new_frame(rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a frame whose size, names, labels and margins no earlier frame had."""
    rows, tag = int(10 ** rng.uniform(2, 4.5)), rng.integers(10**9)
    cause, columns = rng.normal(size=rows), {}
    for place in range(rng.integers(5, 30)):
        values = rng.choice([0, 0, 0.2, 0.6]) * cause + rng.normal(size=rows)
        cuts = np.quantile(values, np.sort(rng.uniform(0.05, 0.95, rng.integers(1, 9))))
        codes = np.digitize(values, cuts)
        kinds = (codes, np.char.add(f"label {tag} ", codes.astype(str)), values)
        # The first two columns serve as groups and as a target, so they are no measurements.
        column = pd.Series(kinds[rng.integers(2 if place < 2 else 3)])
        columns[f"c{tag}_{place}"] = column.mask(rng.random(rows) < rng.choice([0, 0, 0.1]))
    return pd.DataFrame(columns)


def resident_megabytes() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def memory_after_each(calls: int, seed: int) -> Iterator[float]:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for number in range(calls):
            CALLS[number % len(CALLS)](new_frame(rng))
            yield resident_megabytes()


def check_memory(calls: int, seed: int) -> None:
    thirds = np.array_split(list(memory_after_each(calls, seed)), 3)
    first, second, last = map(np.median, thirds)
    print(f"Median MB in each third of {calls} calls: {first:.0f}, {second:.0f} and {last:.0f}")
    if last > (1 + _MOST_GROWTH) * second:
        raise SystemExit("the memory does not level off")
