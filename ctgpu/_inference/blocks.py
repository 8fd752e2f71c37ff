"""Test a screen's pairs: block by block, and then the few that need more."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ctgpu._engine.workers import LocalWorkers
from ctgpu._inference.analysis import Findings, describe, family_sizes, record_draws
from ctgpu._inference.checkpoint import Checkpoint
from ctgpu._inference.forecast import Size, seconds
from ctgpu._inference.ledger import Entries, Ledger, entries_of
from ctgpu._inference.pairs import PairData
from ctgpu._inference.rules import LAST_BLOCK_ROUND, Rules
from ctgpu._inference.schedule import Schedule
from ctgpu._inference.settings import Execution, Settings
from ctgpu._support.progress import progress_bar

_USUAL_DRAWS = 1024
_LEAST_WEIGHT, _EXACT_WEIGHT = 4, 128


@dataclass(frozen=True)
class _Block:
    numbers: np.ndarray
    data: PairData
    rules: Rules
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
) -> tuple[Findings, Ledger]:
    """Return the findings, which have each pair's `number`, and a ledger with those left out."""
    rules, ledger = Rules(settings, len(data.pairing)), Ledger()
    done = checkpoint.load_blocks(ledger) if checkpoint else 0
    numbers = islice(data.pairing.blocks(), ledger.blocks, None)
    if data.pairing.is_cut:
        blocks = (_Block(some, data.part(some), rules, keep_all) for some in numbers)
        with progress_bar(execution.progress, "testing", "pairs", len(data.pairing)) as bar:
            bar.update(done)
            for block, entries in _map(blocks, data, settings, execution):
                ledger.add(entries)
                bar.update(len(block.numbers))
                if checkpoint:
                    checkpoint.note_block(ledger, len(block.numbers))
    elif not ledger.blocks:
        # A small job is one block. It leaves all draws to the pool, whose tasks fill the workers.
        whole = PairData(list(map(repr, data.names)), data.pairing, data.held)
        ledger.add(_test(_Block(next(numbers), whole, rules, True), execution, draw=False))
        if checkpoint:
            checkpoint.note_block(ledger, len(data.pairing))
    if checkpoint:
        checkpoint.save_blocks(ledger)
    pool, findings, families = ledger.take_pool(), ledger.take_findings(), ledger.families()
    if checkpoint:
        checkpoint.load_tally(pool.tally, findings["pooled"])
        Schedule(pool, rules, families, execution, checkpoint.note_tally).finish()
        checkpoint.save_tally()
    else:
        Schedule(pool, rules, families, execution).finish()
    record_draws(findings, pool.tally, rules, families)
    return findings, ledger


def _map(
    blocks: Iterator[_Block], data: PairData, settings: Settings, execution: Execution
) -> Iterator[tuple[_Block, Entries]]:
    if settings.method in ("auto", "resample"):
        size = Size(len(data.pairing), data.pairing.total(data.pairing.levels), 0, 0)
        execution.workers.expect(seconds(size, settings))
        return execution.workers.map(_on_device, blocks)
    return execution.workers.map_on_host(
        partial(_on_device, device=execution.workers.device), blocks
    )


def _on_device(block: _Block, device: Any) -> Entries:
    return _test(block, Execution(LocalWorkers(device), progress=False), draw=True)


def _test(block: _Block, execution: Execution, draw: bool) -> Entries:
    data, settings = block.data, block.rules.settings

    def name_of(pair: int) -> str:
        x, y = data.pairing.columns(np.array([pair]))[0]
        return f"the table of {data.names[x]} and {data.names[y]}"

    tables = data.tables(execution.workers.device)
    # A pair's draws follow from its counts, so names and column order cannot change them.
    findings, pool = describe(tables, tables.fingerprints, settings, execution, name_of)
    families = family_sizes(findings, settings)
    if draw and len(pool.tables):
        Schedule(pool, block.rules, families, execution).begin()
        record_draws(findings, pool.tally, block.rules, families)
    # No adjustment lowers a p-value.
    keep = (findings["pvalue"] <= settings.alpha).max(axis=1) | block.keep_all
    return entries_of(findings | {"number": block.numbers}, pool, keep, families)
