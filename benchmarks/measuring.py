"""Clocks, memory, compilations and simulated inputs for the benchmarks."""

import io
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

CTGPU = Path(sys.executable).with_name("ctgpu")
# Benchmarks fix the number of draws on purpose.
warnings.filterwarnings("ignore", "some pairs are at_floor")


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def times_as_fast(ratios: Sequence[float]) -> str:
    """Write the median ratio of alternating runs, with their range."""
    middle = median(ratios)
    digits = 1 if middle < 10 else 0
    spread = f" ({min(ratios):.{digits}f}–{max(ratios):.{digits}f})" if len(ratios) > 1 else ""
    return f"{middle:.{digits}f}×{spread}"


def run_process(command: Sequence[object], **environment: str) -> tuple[float, float]:
    """Return a command's seconds and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [str(word) for word in command],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | environment,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def count_compilations() -> list[str]:
    """Return a list that grows with every compilation from now on."""
    import jax.monitoring

    events: list[str] = []

    def listen(event: str, _: float, **__: object) -> None:
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


def simulated_frame(
    rows: int, columns: int, missing: float = 0, levels: int = 5, strong: int = 0
) -> pd.DataFrame:
    """Simulate columns with unequal margins. Only the first `strong` pairs are dependent."""
    rng, data = np.random.default_rng(0), {}
    for column in range(columns):
        codes = rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, 5.0))).astype(np.int8)
        if column % 2 and column < 2 * strong:
            codes = np.where(rng.random(rows) < 0.5, data[f"c{column - 1}"], codes)
        data[f"c{column}"] = (
            np.where(rng.random(rows) < missing, np.nan, codes) if missing else codes
        )
    return pd.DataFrame(data)


def genotypes(columns: int = 700) -> pd.DataFrame:
    """Real SNPs of 400 people, with gaps, from David Clayton's R package snpStats."""
    script = (
        'data(testdata, package = "snpStats"); library(snpStats); '
        'write.csv(as(Autosomes, "numeric")[, 1:2000], stdout(), row.names = FALSE)'
    )
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    frame = pd.read_csv(io.BytesIO(text))
    return frame.loc[:, frame.nunique() > 1].iloc[:, :columns]


def simulated_tables(count: int, shape: tuple[int, int], n: int) -> np.ndarray:
    cells = shape[0] * shape[1]
    drawn = np.random.default_rng(0).multinomial(n, np.full(cells, 1 / cells), count)
    return drawn.reshape(count, *shape)
