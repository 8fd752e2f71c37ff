"""Run the same simulated jobs on a device and on the CPU, and compare results and speed.

Together the jobs run every kernel and every sampler. A new kernel needs a job in `_CHECKS`.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctgpu._counting.counter import count
from ctgpu._engine.workers import Execution, LocalWorkers, Task
from ctgpu._jobs.sieve_driver import USUAL_BAND, Band, sieve_bands
from ctgpu._jobs.sieve_guesses import quantile_chords
from ctgpu._methods.exact import exact_tails
from ctgpu._methods.stages import analyse
from ctgpu._settings import Settings
from ctgpu._statistics.observation import score
from ctgpu._support.tuning import tuned
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables

_TABLES, _LEVELS = 1000, 5
_TESTS = ("usp", "chi2")


class Agreement(NamedTuple):
    job: str
    differing: int  # the number of results that differ from the CPU's
    unit: str
    cpu_rate: float  # units a second, after compiling
    device_rate: float


class _Outcome(NamedTuple):
    results: np.ndarray  # which must be the same on every device
    units: int  # of work done


# A check first simulates its data and then returns a job, so that only the job is timed.
_Job = Callable[[Execution], _Outcome]


class _Check(NamedTuple):
    unit: str
    prepare: Callable[[], _Job]


def _simulated(chances: np.ndarray, n: int, count: int) -> Tables:
    counts = np.random.default_rng(0).multinomial(n, chances.ravel() / chances.sum(), count)
    return Tables.from_array(counts.reshape(-1, *chances.shape)).without_empty_levels()


def _resampled(tables: Tables, **options: Any) -> _Job:
    options.setdefault("tests", _TESTS)
    settings = Settings(method="resample", seed=0, **options)

    def job(execution: Execution) -> _Outcome:
        results = analyse(tables, np.arange(len(tables)), settings, execution).pvalues
        return _Outcome(results.pvalue, results.n_resamples[:, 0].sum())

    return job


def _draws(n: int, draws: int, fixed: str = "both", *, shared: bool = False) -> _Job:
    tables = _simulated(np.ones((_LEVELS, _LEVELS)), n, _TABLES)
    return _resampled(tables, fixed=fixed, n_resamples=draws, share_draws=shared)


def _by_order() -> _Job:
    # Some of these tables stop after plain draws, and the others go on to splitting.
    tables = _simulated(1 + np.eye(_LEVELS), 800, max(_TABLES // 100, 1))
    return _resampled(tables, tests=("cumulative", "rank"), n_resamples=None, resolution=1e-8)


def _far_tails(levels: int, n: int, divisor: int) -> _Job:
    # A heavy diagonal puts the p-values beyond the reach of plain draws.
    tables = _simulated(1 + np.eye(levels), n, max(_TABLES // divisor, 1))
    return _resampled(tables, fixed="both", n_resamples=None, resolution=1e-12)


def _fourfold_tests() -> _Job:
    tables = _simulated(np.ones((2, 2)), 10_000, 50 * _TABLES)
    settings = Settings(tests=_TESTS, fixed="both", method="exact", n_resamples=None, seed=0)
    ids, bands = np.arange(len(tables)), score(tables, settings, describe=False)

    def job(execution: Execution) -> _Outcome:
        # Only a job of very many tables is sure to use the kernel.
        tails = exact_tails(tables, ids, bands, settings.scores, execution, str, blocks=10**12)
        return _Outcome(tails, len(tables))

    return job


def _counting() -> _Job:
    columns, rows = 100, 100 * _TABLES
    codes = np.random.default_rng(0).integers(-1, _LEVELS, (columns, rows), np.int8)
    levels, pairs = np.full(columns, _LEVELS), np.column_stack(np.triu_indices(columns, 1))

    def job(execution: Execution) -> _Outcome:
        tables = count(Codes(codes), levels, pairs, device=execution.workers.device, compiles=True)
        return _Outcome(tables.counts, len(pairs) * rows)

    return job


def _sieving() -> _Job:
    columns = min(_TABLES, USUAL_BAND)
    codes = np.random.default_rng(0).integers(-1, _LEVELS, (2 * columns, 1000), np.int8)
    bands = [Band.of(codes, half, _LEVELS) for half in np.arange(2 * columns).reshape(2, -1)]

    def job(execution: Execution) -> _Outcome:
        task = Task(None, partial(sieve_bands, bands[0], bands[1], quantile_chords(0.25)))
        marks = np.zeros((columns, columns))
        for _, (promising, _) in execution.workers.run([task]):
            marks[tuple(promising.T)] = 1
        return _Outcome(marks, marks.size)

    return job


_CHECKS = {
    "shared draws": _Check("null tables", partial(_draws, 1000, 16_383, shared=True)),
    "own draws, n = 100": _Check("null tables", partial(_draws, 100, 8191)),
    "own draws, n = 1,000,000": _Check("null tables", partial(_draws, 10**6, 1023)),
    "total fixed": _Check("null tables", partial(_draws, 1000, 1023, "total")),
    "importance sampling": _Check("null tables", partial(_far_tails, 3, 500, 1)),
    # Importance sampling serves no table with so many levels.
    "splitting": _Check("null tables", partial(_far_tails, 6, 1200, 100)),
    "tests that use order": _Check("null tables", _by_order),
    "exact 2×2 tests": _Check("tables", _fourfold_tests),
    "counting": _Check("pairs × rows", _counting),
    "sieve": _Check("pairs", _sieving),
}


def compare_with_cpu(device: Any) -> Iterator[Agreement]:
    for name, check in _CHECKS.items():
        job = check.prepare()
        (expected, cpu_rate), (results, rate) = (_run(job, on) for on in ("cpu", device))
        # A test that does not apply to a table gives NaN on both.
        agree = np.isclose(results, expected, rtol=0, atol=0, equal_nan=True)
        yield Agreement(name, int(np.count_nonzero(~agree)), check.unit, cpu_rate, rate)


def _run(job: _Job, device: Any) -> tuple[np.ndarray, float]:
    execution = Execution(LocalWorkers(device), progress=False)
    # The first run compiles.
    for _ in range(2):
        start = time.perf_counter()
        with tuned(compile_seconds=0, bound_share=0):
            outcome = job(execution)
    return outcome.results, outcome.units / (time.perf_counter() - start)
