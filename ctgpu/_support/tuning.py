"""The thresholds that choose between ways of doing a job.

Tests and the audit change them with `tuned`, to send a small input down the path of a large one.
The device check does so to time a CPU's kernels. Changing the default of a *seeded* threshold
needs a new version number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass
class Tuning:
    # If set, every reader cuts its input into batches of about this many rows.
    batch_rows: int | None = None
    # An input is read only once if its batches take up to this much memory.
    held_bytes: int = 2**27
    # With fewer pairs of 64-bit words to count, NumPy is done before JAX has compiled a kernel.
    word_pairs_worth_compiling: int = 3 * 10**8

    # The time to compile a program for a CPU, which is also about the time to import JAX. Draws
    # that take less run in NumPy.
    compile_seconds: float = 1.2

    # If set, the threads to use in place of one for each core.
    threads: int | None = None
    # The least and most work in a CPU's task, in estimated seconds. The upper limit bounds the wait
    # for Ctrl-C and for a checkpoint.
    task_seconds: tuple[float, float] = (0.02, 0.2)
    # The time between two saves of a checkpoint.
    save_seconds: float = 5.0
    # The seconds before a bar appears, and between two lines of progress in a log.
    quiet_seconds: float = 5.0
    log_seconds: float = 30.0
    # A stage measures its pace for the first of these times. It prints a forecast only if the job
    # seems to take the second or more, a limit that allows for the forecast's error.
    forecast_seconds: tuple[float, float] = (1.5, 20)
    # The most links that `explain` examines in one step of its progress bar.
    links_at_once: int = 2**10
    # If set, a CPU runs the kernels and layouts of an accelerator with this much memory.
    simulated_accelerator_bytes: int | None = None

    # Seeded, like all that follow. The cells of the tables in the first size class. A class sets
    # the size of buffers, not the amount of work, so the first can be large enough for most jobs.
    first_class_cells: int = 2**14
    # The total weight of the columns along one side of a block.
    block_side: int = 640
    # Blocks leave their running tables to draw together once these have so few cells in all.
    cells_that_may_wait: int = 2**22
    # The seconds that the cellwise sampler takes for a cell, which decide between it and the urn.
    seconds_per_sampled_cell: float = 50e-9
    # The kernel of exact 2×2 tests is used if it saves more seconds than this, its compile time.
    fourfold_compile_seconds: float = 2.0
    # Up to this many listed cells, listing is quicker than setting up a network.
    network_from_cells: int = 10**6
    # A test gets no draws if its upper bound is at most this share of the deepest floor. With 0, no
    # bound is used.
    bound_share: float = 2.0**-7
    # The exceedances that stop a table's draws (after Besag and Clifford 1991).
    enough_exceedances: int = 50
    # The draws after which the far tails go to importance sampling, and the others to splitting.
    # Up to the second, another round is cheaper than splitting the tables that it would stop.
    draws_before_importance: int = 8191
    draws_before_splitting: int = 32_767
    # Importance sampling is as precise as splitting down to floors of 2 to the minus this.
    deepest_importance: int = 133


tuning = Tuning()


@contextmanager
def tuned(**changes: Any) -> Iterator[None]:
    before = vars(tuning).copy()
    vars(tuning).update(vars(replace(tuning, **changes)))
    try:
        yield
    finally:
        vars(tuning).update(before)
