"""Screens of thousands of columns with 50 strong pairs. Each job gets a process of its own."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import peers
from measuring import seconds, simulated_frame, times_as_fast
from scipy import sparse

import ctgpu

STRONG = 50
_SIGNIFICANT, _NO_DRAWS = {"keep": "significant"}, {"tests": "chi2", "method": "asymptotic"}
# Rows, columns, levels and the screen's arguments.
JOBS: dict[str, tuple[int, int, int, dict[str, Any]]] = {
    "holm": (1000, 1000, 5, {"adjust": "holm", "resolution": 1e-12}),
    "no-draws": (1000, 1000, 5, _NO_DRAWS),
    "genotypes-no-draws": (400, 4000, 3, _NO_DRAWS | _SIGNIFICANT),
    "genotypes-all": (400, 4000, 3, _NO_DRAWS),
    "yes-no": (2000, 5000, 2, _SIGNIFICANT),
    "genotypes-10000": (400, 10_000, 3, _SIGNIFICANT),
    "codes-sparse": (100_000, 5000, 2, _SIGNIFICANT),
    "codes-dbh": (100_000, 5000, 2, _SIGNIFICANT | {"adjust": "dbh"}),
    "codes-long": (100_000, 5000, 2, _SIGNIFICANT | {"items": ("id", "code")}),
    "genotypes-40000": (400, 40_000, 3, _SIGNIFICANT),
    "genotypes-100000": (400, 100_000, 3, _SIGNIFICANT),
}


def rare_codes(rows: int, columns: int, is_long: bool) -> Any:
    """About 15 codes for each subject, as a long frame or a sparse matrix."""
    rng = np.random.default_rng(0)
    subjects, codes = rng.integers(0, rows, 15 * rows), rng.integers(0, columns, 15 * rows)
    has_next = (codes < 2 * STRONG) & (codes % 2 == 0) & (rng.random(len(codes)) < 0.3)
    subjects, codes = np.append(subjects, subjects[has_next]), np.append(codes, codes[has_next] + 1)
    if is_long:
        return pd.DataFrame({"id": subjects, "code": codes})
    return sparse.csr_array((np.ones(len(codes), bool), (subjects, codes)))


def measure(name: str) -> dict[str, Any]:
    rows, columns, levels, options = JOBS[name]
    if name.startswith("codes"):
        frame, prefix = rare_codes(rows, columns, is_long="items" in options), ""
    else:
        frame, prefix = simulated_frame(rows, columns, levels=levels, strong=STRONG), "c"
        # Compiles the kernels.
        ctgpu.screen(frame.iloc[:, 2 * STRONG - 2 : 2 * STRONG + 600], **options)
    began = time.perf_counter()
    result = ctgpu.screen(frame, **options)
    taken, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = result if isinstance(result, pd.DataFrame) else result.to_pandas()
    pairs = result.loc[result["significant"], ["x", "y"]].astype(str)
    found = set(pairs.itertuples(index=False, name=None))
    peer = ""
    if name == "genotypes-40000" and shutil.which("plink1.9"):
        screen = partial(ctgpu.screen, frame, **options)
        ratios = [peers.plink_epistasis(frame) / seconds(screen) for _ in range(3)]
        peer = f"{times_as_fast(ratios)} PLINK"
    return {
        "job": f"{rows:,} × {columns:,}, {levels} levels",
        "arguments": ", ".join(f"`{key}={value!r}`" for key, value in options.items()),
        "found": sum((f"{prefix}{2 * i}", f"{prefix}{2 * i + 1}") in found for i in range(STRONG)),
        "seconds": taken,
        "microseconds": 2e6 * taken / (columns * (columns - 1)),
        "peak": peak * 1024 / 1e9,
        "size": result.memory_usage(deep=True).sum() / 1e9,
        "peer": peer,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    print("| Frame | Arguments | Found | Seconds | µs a pair | Peak GB | Result's GB | Speed |")
    print("|---|---|--:|--:|--:|--:|--:|---|")
    row = (
        "| {job} | {arguments} | {found} | {seconds:.1f} | {microseconds:.3g} | {peak:.1f} "
        "| {size:.1f} | {peer} |"
    )
    for name in options.only:
        found = subprocess.check_output([sys.executable, __file__, "--measure", name])
        print(row.format(**json.loads(found)), flush=True)


if __name__ == "__main__":
    main()
