"""Memory and time for files of many rows, and the gain from a second worker."""

import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import polars as pl
from distributed import Client, LocalCluster
from measuring import CTGPU, run_process, seconds, simulated_frame

import ctgpu

_BATCH_ROWS = 10**6


def write_file(path: Path, millions: int) -> None:
    """Write 20 text columns, by repeating a million simulated rows."""
    batch = pl.from_pandas(simulated_frame(_BATCH_ROWS, 20)).select(
        ("level " + pl.all().cast(pl.String)).name.keep()
    )
    whole = pl.concat([batch.lazy()] * millions)
    (whole.sink_parquet if path.suffix == ".parquet" else whole.sink_csv)(path)


def memory() -> None:
    print("| Input, 20 columns | Seconds | GB |\n|---|--:|--:|")
    for suffix, millions in (("parquet", 5), ("parquet", 50), ("csv", 1), ("csv", 10)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"rows.{suffix}")
            # A child's peak memory starts from its parent's, so this process must stay small.
            run_process([sys.executable, __file__, "--write", path, millions])
            taken, gigabytes = run_process([CTGPU, "screen", path, "-o", Path(folder, "out.csv")])
        print(
            f"| {millions} million rows of {suffix} | {taken:.0f} | {gigabytes:.2f} |", flush=True
        )


def reading() -> None:
    """Compare the command's time, less start-up, with the time polars takes to read the file."""
    rows = pl.from_pandas(simulated_frame(_BATCH_ROWS, 20)).select(
        ("level " + pl.all().cast(pl.String)).name.keep()
    )
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")

        def command(path: Path) -> float:
            words = [CTGPU, "screen", path, "--tests", "chi2", "--method", "asymptotic"]
            return run_process(words)[0]

        rows.head(1000).write_csv(short)
        plain_read = partial(pl.read_csv, long, infer_schema=False)
        for style in ("necessary", "always"):
            rows.write_csv(long, quote_style=style)
            # Time the three in turn, so that a busy spell of the machine hits them alike.
            ratio = median((command(long) - command(short)) / seconds(plain_read) for _ in range(9))
            print(f"With quotes {style}: {ratio:.1f} times polars' time.")


def pin_to(core: int) -> None:
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


def cluster_seconds(workers: int) -> tuple[float, float]:
    """Return the time of a screen, and the CPU time of the calling process and its scheduler."""
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs=scheduler, **local
        ) as servers,
        Client(servers) as client,
    ):
        for address, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
            client.run(pin_to, core, workers=[address])
        frame = simulated_frame(1000, 1000, strong=50)
        # Enough strong pairs for every worker to compile every kernel.
        ctgpu.screen(frame.iloc[:, :400], client=client)
        began = time.process_time()
        return seconds(partial(ctgpu.screen, frame, client=client)), time.process_time() - began


def cluster() -> None:
    (one, own), (two, _) = cluster_seconds(1), cluster_seconds(2)
    print(
        f"Two workers are {one / two:.2f}× as fast as one. The caller does {own / (one + own):.0%}."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_file(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        for part in sys.argv[1:] or ("memory", "reading", "cluster"):
            {"memory": memory, "reading": reading, "cluster": cluster}[part]()
