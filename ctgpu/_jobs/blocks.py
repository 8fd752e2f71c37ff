"""Test a screen's pairs: block by block, and then the few that need more."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ctgpu._engine.workers import LocalWorkers
from ctgpu._jobs.stages import (
    described,
    family_sizes,
    record_draws,
    test_without_draws,
)
from ctgpu._jobs.kept_pairs import BlockResults, with_block
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.forecast import size_of, workload
from ctgpu._jobs.pair_data import Codes, PairData
from ctgpu._statistics.results import LeftOut, PairResults, Results
from ctgpu._methods.draws import Schedule
from ctgpu._methods.stopping import LAST_BLOCK_ROUND, StoppingRules
from ctgpu._settings import Execution, Settings
from ctgpu._statistics.observation import Observed, observe, tie_bands
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import taken
from ctgpu._tables.ragged import Tables

_USUAL_DRAWS = 1024
_LEAST_WEIGHT, _EXACT_WEIGHT = 4, 128


@dataclass(frozen=True)
class _Block:
    numbers: np.ndarray
    data: PairData
    rules: StoppingRules
    keep_all: bool


def column_weights(levels: np.ndarray, settings: Settings) -> np.ndarray:
    """Weights that make a block about a second's work. Changing them changes seeded results."""
    weights = np.maximum(levels, _LEAST_WEIGHT).astype(np.float64)
    if settings.method == "exact":
        return np.where(levels > 2, _EXACT_WEIGHT, weights)
    draws = settings.n_resamples or 0
    drawn_in_block = settings.method != "asymptotic" and _USUAL_DRAWS < draws <= LAST_BLOCK_ROUND
    return weights * np.sqrt(draws / _USUAL_DRAWS) if drawn_in_block else weights


def screen_pairs(
    data: PairData,
    settings: Settings,
    keep_all: bool,
    execution: Execution,
    checkpoint: Checkpoint | None,
) -> PairResults:
    """Test all pairs.

    1. Each block of pairs is counted, tested exactly where that pays, and given its early rounds.
    2. The pairs that are still pending then go through the late rounds and splitting together.

    A checkpoint gives what was done before, and is told of each step.
    """
    rules = StoppingRules(settings, len(data.pairing))
    if not isinstance(data.held, Codes):
        # Tables from a checkpoint come without a forecast.
        execution.workers.settle(workload(size_of(data.held), settings))
    done = checkpoint.load_blocks() if checkpoint else None
    for block, results in _remaining_blocks(data, rules, keep_all, execution, done):
        done = with_block(done, results)
        if checkpoint:
            checkpoint.note_block(results, len(block.numbers))
        # It may be large, and `done` has a copy.
        del results
    assert done is not None
    kept, pending, families = done.pairs.kept, done.pending, done.families.sum(axis=0)
    if checkpoint:
        checkpoint.save_blocks()
        checkpoint.load_tally(pending.tally, kept.is_pending)
        Schedule(pending, rules, families, execution, checkpoint.note_tally).finish()
        checkpoint.save_tally()
    else:
        Schedule(pending, rules, families, execution).finish()
    record_draws(kept, ~np.isnan(kept.statistic), pending.tally, rules, families)
    return done.pairs


def _remaining_blocks(
    data: PairData,
    rules: StoppingRules,
    keep_all: bool,
    execution: Execution,
    done: BlockResults | None,
) -> Iterator[tuple[_Block, BlockResults]]:
    numbers = data.pairing.blocks()
    pairs_done = sum(map(len, islice(numbers, len(done.families) if done else 0)))
    if data.pairing.is_cut:
        blocks = (_Block(some, data.part(some), rules, keep_all) for some in numbers)
        with progress_bar(execution.progress, "testing", "pairs", len(data.pairing)) as bar:
            bar.update(pairs_done)
            for block, results in _map(blocks, rules.settings, execution):
                yield block, results
                bar.update(len(block.numbers))
    elif done is None:
        # A small job is one block. Its draws all come afterwards, in tasks that fill the workers.
        whole = PairData(list(map(repr, data.names)), data.pairing, data.held)
        block = _Block(next(numbers), whole, rules, keep_all=True)
        yield block, _test(block, execution, draw=False)


def _map(
    blocks: Iterator[_Block], settings: Settings, execution: Execution
) -> Iterator[tuple[_Block, BlockResults]]:
    if settings.method != "asymptotic":
        return execution.workers.map(_on_device, blocks)
    return execution.workers.map_on_host(
        partial(_on_device, device=execution.workers.device), blocks
    )


def _on_device(block: _Block, device: Any) -> BlockResults:
    return _test(block, Execution(LocalWorkers(device), progress=False), draw=True)


def _test(block: _Block, execution: Execution, draw: bool) -> BlockResults:
    data, settings = block.data, block.rules.settings

    def name_of(pair: int) -> str:
        x, y = data.pairing.columns(np.array([pair]))[0]
        return f"the table of {data.names[x]} and {data.names[y]}"

    tables = data.tables(execution.workers.local_device, settings.method in ("auto", "resample"))
    draws_or_lists = settings.method != "asymptotic"
    # Where few pairs are kept, only those are described in full.
    if isinstance(tables, Tables) and draws_or_lists and not block.keep_all:
        bands = tie_bands(tables, settings)
    else:
        bands = observe(tables, settings)
    # A pair's draws follow from its counts, so names and column order cannot change them.
    identities = tables.fingerprints if draws_or_lists else np.zeros(len(tables), np.uint64)
    found, pending = test_without_draws(tables, bands, identities, block.rules, execution, name_of)
    families = family_sizes(bands, settings)
    if draw and len(pending.tables):
        Schedule(pending, block.rules, families, execution).begin()
        record_draws(found, bands.testable, pending.tally, block.rules, families)
    goes_on = in_any_column(pending.tally.running)
    found.is_pending[found.is_pending] = goes_on
    # No adjustment lowers a p-value.
    keep = in_any_column(found.pvalue <= settings.alpha) | found.is_pending | block.keep_all
    if isinstance(bands, Observed):
        description = described(tables, bands, settings)
        # The screen is to warn of these.
        keep |= in_any_column(description.blindness > 0) & settings.stratified
        description = taken(description, np.flatnonzero(keep))
    else:
        some = tables.take(np.flatnonzero(keep))
        description = described(some, observe(some, settings), settings)
    kept = Results.of(taken(found, np.flatnonzero(keep)), description)
    left_out = tuple(map(LeftOut.of, found.pvalue.compress(~keep, axis=0).T))
    pairs = PairResults(block.numbers[keep], kept, left_out)
    return BlockResults(pairs, pending.take(np.flatnonzero(goes_on)), families[None])
