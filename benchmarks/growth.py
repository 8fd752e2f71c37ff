"""How time and memory grow with pairs, rows and draws. Each job gets a process of its own."""

import json
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial

from measuring import seconds, simulated_frame, simulated_tables

import ctgpu
from ctgpu._support.tuning import tuned

FIXED = {"method": "resample", "n_resamples": 999}


def screen(rows: int, columns: int, **options: object) -> Callable[[], object]:
    return partial(ctgpu.screen, simulated_frame(rows, columns), **options)


def batch(small: int, large: int) -> Callable[[], object]:
    tables = [*simulated_tables(small, (5, 5), 1000), *simulated_tables(large, (100, 100), 30_000)]
    return partial(ctgpu.independence_test, tables, **FIXED)


JOBS = {
    "1,000 rows × 100 columns, 999 draws": partial(screen, 1000, 100, **FIXED),
    "ten times the pairs": partial(screen, 1000, 315, **FIXED),
    "ten times the rows": partial(screen, 10_000, 100, **FIXED),
    "a hundred times the rows": partial(screen, 100_000, 100, **FIXED),
    "ten times the draws": partial(screen, 1000, 100, **FIXED | {"n_resamples": 9999}),
    "a hundred times the draws": partial(screen, 1000, 100, **FIXED | {"n_resamples": 99_999}),
    "1,000 rows × 100 columns, defaults": partial(screen, 1000, 100),
    "2,000 tables 5×5": partial(batch, 2000, 0),
    "one table 100×100": partial(batch, 0, 1),
    "both in one batch": partial(batch, 2000, 1),
}
LONG_SECONDS = 20


def measure(name: str) -> list[float]:
    warnings.simplefilter("ignore", UserWarning)
    job = JOBS[name]()
    with tuned(compile_seconds=0):
        first = seconds(job)
    # Compilation is a small part of a long job, which is therefore run once.
    warm = first if first > LONG_SECONDS else min(seconds(job) for _ in range(3))
    return [warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        print("| Job | Time, against the first | GB |\n|---|--:|--:|")
        unit = None
        for name in JOBS:
            taken, gigabytes = json.loads(subprocess.check_output([sys.executable, __file__, name]))
            unit = unit or taken
            print(f"| {name} | {taken / unit:.1f} | {gigabytes:.1f} |", flush=True)
        print(f"\nThe first took {unit:.2f} s.")
