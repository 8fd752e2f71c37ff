"""Find the margins of a screen's 2×2 tables, whose exact laws the adjustment "dbh" uses."""

from functools import partial
from typing import Any

import numpy as np

from ctgpu._counting.counter import CodedPairs, PairData
from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution, Task
from ctgpu._settings import Settings
from ctgpu._statistics.discrete import FourfoldMargins
from ctgpu._statistics.names import lookup
from ctgpu._support.records import joined

_BLOCKS_AT_ONCE = 64


def has_exact_law(test: str, settings: Settings) -> bool:
    """Whether the test's 2×2 tables are tested exactly, and as they are shown."""
    is_exact = settings.method in ("auto", "exact") and settings.fixed == "both"
    uses_order = lookup(test).contrasts is not None and settings.alternative == "two-sided"
    return is_exact and not settings.stratified and not uses_order


def law_of(
    place: int, settings: Settings, margins: FourfoldMargins | None
) -> tuple[FourfoldMargins | None, str, int]:
    """The margins, the score and the least n that decide the laws of one of the tests."""
    test = settings.tests[place]
    score = test if settings.alternative == "two-sided" else settings.alternative
    return margins if has_exact_law(test, settings) else None, score, lookup(test).min_n


def fourfold_margins(dataset: Dataset, data: PairData, execution: Execution) -> FourfoldMargins:
    """The margins of two columns without gaps are their totals, so only other pairs are counted."""
    pairing, needs_counting = data.pairing, None
    found = FourfoldMargins(*np.zeros((4, 0), np.int64))
    if isinstance(data, CodedPairs) and pairing.listed is None:
        needs_counting = np.array([variable.has_gaps for variable in dataset.variables])
        found = _of_complete_columns(dataset)
    tasks = (
        Task(None, partial(_of_block, data.part(ids))) for ids in pairing.blocks(needs_counting)
    )
    parts = [found]
    for _, margins in execution.workers.run(tasks, on_host=True):
        parts.append(margins)
        if len(parts) > _BLOCKS_AT_ONCE:
            parts = [joined(parts).distinct()]
    return joined(parts).distinct()


def _of_block(data: PairData, device: Any) -> FourfoldMargins:
    return FourfoldMargins.of(data.tables(device))


def _of_complete_columns(dataset: Dataset) -> FourfoldMargins:
    complete = (one.totals for one in dataset.variables if not one.has_gaps)
    totals, columns = np.unique([own[0] for own in complete if len(own) == 2], return_counts=True)
    x, y = np.triu_indices(len(totals))
    pairs = np.where(x == y, columns[x] * (columns[x] - 1) // 2, columns[x] * columns[y])
    row, column = totals.astype(np.int64)[[x, y],]
    return FourfoldMargins(row, column, np.full(len(x), dataset.observations), pairs)
