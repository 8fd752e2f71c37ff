"""Cut one pass of the sieve into tasks.

The tasks depend on the data alone, so a checkpoint needs only the number that are done.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ctgpu._counting.counter import PairData
from ctgpu._engine import costs
from ctgpu._engine.workers import Task
from ctgpu._jobs.sieve_driver import (
    TASK_SECONDS,
    USUAL_BAND,
    Band,
    band_width,
    sieve_bands,
    tables_of,
    widest_band,
)
from ctgpu._jobs.sieve_guesses import MOST_LEVELS, Candidates, Sieved, cutoff_of, quantile_chords
from ctgpu._support.keys import group_by, opens
from ctgpu._support.records import joined, taken
from ctgpu._support.streams import scramble
from ctgpu._tables.pairing import Pairing

_FEWEST_TASKS = 32


class SieveTasks:
    def __init__(self, data: PairData, tests: tuple[str, ...], *, has_wide_bands: bool) -> None:
        self._data, self._tests = data, tests
        self._bands = _bands_of(data, has_wide_bands)

    def of_pass(self, thresholds: np.ndarray, skipped: int) -> Iterator[Task]:
        """Yield the tasks without the first `skipped`."""
        data, tests = self._data, self._tests
        if not self._bands:
            for numbers in islice(sievable_blocks(data.pairing), skipped, None):
                yield Task(
                    None, partial(_sieve_tables, numbers, data.part(numbers), tests, thresholds)
                )
            return
        columns = len(data.pairing.levels)
        for left, rights in _runs_of(self._bands)[skipped:]:
            yield Task(None, partial(_sieve_bands, left, rights, columns, tests, thresholds))


def is_sievable(pairing: Pairing) -> np.ndarray:
    """Whether the sieve takes each column. It takes a pair only if it takes both columns."""
    return pairing.levels <= MOST_LEVELS


def sievable_blocks(pairing: Pairing) -> Iterator[np.ndarray]:
    sievable = is_sievable(pairing)
    for numbers in pairing.blocks():
        if not sievable.all():
            numbers = numbers[sievable[pairing.columns(numbers)].all(axis=1)]
        if len(numbers):
            yield numbers


def _sieve_bands(
    left: Band,
    rights: list[Band],
    columns: int,
    tests: tuple[str, ...],
    thresholds: np.ndarray,
    device: Any,
) -> Sieved:
    """Sieve one band against others by the kernel, in a screen with this number of `columns`."""
    chords = quantile_chords(float(cutoff_of(thresholds).max()))
    pairs, tables, count, untestable = [], [], 0, 0
    for right in rights:
        places, constant = sieve_bands(left, right, chords, device)
        pairs.append(np.column_stack([left.columns[places[:, 0]], right.columns[places[:, 1]]]))
        tables.append(tables_of(left, right, places))
        count, untestable = count + _pair_count(left, right), untestable + constant
    numbers = Pairing(np.zeros(columns, np.int8)).numbers(np.sort(np.concatenate(pairs)))
    assert numbers is not None
    marked = Candidates.of(numbers, joined(tables).without_empty_levels(), tests)
    return _sieved(marked, thresholds, count, unmarked=count - untestable - len(numbers))


def _sieve_tables(
    numbers: np.ndarray, data: PairData, tests: tuple[str, ...], thresholds: np.ndarray, device: Any
) -> Sieved:
    """Sieve pairs from their tables, because the sieve's kernel cannot count them.

    These are listed pairs, pairs with weights, and pairs whose tables are already counted, as they
    are for data with many rows.
    """
    candidates = Candidates.of(numbers, data.tables(device, compiles=True), tests)
    return _sieved(candidates, thresholds, len(numbers), unmarked=0)


def _sieved(marked: Candidates, thresholds: np.ndarray, pairs: int, unmarked: int) -> Sieved:
    """Keep the marked pairs that pass the cutoff.

    The guesses made on the host decide, so that a device's rounding cannot change the result.
    """
    passing = taken(marked, np.flatnonzero(marked.pass_cutoff(thresholds)))
    return Sieved(passing, (marked.testable + unmarked)[None], np.array([pairs]))


def _pair_count(left: Band, right: Band) -> int:
    count = len(left.columns)
    return (
        count * (count - 1) // 2
        if left.columns[0] == right.columns[0]
        else count * len(right.columns)
    )


def _bands_of(data: PairData, has_wide_bands: bool) -> list[Band]:
    """The bands of all sievable columns, or none if the kernel cannot count their pairs."""
    codes, pairing = data.unweighted_codes, data.pairing
    if codes is None or pairing.listed is not None:
        return []
    assert pairing.order is not None
    order = pairing.order[is_sievable(pairing)[pairing.order]]
    widest = widest_band(len(order)) if has_wide_bands else USUAL_BAND
    # A constant column is treated as having an empty second level.
    levels, bands = pairing.levels[order].clip(min=2), []
    for alike in group_by(opens(levels).cumsum()):
        count = int(levels[alike[0]])
        width = band_width(count, codes.shape[1], widest)
        for columns in np.split(order[alike], range(width, len(alike), width)):
            bands.append(Band.of(codes, columns, count, widest))
    return bands


def _runs_of(bands: list[Band]) -> list[tuple[Band, list[Band]]]:
    """Pair each band with itself and all later bands, in runs that each make a task."""
    levels, widths = np.array([band.bitmaps.shape[:2] for band in bands]).T
    each_pair = costs.sieve_seconds(np.outer(levels, levels), bands[0].rows)
    seconds = np.triu(np.outer(widths, widths) * each_pair)
    target = min(TASK_SECONDS, seconds.sum() / _FEWEST_TASKS)
    runs = [
        (band, [bands[first + place] for place in run])
        for first, band in enumerate(bands)
        for run in group_by(seconds[first, first:].cumsum() // target)
    ]
    # The runs are shuffled, so that the time of the first tasks predicts the time of the rest.
    return [runs[place] for place in np.argsort(scramble(np.arange(len(runs), dtype=np.uint64)))]
