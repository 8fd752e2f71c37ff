"""Test a family of a dataset's pairs, then adjust their p-values and put them in order."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._counting.counter import CodedPairs, PairData
from ctgpu._datasets.dataset import Dataset
from ctgpu._display.frames import Labelled
from ctgpu._display.result_columns import result_columns, warn_of_weak_tests
from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import Group, Screen, column_weights, test_group
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.discrete_laws import fourfold_margins, has_exact_law, law_of
from ctgpu._jobs.sieve import can_sieve, screen_with_sieve
from ctgpu._methods.forecast import Size, check_memory, choose_device, size_of
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_among
from ctgpu._statistics.discrete import FourfoldMargins, Spending, adjust_discretely
from ctgpu._statistics.results import KeptPairs, Results
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._support.records import taken
from ctgpu._tables.pairing import Pairing

_MAX_HELD_CELLS = 2**31
_COLUMNS_IN_A_BLOCK = 128


class Outcome(NamedTuple):
    dataset: Dataset  # with any rows or tables that the screen loaded
    kept: KeptPairs
    margins: FourfoldMargins | None = None  # of all 2×2 tables, if the adjustment uses their laws


def screen(
    dataset: Dataset,
    pairing: Pairing,
    settings: Settings,
    execution: Execution,
    checkpoint: Checkpoint | None = None,
    *,
    warns: bool = True,
) -> Outcome:
    """Test the pairs.

    A checkpoint supplies the work already done, and records each step. `warns` is as in
    `Dataset.test`.
    """
    if settings.by_design:
        return _screen_at_once(dataset, pairing, settings, execution, warns)
    data: PairData
    if dataset.counted and dataset.counted.pairing is pairing:
        data = dataset.counted
        choose_device(size_of(data.counted), settings, execution)
    else:
        dataset, data = _load(dataset, pairing, settings, execution, checkpoint)
    if checkpoint:
        settings = replace(
            settings, keep_all=checkpoint.keeps_all, uses_bounds=checkpoint.uses_bounds
        )
    job, pairing = Screen(data, dataset.names, settings, execution, checkpoint), data.pairing
    margins, is_discrete = None, settings.adjust == "dbh"
    if is_discrete and any(has_exact_law(test, settings) for test in settings.tests):
        margins = fourfold_margins(dataset, data, execution)
    if can_sieve(pairing, settings) and (checkpoint is None or checkpoint.has_sieve):
        if is_discrete:
            laws = (law_of(place, settings, margins) for place in range(len(settings.tests)))
            spending = tuple(Spending.of(*law) for law in laws)
            job = replace(job, settings=replace(settings, spending=spending))
        return Outcome(dataset, screen_with_sieve(job), margins)
    everything = Group(0, pairing.blocks(), len(pairing), draws_in_blocks=pairing.is_cut)
    return Outcome(dataset, test_group(everything, job)[0], margins)


def _screen_at_once(
    dataset: Dataset, pairing: Pairing, settings: Settings, execution: Execution, warns: bool
) -> Outcome:
    """Tests by a survey's design make no draws, so they need no blocks, device or checkpoint."""
    size = Size(len(pairing), pairing.total(dataset.levels), rows=0, n=0)
    check_memory(size, replace(settings, keep_all=True), holds_tables=False)
    if dataset.has_smaller_rows(pairing):
        dataset = dataset.holding_rows()
    results = dataset.test(pairing.columns(), settings, execution, warns=warns)
    return Outcome(dataset, KeptPairs.of_all(results))


def _load(
    dataset: Dataset,
    pairing: Pairing,
    settings: Settings,
    execution: Execution,
    checkpoint: Checkpoint | None,
) -> tuple[Dataset, PairData]:
    """Cut the pairs into blocks, and hold their tables or the rows, whichever are smaller."""
    pairing = replace(_in_blocks(dataset, pairing, settings), ordered=dataset.ordered)
    holds_rows = pairing.is_cut and dataset.has_smaller_rows(pairing)
    holds_rows &= not (checkpoint and checkpoint.has_tables)
    # If the sieve runs, it checks memory and chooses the device itself, once it knows how many
    # pairs are left.
    if settings.keep_all or not can_sieve(pairing, settings):
        size = _size(dataset, pairing)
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


def would_sieve(dataset: Dataset, pairing: Pairing, settings: Settings) -> bool:
    return not settings.by_design and can_sieve(_in_blocks(dataset, pairing, settings), settings)


def _in_blocks(dataset: Dataset, pairing: Pairing, settings: Settings) -> Pairing:
    weights = column_weights(dataset.levels, settings) * _growth(dataset)
    return pairing.in_blocks(weights, _ranks(dataset))


def _growth(dataset: Dataset) -> np.ndarray:
    """By how much strata enlarge each column's side of a table."""
    # A stratum has no more levels than rows.
    rows_per_level = dataset.row_count / dataset.levels.clip(min=1)
    return np.asarray(np.sqrt(rows_per_level.clip(1, dataset.most_tested_strata)))


def _size(dataset: Dataset, pairing: Pairing) -> Size:
    cells = pairing.total(dataset.levels * _growth(dataset))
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


def check_size(tables: int, cells: float, settings: Settings) -> None:
    """Refuse a screen that could not hold all its tables."""
    check_memory(Size(tables, cells, rows=0, n=0), settings, holds_tables=True)


def _check_cells(cells: float) -> None:
    if cells > _MAX_HELD_CELLS:
        sizes = (
            f"with so many rows all tables are held at once, and they would have {cells:,.0f} "
            f"cells where the limit is {_MAX_HELD_CELLS:,}; lower "
        )
        narrow = Message("narrow the screen with ", Argument("target"), " or ", Argument("columns"))
        raise ValueError(Message(sizes, Argument("max_levels"), ", or ", narrow))


@dataclass(frozen=True)
class FamilyCounts:
    """Counts of all pairs, kept or not. Lists have an entry for each test."""

    pairs: int
    tested: list[int]
    significant: list[int]
    besides: list[int]  # significant, though not by the first test


@dataclass(frozen=True)
class RankedPairs:
    """A screen's result. Arrays are [pair] or [pair, test], in the order of the frame."""

    ends: np.ndarray  # [pair, 2]: the columns
    results: Results
    adjusted: np.ndarray
    totals: FamilyCounts
    settings: Settings

    @property
    def is_significant(self) -> np.ndarray:
        """For each pair, whether some test finds it."""
        return in_any_column(self.adjusted <= self.settings.level)

    def columns(self, names: list[Any]) -> dict[str, np.ndarray | Labelled]:
        tests, (x, y) = self.settings.tests, self.ends.T
        return {
            "x": Labelled(x.repeat(len(tests)), names),
            "y": Labelled(y.repeat(len(tests)), names),
            "test": Labelled(np.tile(np.arange(len(tests), dtype=np.int16), len(x)), tests),
            **result_columns(self.results, self.settings, self.adjusted),
        }


def adjust(
    kept: KeptPairs,
    pairing: Pairing,
    settings: Settings,
    has_one_test: np.ndarray,
    margins: FourfoldMargins | None,
) -> RankedPairs:
    """Adjust the kept p-values, in a family that also holds the pairs that were left out."""
    if settings.tests_share_alpha:
        kept = replace(kept, results=_with_last_test_alone(kept.results, has_one_test))
    pvalues, tested = kept.results.pvalues, []
    adjusted = np.empty_like(pvalues.pvalue)
    for test, others in enumerate(kept.left_out):
        of_test = pvalues.pvalue[:, test]
        family = of_test, others.values, others.repeats
        if settings.adjust == "dbh":
            adjusted[:, test] = adjust_discretely(*family, *law_of(test, settings, margins))
        else:
            adjusted[:, test] = adjust_among(*family, settings.adjust)
        tested.append(int(others.repeats.sum()) + int(np.count_nonzero(~np.isnan(of_test))))
    significant = adjusted <= settings.level
    if (pvalues.at_floor & ~significant).any():
        unsure = "some pairs are at_floor yet not significant, so more draws could change their "
        fix = Message("use ", Argument("n_resamples", "auto"), " with its default resolution")
        warn(Message(unsure, "verdict; ", fix))
    warn_of_weak_tests(kept.results, settings, "pair")
    besides = count_by_column(significant & ~significant[:, :1])
    totals = FamilyCounts(len(pairing), tested, count_by_column(significant), besides)
    order = _ranking(kept, significant, settings.keep_all)
    ends = pairing.columns(kept.numbers[order]).astype(np.int32)
    return RankedPairs(ends, *taken((kept.results, adjusted), order), totals, settings)


def is_fourfold(results: Results) -> np.ndarray:
    """Whether each table is 2×2, so that its tests would all ask the same question."""
    return results.description.dof[:, -1] == 1


def _with_last_test_alone(results: Results, has_one_test: np.ndarray) -> Results:
    """Give the last test of some tables all of alpha.

    Its p-value is divided among the families of all tests. That undoes the sharing of alpha, and
    lets the table raise the threshold of each family.
    """
    pvalues, is_single = results.pvalues, has_one_test[:, None]
    divided = pvalues.pvalue[:, -1:] / pvalues.pvalue.shape[1]
    pvalue = np.where(is_single, divided, pvalues.pvalue)
    at_floor = np.where(is_single, pvalues.at_floor[:, -1:], pvalues.at_floor)
    return replace(results, pvalues=replace(pvalues, pvalue=pvalue, at_floor=at_floor))


def _ranking(kept: KeptPairs, significant: np.ndarray, keep_all: bool) -> np.ndarray:
    """Order the pairs by the first test: significant pairs by corrected V, the rest by p-value."""
    ids = np.flatnonzero(in_any_column(significant) | keep_all)
    leads, pvalue = significant[:, 0][ids], kept.results.pvalues.pvalue[:, 0][ids]
    weakness = -kept.results.description.cramers_v_corrected[ids]
    first = np.where(leads, weakness, np.where(np.isnan(pvalue), 2, pvalue))
    second = np.nan_to_num(np.where(leads, pvalue, weakness), nan=1)
    # Sorting by several keys is slow. So sort by one combined key first, and use all the keys only
    # for the pairs that tie on the combined key, which is rounded.
    rounded = 4 * np.unique(first, return_inverse=True)[1] + second
    order = np.argsort(rounded)
    repeated = np.diff(rounded[order]) == 0
    is_tied = np.append(repeated, False)[: len(ids)] | np.append(False, repeated)[: len(ids)]
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort((kept.numbers[ids[tied]], second[tied], first[tied]))]
    return ids[order]
