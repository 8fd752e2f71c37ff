"""Time ctgpu against its peers in one run, and print the ratios as a Markdown table."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import peers
import real_frames
import scipy_screen
from measuring import (
    CTGPU,
    count_compilations,
    genotypes,
    run_process,
    seconds,
    simulated_frame,
    simulated_tables,
    times_as_fast,
)

import ctgpu
from ctgpu._support.tuning import tuned

Timer = Callable[[], float]


@dataclass(frozen=True)
class Contest:
    ours: Timer
    peers: dict[str, Timer]
    in_process: bool = True  # so that the first call compiles and later ones are warm


def timed(job: Callable[..., object], *arguments: object, **options: object) -> Timer:
    return lambda: seconds(partial(job, *arguments, **options))


def survey(options: argparse.Namespace, missing: float) -> Contest:
    frame = simulated_frame(1000, 100, missing)
    ours = timed(ctgpu.screen, frame, method="resample", n_resamples=999, device=options.device)
    return Contest(ours, {"R": partial(peers.r_frame, frame, 999)})


def stratified(options: argparse.Namespace, tests: tuple[str, ...]) -> Contest:
    frame = simulated_frame(1000, 101)
    job = partial(
        ctgpu.screen, tests=tests, method="resample", n_resamples=999, device=options.device
    )
    return Contest(timed(job, frame, given="c100"), {"R": partial(peers.r_coin, frame, 999)})


def _batch(options: argparse.Namespace, tables: np.ndarray, fixed: str = "both") -> Timer:
    return timed(
        ctgpu.independence_test,
        tables,
        fixed=fixed,
        method="resample",
        n_resamples=999,
        device=options.device,
    )


def sparse_tables(options: argparse.Namespace) -> Contest:
    tables = simulated_tables(10_000, (5, 8), 100)
    return Contest(_batch(options, tables), {"R": partial(peers.r_tables, tables, 999)})


def large_tables(options: argparse.Namespace) -> Contest:
    tables = simulated_tables(1000, (5, 5), 10**6)
    return Contest(
        _batch(options, tables),
        {
            "R": partial(peers.r_tables, tables, 999, 25),
            "SciPy": partial(peers.scipy_tables, tables, 999, 100),
        },
    )


def total_fixed(options: argparse.Namespace) -> Contest:
    tables = simulated_tables(1000, (5, 5), 1000)
    others = {"NumPy": partial(peers.numpy_multinomial, tables, 999)}
    return Contest(_batch(options, tables, "total"), others)


def tall_frame(options: argparse.Namespace) -> Contest:
    frame = simulated_frame(10**6, 100)
    others = {"bincount": partial(peers.bincount_per_pair, frame, 5)}
    if find_spec("polars_ds"):
        others["polars-ds"] = partial(peers.polars_ds_chi2, frame)
    ours = timed(ctgpu.screen, frame, tests="chi2", method="asymptotic", device=options.device)
    return Contest(ours, others)


def by_default(options: argparse.Namespace, levels: int = 5, **shape: Any) -> Contest:
    """The default screen, against exact tests for yes/no columns and else against 999 draws."""
    frame, draws = simulated_frame(levels=levels, **shape), 0 if levels == 2 else 999
    others = {}
    if len(frame) < 10**6:
        others["R"] = partial(peers.r_frame, frame, draws, 100)
    if "missing" not in shape:
        others["SciPy"] = partial(peers.scipy_frame, frame, levels, draws)
    ours = frame.astype("category") if levels > 20 else frame
    return Contest(timed(ctgpu.screen, ours, device=options.device, progress=False), others)


def weighted(
    options: argparse.Namespace, clusters: str | None, given: str | None = None
) -> Contest:
    # A logistic model, which is R's way to control, takes an outcome of two levels.
    frame, rng = simulated_frame(10_000, 60, levels=2 if given else 5), np.random.default_rng(0)
    names = list(frame.columns)
    frame = frame.assign(weight=rng.lognormal(0, 0.5, 10_000), cluster=rng.integers(0, 30, 10_000))
    frame["age"] = rng.integers(0, 5, 10_000)
    ours = timed(ctgpu.screen, frame, names, given=given, survey=ctgpu.Survey("weight", clusters))
    return Contest(ours, {"R": partial(peers.r_survey, frame, clusters, given)})


def two_groups(options: argparse.Namespace, measured: int) -> Contest:
    frame, rng = simulated_frame(100_000, 200 - measured), np.random.default_rng(0)
    measurements = pd.DataFrame(rng.lognormal(size=(100_000, measured))).add_prefix("m")
    frame = pd.concat([frame, measurements], axis=1).assign(arm=rng.integers(0, 2, 100_000))
    ours = timed(lambda: repr(ctgpu.compare(frame, "arm", device=options.device, progress=False)))
    return Contest(ours, {"tableone": partial(peers.tableone_frame, frame, "arm")})


def experiments(options: argparse.Namespace) -> Contest:
    rng, rows = np.random.default_rng(0), 200 * 2000
    frame = pd.DataFrame(rng.random((rows, 30)) < rng.uniform(0.02, 0.5, 30)).add_prefix("m")
    frame = frame.assign(arm=rng.integers(0, 2, rows), test=np.arange(rows) // 2000)
    ours = timed(ctgpu.screen, frame, target="arm", by="test", device=options.device)
    return Contest(ours, {"SciPy": partial(peers.scipy_groups, frame, "test", "arm")})


def real_genotypes(options: argparse.Namespace) -> Contest:
    frame = genotypes()
    ours = timed(ctgpu.screen, frame, device=options.device, progress=False)
    return Contest(ours, {"R": partial(peers.r_frame, frame, 999)})


def _cold(command: list[object]) -> Timer:
    def run() -> float:
        with tempfile.TemporaryDirectory() as empty_cache:
            return run_process(command, XDG_CACHE_HOME=empty_cache)[0]

    return run


def command_line(options: argparse.Namespace) -> Contest:
    ours = _cold([CTGPU, "screen", options.mushrooms, "--device", options.device])
    script = _cold([sys.executable, scipy_screen.__file__, options.mushrooms])
    return Contest(ours, {"SciPy": script}, in_process=False)


def one_table(options: argparse.Namespace) -> Contest:
    table = simulated_tables(1, (4, 5), 300)[0].tolist()
    ours = f"import ctgpu; ctgpu.independence_test({table}, device={options.device!r})"
    theirs = (
        "from scipy import stats; "
        f"stats.chi2_contingency({table}, correction=False, method=stats.MonteCarloMethod())"
    )
    others = {"SciPy": _cold([sys.executable, "-c", theirs])}
    return Contest(_cold([sys.executable, "-c", ours]), others, in_process=False)


def power_study(options: argparse.Namespace) -> Contest:
    cells = np.outer(0.5 ** np.arange(5), 0.5 ** np.arange(8))
    cells /= cells.sum()
    cells[:2, :2] += [[0.06, -0.06], [-0.06, 0.06]]
    tests = ("usp", "chi2", "g", "fisher")
    ours = timed(ctgpu.power, cells, 100, tests=tests, n_resamples=999, device=options.device)
    tables = np.random.default_rng(0).multinomial(100, cells.ravel(), 10_000).reshape(-1, 5, 8)
    return Contest(ours, {"R": partial(peers.r_tables, tables, 999)})


WORKLOADS: dict[str, tuple[str, Callable[[argparse.Namespace], Contest]]] = {
    "survey": ("1,000 rows × 100 columns, 999 draws", partial(survey, missing=0)),
    "missing": ("the same, 5% missing", partial(survey, missing=0.05)),
    "given": ("the first, given a five-level column", partial(stratified, tests=("usp", "chi2"))),
    "cmh": ("the same, with `cmh`", partial(stratified, tests=("cmh",))),
    "sparse": ("10,000 tables 5×8, n = 100", sparse_tables),
    "large": ("1,000 tables 5×5, n = 10⁶", large_tables),
    "total": ("1,000 tables 5×5, n = 1,000, total fixed", total_fixed),
    "tall": ("10⁶ rows × 100 columns, asymptotic", tall_frame),
    "codes": (
        "defaults: 50,000 × 500 yes/no",
        partial(by_default, rows=50_000, columns=500, levels=2),
    ),
    "baskets": (
        "defaults: 2,000 × 1,500 yes/no",
        partial(by_default, rows=2000, columns=1500, levels=2),
    ),
    "gaps": (
        "defaults: 20,000 × 300, 5% missing",
        partial(by_default, rows=20_000, columns=300, missing=0.05),
    ),
    "million": ("defaults: 10⁶ × 100", partial(by_default, rows=10**6, columns=100)),
    "levels": (
        "defaults: 5,000 × 40 of 50 levels",
        partial(by_default, rows=5000, columns=40, levels=50),
    ),
    "genotypes": ("defaults: 400 × 700 real genotypes", real_genotypes),
    "wide": (
        "defaults: 1,000 × 1,000, 50 strong pairs",
        partial(by_default, rows=1000, columns=1000, strong=50),
    ),
    "clusters": ("survey: 10,000 × 60 in 30 clusters", partial(weighted, clusters="cluster")),
    "weights": ("survey: the same, with weights alone", partial(weighted, clusters=None)),
    "groups": ("`by`: 200 experiments of 2,000 rows × 30 metrics", experiments),
    "compare": ("`compare`: 100,000 × 200, two groups", partial(two_groups, measured=0)),
    "measured": ("`compare`: the same, with 50 measurements", partial(two_groups, measured=50)),
    "controlled": (
        "survey: 10,000 × 60 of two levels, in 30 clusters, given a column",
        partial(weighted, clusters="cluster", given="age"),
    ),
    "power": ("power, 10,000 tables × 999 draws × 4 tests", power_study),
    "command": ("whole process: `ctgpu screen` on mushrooms", command_line),
    "one": ("whole process: one 4×5 table", one_table),
}


def measure(name: str, options: argparse.Namespace) -> dict[str, object]:
    """Time the contestants in turn, so that a busy spell of the machine hits them alike."""
    warnings.simplefilter("ignore", UserWarning)
    contest, compilations = WORKLOADS[name][1](options), count_compilations()
    first = contest.ours()
    programs = len(compilations)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    # A run of calls comes to compile every kernel.
    with tuned(compile_seconds=0):
        contest.ours()
    others = {
        peer: run for peer, run in contest.peers.items() if peer != "R" or shutil.which("Rscript")
    }
    rounds = [[run() for run in (contest.ours, *others.values())] for _ in range(options.repeats)]
    ours, *theirs = zip(*rounds, strict=True)
    return {
        "first": first,
        "later": ours,
        "usage": [str(programs), f"{gigabytes:.1f}"] if contest.in_process else None,
        "peers": dict(zip(others, theirs, strict=True)),
    }


def report(name: str, found: dict) -> None:
    if not found["peers"]:
        print(f"{name} needs R", file=sys.stderr)
    for peer, theirs in found["peers"].items():
        alternating = times_as_fast(np.divide(theirs, found["later"]).tolist())
        if found["usage"]:
            first = times_as_fast([median(theirs) / found["first"]])
            figures = [alternating, first, *found["usage"]]
        else:
            # Every run of a whole process is a first one.
            figures = ["–", alternating, "–", "–"]
        cells = [WORKLOADS[name][0], peer, f"{median(theirs):.1f}", *figures]
        print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--mushrooms", type=Path, help="the UCI mushroom data, as CSV with a header"
    )
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument(
        "--only", nargs="+", choices=["real", *WORKLOADS], default=["real", *WORKLOADS]
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure, options)))
        return
    if "real" in options.only:
        options.only.remove("real")
        real_frames.print_table(real_frames.usual_frames(options.mushrooms), options.repeats)
        print()
    print("| Workload | Peer | Peer's seconds | Warm | First | Compilations | GB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in options.only:
        if name == "command" and not options.mushrooms:
            print(f"{name} needs --mushrooms FILE", file=sys.stderr)
            continue
        # Each workload runs in a fresh process, so that nothing is compiled before its first call.
        command = [sys.executable, __file__, *sys.argv[1:], "--measure", name]
        found = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        report(name, json.loads(found))


if __name__ == "__main__":
    main()
