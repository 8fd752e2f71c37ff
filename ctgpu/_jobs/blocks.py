"""Test a screen's pairs: block by block, and then the few that need more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.kept_pairs import Begun, KeptPairs, with_block
from ctgpu._jobs.pair_data import PairData
from ctgpu._jobs.stages import begin, finish
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, StoppingRules
from ctgpu._settings import Settings
from ctgpu._support.progress import progress_bar

_USUAL_DRAWS = 1024
_LEAST_WEIGHT, _EXACT_WEIGHT = 4, 128


@dataclass(frozen=True)
class _Block:
    numbers: np.ndarray
    data: PairData
    rules: StoppingRules


def column_weights(levels: np.ndarray, settings: Settings) -> np.ndarray:
    """Weights that make a block about a second's work. Changing them changes seeded results."""
    weights = np.maximum(levels, _LEAST_WEIGHT).astype(np.float64)
    if settings.method == "exact":
        return np.where(levels > 2, _EXACT_WEIGHT, weights)
    draws = settings.n_resamples or 0
    drawn_in_block = settings.method != "asymptotic" and _USUAL_DRAWS < draws <= LAST_BLOCK_ROUND
    return weights * np.sqrt(draws / _USUAL_DRAWS) if drawn_in_block else weights


def screen_pairs(
    data: PairData, settings: Settings, execution: Execution, checkpoint: Checkpoint | None
) -> KeptPairs:
    """Test all pairs. A checkpoint gives what was done before, and is told of each step."""
    rules = StoppingRules(settings, len(data.pairing))
    done = checkpoint.load_blocks() if checkpoint else None
    for pairs, block in _remaining_blocks(data, rules, execution, done):
        done = with_block(done, block)
        if checkpoint:
            checkpoint.note_block(block, pairs)
        # It may be large, and `done` has a copy.
        del block
    assert done is not None
    if checkpoint is None:
        return finish(done, rules, execution)
    checkpoint.save_blocks()
    resumed = replace(done.pending, tally=checkpoint.load_tally(done))
    kept = finish(replace(done, pending=resumed), rules, execution, checkpoint.note_tally)
    checkpoint.save_tally()
    return kept


def _remaining_blocks(
    data: PairData, rules: StoppingRules, execution: Execution, done: Begun | None
) -> Iterator[tuple[int, Begun]]:
    """Yield each block that is not `done`, after the number of its pairs."""
    numbers = data.pairing.blocks()
    pairs_done = sum(map(len, islice(numbers, len(done.families) if done else 0)))
    if data.pairing.is_cut:
        blocks = (_Block(of_block, data.part(of_block), rules) for of_block in numbers)
        with progress_bar(execution.progress, "testing", "pairs", len(data.pairing)) as bar:
            bar.update(pairs_done)
            for block, begun in _map(blocks, rules.settings, execution):
                yield len(block.numbers), begun
                bar.update(len(block.numbers))
    elif done is None:
        block = _Block(next(numbers), replace(data, names=list(map(repr, data.names))), rules)
        yield len(block.numbers), _begin(block, execution, is_whole_job=True)


def _map(
    blocks: Iterator[_Block], settings: Settings, execution: Execution
) -> Iterator[tuple[_Block, Begun]]:
    if settings.method != "asymptotic":
        return execution.workers.map(_on_device, blocks)
    return execution.workers.map_on_host(
        partial(_on_device, device=execution.workers.device), blocks
    )


def _on_device(block: _Block, device: Any) -> Begun:
    return _begin(block, Execution(LocalWorkers(device), progress=False), is_whole_job=False)


def _begin(block: _Block, execution: Execution, *, is_whole_job: bool) -> Begun:
    data, method = block.data, block.rules.settings.method

    def name_of(pair: int) -> str:
        x, y = data.pairing.columns(np.array([pair]))[0]
        return f"the table of {data.names[x]} and {data.names[y]}"

    tables = data.tables(execution.workers.local_device, compiles=method in ("auto", "resample"))
    # A pair's draws follow from its counts, so names and column order cannot change them.
    identities = np.zeros(len(tables), np.uint64) if method == "asymptotic" else tables.fingerprints
    return begin(
        tables,
        block.numbers,
        identities,
        block.rules,
        execution,
        name_of,
        is_whole_job=is_whole_job,
    )
