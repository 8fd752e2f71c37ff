"""Test a family of a dataset's pairs: cut the job into blocks, price it, and run it."""

from dataclasses import replace

import numpy as np

from ctgpu._counting.counter import CodedPairs, PairData
from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import Group, Screen, column_weights, test_group
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.sieve import can_sieve, screen_with_sieve
from ctgpu._methods.forecast import Size, check_memory, choose_device, size_of
from ctgpu._methods.stages import KeptPairs
from ctgpu._settings import Settings
from ctgpu._support.messages import Argument, Message
from ctgpu._tables.pairing import Pairing

_MAX_HELD_CELLS = 2**31
_COLUMNS_IN_A_BLOCK = 128


def screen(
    dataset: Dataset,
    pairing: Pairing,
    settings: Settings,
    execution: Execution,
    checkpoint: Checkpoint | None = None,
) -> tuple[Dataset, KeptPairs]:
    """Return the dataset, with any rows or tables that the screen loaded, and the kept pairs.

    A checkpoint supplies the work already done, and records each step.
    """
    if settings.by_design:
        return _screen_at_once(dataset, pairing, settings, execution)
    data: PairData
    if dataset.counted and dataset.counted.pairing is pairing:
        data = dataset.counted
        choose_device(size_of(data.counted), settings, execution)
    else:
        dataset, data = _load(dataset, pairing, settings, execution, checkpoint)
    if checkpoint:
        settings = replace(settings, keep_all=checkpoint.keeps_all)
    job, pairing = Screen(data, dataset.names, settings, execution, checkpoint), data.pairing
    if can_sieve(pairing, settings) and (checkpoint is None or checkpoint.has_sieve):
        return dataset, screen_with_sieve(job)
    everything = Group(0, pairing.blocks(), len(pairing), draws_in_blocks=pairing.is_cut)
    return dataset, test_group(everything, job)[0]


def _screen_at_once(
    dataset: Dataset, pairing: Pairing, settings: Settings, execution: Execution
) -> tuple[Dataset, KeptPairs]:
    """Tests by a survey's design make no draws, so they need no blocks, device or checkpoint."""
    size = Size(len(pairing), pairing.total(dataset.levels), rows=0, n=0)
    check_memory(size, replace(settings, keep_all=True), holds_tables=False)
    if dataset.has_smaller_rows(pairing):
        dataset = dataset.holding_rows()
    results = dataset.test(pairing.columns(), settings, execution, warns=True)
    return dataset, KeptPairs.of_all(results)


def _load(
    dataset: Dataset,
    pairing: Pairing,
    settings: Settings,
    execution: Execution,
    checkpoint: Checkpoint | None,
) -> tuple[Dataset, PairData]:
    """Cut the pairs into blocks, and hold their tables or the rows, whichever are smaller."""
    # A stratum has no more levels than rows.
    rows_per_level = dataset.row_count / dataset.levels.clip(min=1)
    growth = np.sqrt(rows_per_level.clip(1, dataset.most_tested_strata))
    pairing = pairing.in_blocks(column_weights(dataset.levels, settings) * growth, _ranks(dataset))
    holds_rows = pairing.is_cut and dataset.has_smaller_rows(pairing)
    holds_rows &= not (checkpoint and checkpoint.has_tables)
    # If the sieve runs, it checks memory and chooses the device itself, once it knows how many
    # pairs are left.
    if settings.keep_all or not can_sieve(pairing, settings):
        size = _size(dataset, pairing, pairing.total(dataset.levels * growth))
        check_memory(size, settings, holds_tables=not holds_rows)
        choose_device(size, settings, execution)
    if holds_rows:
        dataset = dataset.holding_rows()
        coded = CodedPairs(pairing, dataset.codes())
        return dataset, checkpoint.keep_codes(dataset, coded, settings) if checkpoint else coded
    _check_cells(pairing.total(dataset.levels))
    dataset = dataset.holding_tables(pairing)
    assert dataset.counted
    counted = replace(dataset.counted, counted=dataset.counted.tables(None))
    return dataset, checkpoint.keep_tables(dataset, counted, settings) if checkpoint else counted


def _size(dataset: Dataset, pairing: Pairing, cells: float) -> Size:
    complete = sum(not variable.has_gaps for variable in dataset.variables)
    # A complete column shares its walk with the other complete ones in a block.
    sharers = (complete / len(dataset.variables)) ** 2 * min(complete / 2, _COLUMNS_IN_A_BLOCK)
    strip = 1 if pairing.listed is not None else 1 + sharers
    return Size(len(pairing), cells, dataset.row_count, dataset.observations, strip)


def _ranks(dataset: Dataset) -> np.ndarray:
    """Order columns so that neighbours can share draws, whatever their order in the frame."""
    keys = [
        (variable.has_gaps, len(variable.totals), sorted(variable.totals), str(variable.name))
        for variable in dataset.variables
    ]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _check_cells(cells: float) -> None:
    if cells > _MAX_HELD_CELLS:
        sizes = (
            f"with so many rows all tables are held at once, and they would have {cells:,.0f} "
            f"cells where the limit is {_MAX_HELD_CELLS:,}; lower "
        )
        narrow = Message("narrow the screen with ", Argument("target"), " or ", Argument("columns"))
        raise ValueError(Message(sizes, Argument("max_levels"), ", or ", narrow))
