"""The jobs of `ctgpu devices --check`. As a program, this runs the jobs that it is given."""

import json
import platform
import sys
import time
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ctgpu._api.kernel_checks import KERNEL_CHECKS, Check, Job, Outcome
from ctgpu._engine.devices import cpus_if_any, find_devices
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._support.resources import core_count
from ctgpu._support.tuning import tuned
from ctgpu._version import __version__

from .._functions import screen

_PACKAGES = ("jax", "nvidia", "numpy", "scipy", "polars", "pandas")


def _whole_screen(rows: int, columns: int, levels: int, keep: str) -> Job:
    """A few columns copy half of the column before."""
    rng = np.random.default_rng(0)
    ends = rng.dirichlet(np.full(levels, 5.0), columns).cumsum(axis=1)[:, :-1]
    codes = (rng.random((columns, rows)) > ends.T[..., None]).sum(axis=0, dtype=np.int8)
    codes[1:100:2, ::2] = codes[:99:2, ::2]
    frame = pd.DataFrame(codes.T).add_prefix("c")

    def job(execution: Execution) -> Outcome:
        result = screen(frame, keep=keep, device=execution.workers.device, progress=False)
        return Outcome(result["pvalue"].to_numpy(), columns * (columns - 1) // 2)

    return job


CHECKS = {
    "screen of 1,000 × 1,000": Check(
        "pairs", partial(_whole_screen, 1000, 1000, 5, "all"), is_whole_screen=True
    ),
    "sieved screen of 400 × 30,000": Check(
        "pairs", partial(_whole_screen, 400, 30_000, 3, "significant"), is_whole_screen=True
    ),
    **KERNEL_CHECKS,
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
