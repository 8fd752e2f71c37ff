"""Bring the tally of some pending tables to its end: rounds of plain draws, and then splitting."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ctgpu._engine.size_classes import n_limit
from ctgpu._jobs.forecast import forecast
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.pending import Pending, own_keys
from ctgpu._methods.rounds import Rounds, run_work
from ctgpu._methods.stopping import StoppingRules
from ctgpu._settings import Execution
from ctgpu._splitting.multilevel import split
from ctgpu._splitting.splitting_tasks import SplittingTask, Tails, cut_splitting, splitting_seconds
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._tables.strata import Strata


class Schedule:
    """`families` [score] count the tests that are adjusted together.

    `on_change` is told the tables whose tally has changed, whenever the tally is whole.
    """

    def __init__(
        self,
        pending: Pending,
        rules: StoppingRules,
        families: np.ndarray,
        execution: Execution,
        on_change: Callable[[np.ndarray], None] = lambda ids: None,
    ) -> None:
        self._pending, self._tally, self._rules, self._families = (
            pending,
            pending.tally,
            rules,
            families,
        )
        self._workers, self._progress = execution.workers, execution.progress
        self._on_change = on_change

    def begin(self) -> None:
        """Run a block's early rounds. It pauses if its own tables would need no more."""
        self._draw(in_block=True)

    def finish(self) -> None:
        self._draw(in_block=False)
        if self._tally.awaits_splitting.any():
            self._split()

    def _draw(self, *, in_block: bool) -> None:
        """Double the draws, round after round, and after each stop the tables that have enough."""
        tally, rules = self._tally, self._rules
        if not tally.running.any():
            return
        rounds = Rounds(self._pending, rules.settings, self._workers)
        # Blocks leave their tables at the end of a round, and checkpoints anywhere in one.
        end = rules.round_end(max(int(tally.draws[tally.running].min()) - 1, 0))
        with progress_bar(self._progress, "resampling", "draws", 0) as bar:
            while tally.running.any() and (not in_block or rules.is_for_blocks(end)):
                running = np.flatnonzero(in_any_column(tally.running))
                self._round(rounds, running, end, bar)
                rules.stop_settled(tally, end)
                if not in_block:
                    rules.stop_resolved(tally, end, self._families)
                elif all(rules.are_resolved(tally, end, self._families)):
                    break
                self._on_change(running)
                end = rules.round_end(end)

    def _round(self, rounds: Rounds, running: np.ndarray, end: int, bar: Any) -> None:
        drawn = reduce(np.maximum, self._tally.draws.T)
        if not (missing := int((end - drawn[running]).clip(min=0).sum())):
            return
        # Tables that have had this round count too, so that a resumed one picks the same samplers.
        taking_part = np.zeros(len(drawn), bool)
        taking_part[running[drawn[running] <= end]] = True
        # As if no table stopped early, so that the bar can only jump forwards.
        later = len(running) * max(self._rules.last_round(self._tally, self._families) - end, 0)
        bar.total = bar.n + missing + later
        bar.set_postfix_str(f"{len(running):,} running, to {end:,} draws", refresh=False)
        tasks = rounds.tasks(taking_part, drawn, end, self._rules.round_length(end))
        for (ids, task), found in self._workers.map(run_work, tasks):
            self._tally.add(ids, found, task.stop)
            bar.update(int((task.stop - task.thresholds.starts).sum()))
            self._on_change(ids)

    def _split(self) -> None:
        tally = self._tally
        with progress_bar(
            self._progress, "splitting", "tests", tally.awaits_splitting.sum()
        ) as bar:
            for (ids, task), tails in self._workers.map(_run_splitting, self._splitting_tasks()):
                score = self._rules.settings.scores.index(task.spec.scores[0])
                tally.tail[ids, score], tally.relative_error[ids, score] = (
                    tails.pvalue,
                    tails.relative_error,
                )
                tally.moves[ids, score], tally.awaits_splitting[ids, score] = tails.scored, False
                bar.update(len(ids))
                self._on_change(ids)

    def _splitting_tasks(self) -> list[tuple[np.ndarray, SplittingTask]]:
        pending, tally, settings = self._pending, self._tally, self._rules.settings
        keys, tasks = (
            own_keys(settings, pending.identities),
            list[tuple[np.ndarray, SplittingTask]](),
        )
        strata = (
            pending.tables
            if isinstance(pending.tables, Strata)
            else Strata.of_one_each(pending.tables)
        )
        # One size for all tables keeps the programs few.
        largest_n = int(n_limit(strata.partials.totals.max()))
        cells = int(strata.reduce(strata.partials.sizes).max())
        for score, name in enumerate(settings.scores):
            if len(ids := np.flatnonzero(tally.awaits_splitting[:, score])):
                floor = self._rules.floor(self._families[score])
                guess = (tally.exceedances[ids, score] / tally.draws[ids, score]).clip(min=floor)
                seconds = splitting_seconds(strata, ids, guess)
                what = f"splitting for {len(ids):,} table(s) by {name}"
                forecast(what, seconds.sum(), self._progress)
                spec = KernelSpec("both", largest_n, cells, (name,))
                whole = SplittingTask(
                    spec, strata, keys, pending.low[:, score], floor, settings.stratified
                )
                tasks += cut_splitting(
                    whole, ids, seconds, self._workers.task_seconds(seconds.sum())
                )
        return tasks


def _run_splitting(job: tuple[np.ndarray, SplittingTask], device: Any) -> Tails:
    from ctgpu._engine.compiling import Runner

    return split(job[1], Runner(device))
