"""What a whole screen would cost on a GPU, beside what it costs on this machine's CPU.

Programs, calls and waits are counted. Compiling, the host's work and its share under the GIL are
measured. Dispatch and kernel times are estimates from a model. It needs no GPU, only JAX's CUDA
plugin and compiler, which `.ci/gpu` installs.
"""

import argparse
import json
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import polars as pl
from gpu_cards import CARDS, Card
from gpu_rehearsal import Account, rehearsal
from measuring import seconds, simulated_frame

import ctgpu
from ctgpu._engine.devices import is_worth_a_gpu

_FIXED = {"method": "resample", "n_resamples": 999}
_GENOTYPES = {"rows": 400, "levels": 3, "strong": 50}
# The arguments of `simulated_frame`, and of the screen.
JOBS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "wide": ({"rows": 1000, "columns": 100}, _FIXED),
    "missing": ({"rows": 1000, "columns": 100, "missing": 0.05}, _FIXED),
    "own": ({"rows": 1000, "columns": 100}, _FIXED | {"share_draws": False}),
    "own-small": ({"rows": 300, "columns": 100}, _FIXED | {"share_draws": False}),
    "tall": ({"rows": 30_000, "columns": 100}, _FIXED),
    "few": ({"rows": 1000, "columns": 10}, _FIXED | {"n_resamples": 99_999}),
    "default": ({"rows": 1000, "columns": 100}, {}),
    "cellwise": ({"rows": 10**6, "columns": 100}, {}),
    "default-1000": ({"rows": 1000, "columns": 1000}, {}),
    "default-10000": (_GENOTYPES | {"columns": 10_000}, {"keep": "significant"}),
    "default-100000": (_GENOTYPES | {"columns": 100_000}, {"keep": "significant"}),
}
_LONGEST_REPEATED_SECONDS = 20
# The cores that a card is assumed to stand beside.
_CORES = 16


def screen_of(job: str) -> Callable[[], Any]:
    frame, options = JOBS[job]
    return partial(ctgpu.screen, simulated_frame(**frame), progress=False, **options)


def rehearsed(screen: Callable[[], Any], card: Card) -> tuple[Account, Any]:
    with rehearsal(card) as account, warnings.catch_warnings(action="ignore"):
        result = screen()
    return account, result


def reports(screen: Callable[[], Any], cards: list[Card]) -> Iterator[dict[str, Any]]:
    """Yield a record for each card. A short job is timed again, once its kernels are compiled."""
    with warnings.catch_warnings(action="ignore"):
        is_short = (on_cpu := seconds(screen)) < _LONGEST_REPEATED_SECONDS
        on_cpu = seconds(screen) if is_short else on_cpu
    for card in cards:
        for _ in range(1 + is_short):
            account = rehearsed(screen, card)[0]
        yield {
            "card": card.name,
            "programs": len(account.calls),
            "compile_seconds": account.compile_seconds,
            "host_seconds": account.host_seconds,
            "kernel_seconds": account.kernel_seconds,
            "cpu_seconds": on_cpu,
            "calls": account.calls.total(),
            "waits": account.waits,
            "dispatch_seconds": account.dispatch_seconds,
            "gil_seconds": account.gil_seconds,
            "chosen": is_worth_a_gpu(account.forecast_seconds, _CORES),
        }


def _row(job: str, record: dict[str, Any]) -> str:
    """At best the host works on all cores while the card runs, but one core holds the GIL."""
    spent = {part: record[f"{part}_seconds"] for part in ("compile", "host", "gil", "kernel")}
    at_best = max(spent["host"] / _CORES, spent["gil"], spent["kernel"])
    counts = (f"{record[name]:,}" for name in ("programs", "calls"))
    times = map(_short, [*spent.values(), at_best, record["cpu_seconds"]])
    cells = [job, record["card"], *counts, *times, "card" if record["chosen"] else "CPU"]
    return f"| {' | '.join(cells)} |"


def _short(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print a list of records")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--frame", type=Path, help="a Parquet file to screen with the defaults")
    parser.add_argument("--card", choices=[card.name for card in CARDS])
    options = parser.parse_args()
    cards = [card for card in CARDS if options.card in (None, card.name)]
    if options.frame:
        frame = pl.read_parquet(options.frame, glob=False)
        screens = [(options.frame.name, partial(ctgpu.screen, frame, progress=False))]
    else:
        screens = ((job, screen_of(job)) for job in options.only)
    found = ((job, report) for job, screen in screens for report in reports(screen, cards))
    if options.json:
        named = [record if options.frame else {"job": job} | record for job, record in found]
        print(json.dumps(named, indent=1))
        return
    print(
        "| Job | Card | Programs | Calls | Compiling | Host | Under the GIL | Kernels, estimated "
        "| At best, estimated | CPU | Chosen |"
    )
    print("|---|---|" + "--:|" * 8 + "---|")
    for row in found:
        print(_row(*row), flush=True)


if __name__ == "__main__":
    main()
