"""Simulated jobs with which a device is compared with the CPU.

Together the jobs run every kernel and every sampler. A new kernel needs a job in `KERNEL_CHECKS`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctgpu._counting.counter import count
from ctgpu._engine.workers import Execution, Task
from ctgpu._jobs.sieve_driver import USUAL_BAND, Band, sieve_bands, tables_of
from ctgpu._jobs.sieve_guesses import guesses, quantile_chords
from ctgpu._methods.exact import exact_tails
from ctgpu._methods.stages import analyse
from ctgpu._settings import Settings
from ctgpu._statistics.observation import score
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables

_TABLES, _LEVELS = 1000, 5
_TESTS = ("usp", "chi2")


class Outcome(NamedTuple):
    results: np.ndarray  # which must be the same on every device
    units: int  # of work done


# A check first simulates its data and then returns a job, so that only the job is timed.
Job = Callable[[Execution], Outcome]


class Check(NamedTuple):
    unit: str
    prepare: Callable[[], Job]
    # A whole screen starts in a new process and runs as a user's would, so its first run is cold.
    is_whole_screen: bool = False


def _simulated(chances: np.ndarray, n: int, count: int) -> Tables:
    counts = np.random.default_rng(0).multinomial(n, chances.ravel() / chances.sum(), count)
    return Tables.from_array(counts.reshape(-1, *chances.shape)).without_empty_levels()


def _resampled(tables: Tables, tests: tuple[str, ...] = _TESTS, **options: Any) -> Job:
    settings = Settings(tests=tests, method="resample", seed=0, **options)

    def job(execution: Execution) -> Outcome:
        results = analyse(tables, np.arange(len(tables)), settings, execution).pvalues
        return Outcome(results.pvalue, results.n_resamples[:, 0].sum())

    return job


def _draws(n: int, draws: int, fixed: str = "both", *, shared: bool = False) -> Job:
    tables = _simulated(np.ones((_LEVELS, _LEVELS)), n, _TABLES)
    return _resampled(tables, fixed=fixed, n_resamples=draws, share_draws=shared)


def _strata() -> Job:
    counts = np.random.default_rng(0).multinomial(60, np.full(12, 1 / 12), (_TABLES, 4))
    tables = Tables.from_strata(counts.reshape(_TABLES, 4, 3, 4)).without_empty_levels()
    return _resampled(tables, tests=("usp", "cmh"), n_resamples=2047, stratified=True)


def _by_order() -> Job:
    # Some of these tables stop after plain draws, and the others go on to splitting.
    tables = _simulated(1 + np.eye(_LEVELS), 800, max(_TABLES // 100, 1))
    return _resampled(tables, tests=("cumulative", "rank"), resolution=1e-8)


def _far_tails(levels: int, n: int, divisor: int) -> Job:
    # A heavy diagonal puts the p-values beyond the reach of plain draws.
    tables = _simulated(1 + np.eye(levels), n, max(_TABLES // divisor, 1))
    return _resampled(tables, resolution=1e-12)


def _fourfold_tests() -> Job:
    tables = _simulated(np.ones((2, 2)), 10_000, 50 * _TABLES)
    settings = Settings(tests=_TESTS, method="exact", seed=0)
    ids, bands = np.arange(len(tables)), score(tables, settings, describe=False)

    def job(execution: Execution) -> Outcome:
        # Only a job of very many tables is sure to use the kernel.
        tails = exact_tails(tables, ids, bands, settings.scores, execution, str, blocks=10**12)
        return Outcome(tails, len(tables))

    return job


def _counting() -> Job:
    columns, rows = 100, 100 * _TABLES
    codes = np.random.default_rng(0).integers(-1, _LEVELS, (columns, rows), np.int8)
    levels, pairs = np.full(columns, _LEVELS), np.column_stack(np.triu_indices(columns, 1))

    def job(execution: Execution) -> Outcome:
        tables = count(Codes(codes), levels, pairs, device=execution.workers.device, compiles=True)
        return Outcome(tables.counts, len(pairs) * rows)

    return job


def _sieving() -> Job:
    columns, cutoff = min(_TABLES, USUAL_BAND), max(0.001, 1 / _TABLES)
    codes = np.random.default_rng(0).integers(-1, _LEVELS, (2 * columns, 1000), np.int8)
    bands = [Band.of(codes, half, _LEVELS) for half in np.arange(2 * columns).reshape(2, -1)]

    def job(execution: Execution) -> Outcome:
        task = Task(None, partial(sieve_bands, bands[0], bands[1], quantile_chords(cutoff)))
        ((_, (marked, _)),) = execution.workers.run([task])
        # Devices may differ in the pairs that they mark beyond those that the host passes.
        guessed, _ = guesses(tables_of(bands[0], bands[1], marked).without_empty_levels())
        marks = np.zeros((columns, columns))
        marks[tuple(marked.T)] = guessed.min(axis=1) <= cutoff
        return Outcome(marks, marks.size)

    return job


KERNEL_CHECKS = {
    "shared draws": Check("null tables", partial(_draws, 1000, 16_383, shared=True)),
    "own draws, n = 100": Check("null tables", partial(_draws, 100, 8191)),
    "own draws, n = 1,000,000": Check("null tables", partial(_draws, 10**6, 1023)),
    "total fixed": Check("null tables", partial(_draws, 1000, 1023, "total")),
    "strata": Check("null tables", _strata),
    "importance sampling": Check("null tables", partial(_far_tails, 3, 500, 1)),
    # Importance sampling serves no table with so many levels.
    "splitting": Check("null tables", partial(_far_tails, 6, 1200, 100)),
    "tests that use order": Check("null tables", _by_order),
    "exact 2×2 tests": Check("tables", _fourfold_tests),
    "counting": Check("pairs × rows", _counting),
    "sieve": Check("pairs", _sieving),
}
