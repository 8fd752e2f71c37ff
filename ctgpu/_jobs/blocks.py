"""Test a group of a screen's pairs: first block by block, then the few that need more draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Literal

import numpy as np

from ctgpu._counting.counter import PairData
from ctgpu._engine.buffers import spare_buffers
from ctgpu._engine.workers import Execution, LocalWorkers, Task
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._methods.forecast import cost_of_pending
from ctgpu._methods.method import Job
from ctgpu._methods.stages import EarlyResults, begin, finish
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, StoppingRules
from ctgpu._settings import Settings
from ctgpu._statistics.results import KeptPairs
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import Collector

_USUAL_DRAWS = 1024
_LEAST_WEIGHT, _EXACT_WEIGHT = 4, 128


@dataclass(frozen=True)
class Screen:
    """What all parts of a screen's work share."""

    data: PairData
    names: list[Any]  # of the columns
    settings: Settings
    execution: Execution
    checkpoint: Checkpoint | None


@dataclass(frozen=True)
class Group:
    """Pairs that are tested together, and apart from all others."""

    number: int | Literal["P"]  # "P" for the sieve's probes
    blocks: Iterator[np.ndarray]  # the numbers of the pairs in each block
    pairs: int
    draws_in_blocks: bool = True  # whether a block makes its early draws alone
    tests_outside: np.ndarray | int = 0  # [score]: the family's tests outside this group
    later_seconds: float = 0  # the rough seconds of one core for the later groups


def column_weights(levels: np.ndarray, settings: Settings) -> np.ndarray:
    """Weights that make a block about a second's work. Changing them changes seeded results."""
    weights = np.maximum(levels, _LEAST_WEIGHT).astype(np.float64)
    if settings.method == "exact":
        return np.where(levels > 2, _EXACT_WEIGHT, weights)
    draws = settings.n_resamples or 0
    drawn_in_block = settings.method != "asymptotic" and _USUAL_DRAWS < draws <= LAST_BLOCK_ROUND
    return weights * np.sqrt(draws / _USUAL_DRAWS) if drawn_in_block else weights


@spare_buffers.during_job()
def test_group(group: Group, screen: Screen) -> tuple[KeptPairs, np.ndarray]:
    """Return the kept pairs, and how many of the group's pairs have a statistic [score]."""
    data, settings, checkpoint = screen.data, screen.settings, screen.checkpoint
    # A job of one block holds all its pairs anyway. Keeping them all lets its checkpoint serve any
    # value of `keep`.
    keep_all = settings.keep_all or not data.pairing.is_cut
    rules = StoppingRules(replace(settings, keep_all=keep_all), len(data.pairing))
    log = checkpoint.block_log(group.number) if checkpoint else None
    blocks, pairs_done = Collector[EarlyResults](), 0
    for stored in log.load() if log else ():
        pairs_done += sum(map(len, islice(group.blocks, len(stored.families))))
        blocks.add(stored, pairs_done / group.pairs)
    if checkpoint and data.pairing.is_cut and pairs_done < group.pairs:
        checkpoint.say_resuming(pairs_done, group.pairs, "had been tested")
    for pairs, block in _remaining_blocks(group, pairs_done, rules, screen):
        pairs_done += pairs
        blocks.add(block, pairs_done / group.pairs)
        if log:
            log.note(block)
        # The block may be large, and `blocks` has a copy.
        del block
    done = blocks.joined()
    testable, listener = done.families.sum(axis=0), None
    if checkpoint and log:
        log.save()
        draws = checkpoint.draw_log(group.number)
        tally, listener = draws.load(checkpoint.first_tally(done)), draws.note
        done = replace(done, pending=replace(done.pending, tally=tally))
        left = int(np.count_nonzero(in_any_column(tally.running | tally.awaits_splitting)))
        if left or not group.later_seconds:
            checkpoint.say_resuming(group.pairs - left, group.pairs, "were finished")
    kept = finish(done, rules, testable + group.tests_outside, screen.execution, listener)
    if checkpoint:
        draws.save()
    return kept, testable


def _remaining_blocks(
    group: Group, pairs_done: int, rules: StoppingRules, screen: Screen
) -> Iterator[tuple[int, EarlyResults]]:
    """Yield the number of pairs in each block, and its results."""
    data, execution = screen.data, screen.execution

    def work_on(numbers: np.ndarray, part: PairData) -> Callable[[Execution], EarlyResults]:
        columns = data.pairing.columns(numbers)
        used = np.flatnonzero(np.bincount(columns.ravel())).tolist()
        name_of = partial(_name_of, {one: repr(screen.names[one]) for one in used}, columns)
        return partial(_begin, part, numbers, rules, name_of, group.pairs, group.draws_in_blocks)

    if not data.pairing.is_cut:
        yield from ((len(numbers), work_on(numbers, data)(execution)) for numbers in group.blocks)
        return
    tasks = (
        Task(len(numbers), partial(_on_device, work_on(numbers, data.part(numbers))))
        for numbers in group.blocks
    )
    on_host = rules.settings.method == "asymptotic"
    with progress_bar(execution.progress, "testing", "pairs", group.pairs) as bar:
        bar.skip(pairs_done)
        late_seconds, priced = 0.0, 0
        for pairs, early in execution.workers.run(tasks, on_host=on_host):
            if not bar.disable:
                pending = early.pending
                late = cost_of_pending(pending, pending.tally, rules, group.pairs / pairs)
                late_seconds, priced = late_seconds + sum(late) * pairs, priced + pairs
                bar.later_seconds = late_seconds / priced + group.later_seconds
            yield pairs, early
            bar.update(pairs)


def _name_of(names: dict[int, str], columns: np.ndarray, pair: int) -> str:
    x, y = columns[pair]
    return f"the table of {names[x]} and {names[y]}"


def _on_device(work: Callable[[Execution], EarlyResults], device: Any) -> EarlyResults:
    return work(Execution(LocalWorkers(device), progress=False))


def _begin(
    data: PairData,
    numbers: np.ndarray,
    rules: StoppingRules,
    name_of: Callable[[int], str],
    group_size: int,
    with_draws: bool,
    execution: Execution,
) -> EarlyResults:
    method = rules.settings.method
    tables = data.tables(execution.workers.local_device, compiles=method in ("auto", "resample"))
    # A pair's draws follow from its counts, so names and column order cannot change them.
    identities = np.zeros(len(tables), np.uint64) if method == "asymptotic" else tables.fingerprints
    job = Job(rules, np.zeros(0), execution, name_of, blocks=group_size / len(tables))
    return begin(tables, numbers, identities, job, with_draws=with_draws)
