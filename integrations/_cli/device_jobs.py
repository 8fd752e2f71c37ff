"""The simulated jobs of `ctgpu devices --check`. As a program, this runs the jobs that it is given.

Together the jobs run every kernel and every sampler. A new kernel needs a job in `CHECKS`.
"""

import json
import platform
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctgpu._counting.counter import count
from ctgpu._engine.devices import cpus_if_any, find_devices
from ctgpu._engine.workers import Execution, LocalWorkers, Task
from ctgpu._jobs.sieve_driver import USUAL_BAND, Band, sieve_bands, tables_of
from ctgpu._jobs.sieve_guesses import guesses, quantile_chords
from ctgpu._methods.exact import exact_tails
from ctgpu._methods.stages import analyse
from ctgpu._settings import Settings
from ctgpu._statistics.observation import score
from ctgpu._support.resources import core_count
from ctgpu._support.tuning import tuned
from ctgpu._tables.codes import Codes
from ctgpu._tables.tables import Tables
from ctgpu._version import __version__

from .._functions import screen

_TABLES, _LEVELS = 1000, 5
_TESTS = ("usp", "chi2")
_PACKAGES = ("jax", "nvidia", "numpy", "scipy", "polars", "pandas")


class _Outcome(NamedTuple):
    results: np.ndarray  # which must be the same on every device
    units: int  # of work done


# A check first simulates its data and then returns a job, so that only the job is timed.
_Job = Callable[[Execution], _Outcome]


class _Check(NamedTuple):
    unit: str
    prepare: Callable[[], _Job]
    # A whole screen starts in a new process and runs as a user's would, so its first run is cold.
    is_whole_screen: bool = False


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


def _strata() -> _Job:
    counts = np.random.default_rng(0).multinomial(60, np.full(12, 1 / 12), (_TABLES, 4))
    tables = Tables.from_strata(counts.reshape(_TABLES, 4, 3, 4)).without_empty_levels()
    return _resampled(tables, tests=("usp", "cmh"), fixed="both", n_resamples=2047, stratified=True)


def _whole_screen(rows: int, columns: int, levels: int, keep: str) -> _Job:
    """`columns` is in units of `_TABLES`. A few columns copy half of the column before."""
    rng, count = np.random.default_rng(0), columns * _TABLES
    ends = rng.dirichlet(np.full(levels, 5.0), count).cumsum(axis=1)[:, :-1]
    codes = (rng.random((count, rows)) > ends.T[..., None]).sum(axis=0, dtype=np.int8)
    codes[1:100:2, ::2] = codes[: min(99, count - 1) : 2, ::2]
    frame = pd.DataFrame(codes.T).add_prefix("c")

    def job(execution: Execution) -> _Outcome:
        result = screen(frame, keep=keep, device=execution.workers.device, progress=False)
        return _Outcome(result["pvalue"].to_numpy(), count * (count - 1) // 2)

    return job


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
    columns, cutoff = min(_TABLES, USUAL_BAND), max(0.001, 1 / _TABLES)
    codes = np.random.default_rng(0).integers(-1, _LEVELS, (2 * columns, 1000), np.int8)
    bands = [Band.of(codes, half, _LEVELS) for half in np.arange(2 * columns).reshape(2, -1)]

    def job(execution: Execution) -> _Outcome:
        task = Task(None, partial(sieve_bands, bands[0], bands[1], quantile_chords(cutoff)))
        ((_, (marked, _)),) = execution.workers.run([task])
        # Devices may differ in the pairs that they mark beyond those that the host passes.
        guessed, _ = guesses(tables_of(bands[0], bands[1], marked).without_empty_levels())
        marks = np.zeros((columns, columns))
        marks[tuple(marked.T)] = guessed.min(axis=1) <= cutoff
        return _Outcome(marks, marks.size)

    return job


CHECKS = {
    "screen of 1,000 × 1,000": _Check(
        "pairs", partial(_whole_screen, 1000, 1, 5, "all"), is_whole_screen=True
    ),
    "sieved screen of 400 × 30,000": _Check(
        "pairs", partial(_whole_screen, 400, 30, 3, "significant"), is_whole_screen=True
    ),
    "shared draws": _Check("null tables", partial(_draws, 1000, 16_383, shared=True)),
    "own draws, n = 100": _Check("null tables", partial(_draws, 100, 8191)),
    "own draws, n = 1,000,000": _Check("null tables", partial(_draws, 10**6, 1023)),
    "total fixed": _Check("null tables", partial(_draws, 1000, 1023, "total")),
    "strata": _Check("null tables", _strata),
    "importance sampling": _Check("null tables", partial(_far_tails, 3, 500, 1)),
    # Importance sampling serves no table with so many levels.
    "splitting": _Check("null tables", partial(_far_tails, 6, 1200, 100)),
    "tests that use order": _Check("null tables", _by_order),
    "exact 2×2 tests": _Check("tables", _fourfold_tests),
    "counting": _Check("pairs × rows", _counting),
    "sieve": _Check("pairs", _sieving),
}


def listed_devices() -> list[list[str]]:
    """The name, the kind and the use of each device."""
    default = find_devices(None)
    others = [device for device in cpus_if_any() if device not in default]
    uses = ["for large jobs" if others else ""] * len(default) + [""] * len(others)
    return [
        [f"{device.platform}:{device.id}", device.device_kind, use]
        for device, use in zip(default + others, uses, strict=True)
    ]


def _machine(device: Any) -> dict[str, Any]:
    """What a report of a fault needs. It names neither the user nor the host."""
    installed = {one.name or "": one.version for one in metadata.distributions()}
    versions = {name: installed[name] for name in sorted(installed) if name.startswith(_PACKAGES)}
    return {
        "versions": {"ctgpu": __version__, "python": platform.python_version(), **versions},
        "system": platform.platform(),
        "cores": core_count(),
        "devices": listed_devices(),
        "checked": f"{device.platform}:{device.id}",
        "runtime": device.client.platform_version,
        "compute_capability": getattr(device, "compute_capability", None),
    }


def _compared(name: str, device: Any) -> dict[str, Any]:
    check, record, outcomes = CHECKS[name], dict[str, Any](), []
    job = check.prepare()
    changes = {} if check.is_whole_screen else {"compile_seconds": 0, "bound_share": 0}
    for label, where in (("cpu", "cpu"), ("device", device)):
        for run in ("first", "warm"):
            start = time.perf_counter()
            with tuned(**changes):
                outcomes.append(job(Execution(LocalWorkers(where), progress=False)))
            record[f"{label}_{run}_seconds"] = time.perf_counter() - start
    differing = max(_count_differing(outcomes[0].results, one.results) for one in outcomes[1:])
    verdict = {"verdict": "differ" if differing else "agree", "differing": differing}
    return {"job": name, **verdict, "unit": check.unit, "units": int(outcomes[0].units), **record}


def _count_differing(expected: np.ndarray, found: np.ndarray) -> int:
    if expected.shape != found.shape:
        return max(expected.size, found.size)
    # A test that does not apply to a table gives NaN on both.
    return int(np.count_nonzero(~np.isclose(found, expected, rtol=0, atol=0, equal_nan=True)))


def main(names: list[str]) -> None:
    """Print a line of JSON for the machine, and then one for each job."""
    import jax

    # With a cache on disk, a first run would not show the time to compile.
    jax.config.update("jax_enable_compilation_cache", val=False)
    # The traceback then ends with the error, and not with advice on tracebacks.
    jax.config.update("jax_traceback_filtering", "off")
    device = find_devices(None)[0]
    print(json.dumps(_machine(device)), flush=True)
    for name in names:
        print(json.dumps(_compared(name, device)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
