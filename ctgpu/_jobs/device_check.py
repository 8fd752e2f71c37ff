"""Run the same simulated jobs on a device and on the CPU, and compare results and speed."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._devices.workers import LocalWorkers
from ctgpu._jobs.analysis import analyse
from ctgpu._settings import Execution, Settings
from ctgpu._tables.ragged import Tables

# The design, n, whether draws are shared, and the draws. Together they use every sampler.
_JOBS = {
    "shared draws": ("both", 1000, True, 16_383),
    "own draws, n = 100": ("both", 100, False, 8191),
    "own draws, n = 1,000,000": ("both", 10**6, False, 1023),
    "total fixed": ("total", 1000, False, 1023),
}
_TABLES, _LEVELS = 1000, 5


class Comparison(NamedTuple):
    job: str
    differing: int  # p-values
    cpu_rate: float  # null tables a second, after compiling
    device_rate: float


def compare_with_cpu(device: Any) -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    for job, (fixed, n, shared, draws) in _JOBS.items():
        counts = rng.multinomial(n, np.full(_LEVELS**2, _LEVELS**-2.0), _TABLES)
        tables = Tables.from_array(counts.reshape(-1, _LEVELS, _LEVELS)).without_empty_levels()
        settings = Settings(
            tests=("usp", "chi2"),
            fixed=fixed,
            method="resample",
            n_resamples=draws,
            share_draws=shared,
            seed=0,
        )
        (expected, cpu_rate), (found, rate) = (_run(tables, settings, on) for on in ("cpu", device))
        yield Comparison(job, int(np.count_nonzero(found != expected)), cpu_rate, rate)


def _run(tables: Tables, settings: Settings, device: Any) -> tuple[np.ndarray, float]:
    execution = Execution(LocalWorkers(device), progress=False)
    # The first run compiles.
    for _ in range(2):
        start = time.perf_counter()
        results = analyse(tables, np.arange(len(tables)), settings, execution)
    return results.pvalue, results.n_resamples[:, 0].sum() / (time.perf_counter() - start)
