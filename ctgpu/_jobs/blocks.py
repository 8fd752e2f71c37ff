"""Test a screen's pairs: block by block, and then the few that need more."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ctgpu._devices.workers import LocalWorkers
from ctgpu._draws.stopping import LAST_BLOCK_ROUND, StoppingRules
from ctgpu._jobs.analysis import (
    Findings,
    described,
    family_sizes,
    record_draws,
    test_without_draws,
)
from ctgpu._jobs.block_results import Entries, Ledger, entries_of
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.forecast import size_of, workload
from ctgpu._jobs.pair_data import Codes, PairData
from ctgpu._jobs.schedule import Schedule
from ctgpu._observed.observation import Observed, observe, tie_bands
from ctgpu._settings import Execution, Settings
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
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
) -> tuple[Findings, Ledger]:
    """Return the findings, which have each pair's `number`, and a ledger with those left out."""
    rules, ledger = StoppingRules(settings, len(data.pairing)), Ledger()
    if not isinstance(data.held, Codes):
        # Tables from a checkpoint come without a forecast.
        execution.workers.settle(workload(size_of(data.held), settings))
    done = checkpoint.load_blocks(ledger) if checkpoint else 0
    numbers = islice(data.pairing.blocks(), ledger.blocks, None)
    if data.pairing.is_cut:
        blocks = (_Block(some, data.part(some), rules, keep_all) for some in numbers)
        with progress_bar(execution.progress, "testing", "pairs", len(data.pairing)) as bar:
            bar.update(done)
            for block, entries in _map(blocks, settings, execution):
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
    record_draws(findings, ~np.isnan(findings["statistic"]), pool.tally, rules, families)
    return findings, ledger


def _map(
    blocks: Iterator[_Block], settings: Settings, execution: Execution
) -> Iterator[tuple[_Block, Entries]]:
    if settings.method != "asymptotic":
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

    tables = data.tables(execution.workers.device, settings.method in ("auto", "resample"))
    draws_or_lists = settings.method != "asymptotic"
    # Where few pairs are kept, only those are described in full.
    if isinstance(tables, Tables) and draws_or_lists and not block.keep_all:
        bands = tie_bands(tables, settings)
    else:
        bands = observe(tables, settings)
    # A pair's draws follow from its counts, so names and column order cannot change them.
    identities = tables.fingerprints if draws_or_lists else np.zeros(len(tables), np.uint64)
    findings, pool = test_without_draws(tables, bands, identities, block.rules, execution, name_of)
    families = family_sizes(bands, settings)
    if draw and len(pool.tables):
        Schedule(pool, block.rules, families, execution).begin()
        record_draws(findings, bands.testable, pool.tally, block.rules, families)
    # Tables that want more draws stay in the pool.
    unfinished = np.flatnonzero(in_any_column(pool.tally.running))
    pooled = np.zeros(len(tables), bool)
    pooled[np.flatnonzero(findings["pooled"])[unfinished]] = True
    findings |= {"number": block.numbers, "pooled": pooled}
    # No adjustment lowers a p-value.
    keep = in_any_column(findings["pvalue"] <= settings.alpha) | pooled | block.keep_all
    if isinstance(bands, Observed):
        findings |= described(tables, bands, settings)
        # The screen is to warn of these.
        keep |= in_any_column(findings["blindness"] > 0) & settings.stratified
        kept = _rows(findings, np.flatnonzero(keep))
    else:
        some = tables.take(ids := np.flatnonzero(keep))
        kept = _rows(findings, ids) | described(some, observe(some, settings), settings)
    left_out = findings["pvalue"].compress(~keep, axis=0)
    return entries_of(kept, left_out, pool.arrays(unfinished), families)


def _rows(findings: Findings, ids: np.ndarray) -> Findings:
    return {name: values.take(ids, axis=0) for name, values in findings.items()}
