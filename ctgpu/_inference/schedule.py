"""Decide which tables get how many more draws, and add up their exceedances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._engine.planning import Group, Task, assign_samplers, cut_tasks
from ctgpu._engine.workers import Workers
from ctgpu._inference.settings import Settings
from ctgpu._statistics.adjustment import penalty
from ctgpu._support.progress import progress_bar
from ctgpu._support.streams import seed_key

FIRST_ROUND = 255
ENOUGH_EXCEEDANCES = 50


@dataclass
class Tally:
    """All that a run has found so far. It can go on from here at any point."""

    exceedances: np.ndarray  # [table, score]
    draws: np.ndarray  # [table, score]: those that `exceedances` were found in
    running: np.ndarray  # [table, score]: whether it takes part in the current round
    round_end: int

    @classmethod
    def start(cls, wanted: np.ndarray, settings: Settings) -> "Tally":
        exceedances, draws = np.zeros((2, *wanted.shape), np.int64)
        return cls(exceedances, draws, wanted.copy(), settings.n_resamples or FIRST_ROUND)

    def add(self, ids: np.ndarray, found: np.ndarray, stop: int) -> None:
        running = self.running[ids]
        self.exceedances[ids] += found * running
        self.draws[ids] = np.where(running, np.maximum(self.draws[ids], stop), self.draws[ids])

    def end_round(self, settings: Settings, family_sizes: np.ndarray) -> None:
        """Stop what is settled, by a batched form of Besag and Clifford's (1991) rule."""
        if settings.n_resamples is not None:
            self.running[:] = False
            return
        self.running &= self.exceedances < ENOUGH_EXCEEDANCES
        for score, running in enumerate(self.running.sum(axis=0)):
            if running:
                factor = penalty(settings.adjust, int(family_sizes[score]), running)
                self.running[:, score] &= factor / (self.round_end + 1) > settings.resolution
        self.round_end = 2 * self.round_end + 1


def run_schedule(
    groups: list[Group],
    tally: Tally,
    settings: Settings,
    family_sizes: np.ndarray,
    *,
    workers: Workers,
    progress: bool | None,
    on_change: Callable[[Tally], None],
) -> None:
    """Bring `tally` to its end. `family_sizes` [score] count the tests adjusted together."""
    share_key = seed_key(settings.seed) if settings.share_draws else None
    with progress_bar(progress, "resampling", "tables", 0) as bar:
        while tally.running.any():
            running = np.asarray(tally.running.any(axis=1))
            stop, drawn = tally.round_end, tally.draws.max(axis=1)
            # The whole round's length, so that a resumed round picks the same samplers.
            length = settings.n_resamples or max(FIRST_ROUND, stop - stop // 2)
            lots = assign_samplers(groups, running, length, share_key)
            target = workers.expect(sum(lot.seconds(length).sum() for lot in lots))
            tasks = (task for lot in lots for task in cut_tasks(lot, drawn, stop, target))
            bar.total += int((stop - drawn[running]).sum())
            bar.set_postfix_str(f"{running.sum():,} running, to {stop:,} draws", refresh=False)
            for (ids, task), found in workers.map(_run, tasks):
                tally.add(ids, found, task.stop)
                bar.update(int((task.stop - task.starts).sum()))
                on_change(tally)
            tally.end_round(settings, family_sizes)


def _run(job: tuple[np.ndarray, Task], device: Any) -> np.ndarray:
    # JAX takes a second to import, which exact tests and `ctgpu --help` need not wait for.
    from ctgpu._engine.compiling import Machine
    from ctgpu._engine.running import run_task

    return run_task(job[1], Machine(device))
