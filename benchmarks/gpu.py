"""What a GPU would do with seven screens: counts from XLA's compiler, and estimated rates.

It needs no GPU, only JAX's CUDA plugin and compiler, which `.ci/gpu` installs.
"""

import argparse
import json
import os
import warnings
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import numpy as np
from gpu_cards import CARDS, Call, Card, rehearsal
from measuring import simulated_frame

import ctgpu

_FIXED = {"method": "resample", "n_resamples": 999}
# Rows, columns, the share that is missing, and the screen's arguments.
JOBS: dict[str, tuple[int, int, float, dict[str, Any]]] = {
    "wide": (1000, 100, 0, _FIXED),
    "missing": (1000, 100, 0.05, _FIXED),
    "own": (1000, 100, 0, _FIXED | {"share_draws": False}),
    "own-small": (300, 100, 0, _FIXED | {"share_draws": False}),
    "default": (1000, 100, 0, {}),
    "tall": (30_000, 100, 0, _FIXED),
    "few": (1000, 10, 0, _FIXED | {"n_resamples": 99_999}),
    "default-1000": (1000, 1000, 0, {}),
}


def slots(call: Call) -> int:
    """The null tables that a call scores, real or not."""
    if call.kernel == "move_tables":
        chains = call.arguments[1]
        return chains.strides.size * chains.counts.shape[2]
    if call.kernel != "count_exceedances":
        return 0
    _, sums, scoring, _ = call.arguments
    return scoring.items.n.size * sums.shape[1]


def estimate(job: str, card: Card) -> dict[str, Any]:
    rows, columns, missing, options = JOBS[job]
    with rehearsal(card) as calls, warnings.catch_warnings(action="ignore"):
        result = ctgpu.screen(simulated_frame(rows, columns, missing), progress=False, **options)
    tables = int(result.groupby(["x", "y"])["n_resamples"].max().sum())
    launches = [item for call in calls for item in call.cost.launches.items()]
    moved, float64, integer = sum(np.array(launch, float) * times for launch, times in launches)
    return {
        "job": job,
        "card": card.name,
        "tables_per_second": tables / sum(call.seconds for call in calls),
        "tables": tables,
        "calls": len(calls),
        "launches": sum(times for _, times in launches),
        "waits": sum(call.cost.waits for call in calls),
        "real_slots": tables / sum(map(slots, calls)),
        "bytes_per_table": moved / tables,
        "float64_per_table": float64 / tables,
        "integer_per_table": integer / tables,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print a list of records")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS)[:7])
    options = parser.parse_args()
    records = (estimate(job, card) for job in options.only for card in CARDS)
    if options.json:
        print(json.dumps(list(records), indent=1))
        return
    print(
        "| Job | Card | Calls | Launches | Waits within calls | Real slots | Bytes a table "
        "| Float64 a table | Integer a table | Million tables a second, estimated |"
    )
    print("|---|---|" + "--:|" * 8)
    for record in records:
        row = (
            "| {job} | {card} | {calls:,} | {launches:,} | {waits} | {real_slots:.0%} "
            "| {bytes_per_table:,.0f} | {float64_per_table:,.0f} | {integer_per_table:,.0f} |"
        )
        print(row.format(**record), f"{record['tables_per_second'] / 1e6:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
