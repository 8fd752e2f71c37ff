"""What `screen`, `df.ctgpu.test` and `inspect_columns` do with a source."""

import hashlib
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._api.result import IndependenceResult
from ctgpu._datasets.by_group import Groups
from ctgpu._datasets.dataset import Dataset
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._display.frames import Labelled, as_frame
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.screen import RankedPairs, adjust, check_size, is_fourfold
from ctgpu._settings import Settings
from ctgpu._support.messages import advise
from ctgpu._support.text import some_names
from ctgpu._tables.pairing import Pairing

from .._advice import advice_on_shared_labels
from .._columns.coding import dataset_of
from .._columns.labels import with_labels
from .._columns.plan import Plan, select
from .._columns.scales import Scale, scales_of, without_codes
from .._columns.selection import Conventions, DataRequest, Selection
from .._columns.sources import Source
from .by_order import OrderedColumns, checkpoint_in, fine_bins, tests_by_order
from .checks import checked_plan
from .choice import (
    MOST_PAIRS_BY_ORDER,
    Choice,
    Job,
    for_shown_tables,
    for_thin_strata,
    with_room_for_order,
)
from .earlier_versions import as_read_by
from .effects import effect_columns
from .request import RunRequest, ScreenRequest

# The fields of a selection that decide a screen's tables.
_DIGESTED = (
    "names",
    "named",
    "targets",
    "pairs",
    "given",
    "missing",
    "weights",
    "max_levels",
    "bins",
    "bins_if_measured",
    "order",
)


@dataclass(frozen=True)
class Screened:
    source: Source  # with the columns of `items` and `split`, and the caller's labels
    selection: Selection
    plan: Plan | None  # None if the tables came from a checkpoint, and the input was not read
    dataset: Dataset
    pairing: Pairing
    ranked: RankedPairs
    execution: Execution
    scales: dict[int, Scale]  # of all columns, if the tests used their order
    choice: Choice | None
    groups: Groups | None  # the dataset then has each column once for each group
    effects: dict[str, np.ndarray]  # [pair]

    def frame(self, is_pandas: bool) -> Any:
        names = self.dataset.names
        columns = self.ranked.columns(names if is_pandas else list(map(str, names)))
        tests = len(self.ranked.settings.tests)
        columns |= {name: values.repeat(tests) for name, values in self.effects.items()}
        if self.groups:
            columns["group"] = Labelled(
                self.groups_of(self.ranked.ends).repeat(tests), self.groups.labels
            )
        return as_frame(columns, is_pandas)

    def groups_of(self, pairs: np.ndarray) -> np.ndarray:
        return pairs[:, 0] // (len(self.dataset.variables) // len(self.groups or [None]))


def run_screen(source: Source, request: ScreenRequest) -> Screened:
    """Do what `screen` does.

    1. Read the source once, to plan its columns and pairs.
    2. Have their dataset test the pairs.
    3. Adjust the p-values, and put the pairs in order.
    """
    settings, run = request.settings(), request.run
    execution = run.execution()
    is_explaining, asked_by_order = request.purpose == "explain", tests_by_order(settings)
    # Dask computes a frame's partitions with its current client.
    current = run.client.as_current() if run.client and source.is_distributed else nullcontext()
    with current, checkpoint_in(run.folder, run.progress) as saved:
        conventions, stored = Conventions(), None
        if saved is not None:
            source, conventions = as_read_by(saved.format, source)
            settings = _as_begun(settings, request, saved)
        reshaped, selection = select(source, request.data, request.purpose, conventions)
        reshaped = with_labels(reshaped, request.labels)
        is_directed = request.effects or settings.alternative != "two-sided"
        selection = replace(selection, is_directed=is_directed)
        if saved is not None:
            saved.source = _digest(source, request.data, selection)
            # Some jobs need the rows or their labels, even if the tables are stored.
            needs_rows = is_explaining or asked_by_order or request.effects
            stored = None if needs_rows else saved.stored_dataset()
        plan, scales, groups = None, {}, None
        if stored is None:
            may_choose_order = is_explaining and _most_pairs(selection) <= MOST_PAIRS_BY_ORDER
            bins = fine_bins(["cumulative"] if may_choose_order else asked_by_order, settings)
            plan, reader = checked_plan(reshaped, selection, settings.tests, execution, bins)
            dataset, pairing = dataset_of(plan, plan.tested, reader), plan.pairing
        else:
            dataset, pairing = stored
        if is_explaining and (saved is None or saved.tests is None):
            settings = _as_begun(for_thin_strata(settings, dataset), request, saved)
        whole = dataset
        if selection.by:
            groups, dataset, pairing = _by_group(whole, pairing, len(selection.by), settings)
        job = Job(dataset, pairing, settings, execution, saved, run.folder)
        if plan and bins and (asked_by_order or job.can_explain_by_order):
            scales = scales_of(plan, whole, np.arange(len(whole.variables)))
            in_use = scales if asked_by_order else without_codes(scales)
            columns = OrderedColumns.of(plan, reader, in_use, groups)
            tested = job.as_asked(columns) if asked_by_order else job.for_explain(columns)
        else:
            tested = job.as_shown()
    dataset = tested.dataset
    ranked = adjust(tested.kept, pairing, tested.settings, tested.has_one_test, tested.margins)
    effects = {}
    if plan and request.effects:
        scales = scales or scales_of(
            plan, whole if groups else dataset, np.arange(len(whole.variables))
        )
        effects = effect_columns(
            dataset, ranked.ends, is_fourfold(ranked.results), list(scales.values())
        )
    if stored is None:
        significant = ranked.ends[ranked.is_significant]
        advise(advice_on_shared_labels(dataset, significant, is_file=bool(source.paths)))
    return Screened(
        reshaped,
        selection,
        plan,
        dataset,
        pairing,
        ranked,
        execution,
        scales,
        tested.choice,
        groups,
        effects,
    )


def _by_group(
    whole: Dataset, pairing: Pairing, columns: int, settings: Settings
) -> tuple[Groups, Dataset, Pairing]:
    """Repeat the pairs for each group that the first few given `columns` form."""
    if settings.by_design:
        # Each group takes a pass over the rows.
        whole = whole.holding_rows()
    groups = Groups.of(whole, columns)
    if not len(groups):
        lacking = some_names([variable.name for variable in whole.given])
        raise ValueError(f"there are no groups, as no row has a value in each of {lacking}")
    check_size(len(pairing) * len(groups), pairing.total(whole.levels) * len(groups), settings)
    dataset = groups.dataset(whole)
    return (
        groups,
        dataset,
        Pairing(dataset.levels, groups.pairs(pairing.columns(), len(whole.names))),
    )


def _most_pairs(selection: Selection) -> int:
    columns = len(selection.names)
    return len(selection.pairs or ()) or len(selection.targets) * columns or math.comb(columns, 2)


def _as_begun(settings: Settings, request: ScreenRequest, saved: Checkpoint | None) -> Settings:
    """Take over what the checkpoint's run chose for itself, and refuse other differences."""
    if saved is None:
        return settings
    if request.testing.seed is None and saved.seed is not None:
        settings = replace(settings, seed=saved.seed)
    pooling_tests = IndependentRows.suited_tests.for_thin_strata
    if request.purpose == "explain" and saved.tests == pooling_tests:
        settings = replace(settings, tests=pooling_tests)
    saved.check_settings(settings)
    return settings


def _digest(source: Source, request: DataRequest, selection: Selection) -> str | None:
    """Hash all that decides the tables of a set of files. Some jobs have no digest."""
    if not source.paths or request.items is not None or selection.by:
        return None
    described = [dict(request.split or {}), *(getattr(selection, name) for name in _DIGESTED)]
    described += ["directed"] * selection.is_directed
    for part, path in zip(source.parts, source.paths, strict=True):
        with path.open("rb") as file:
            # A part's repr has every setting that it is read with, but not its path.
            described += [part, hashlib.file_digest(file, "sha256").hexdigest()]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def test_pair(source: Source, request: ScreenRequest) -> IndependenceResult:
    """Do what `df.ctgpu.test` does. The request lists the one pair."""
    settings, execution = request.settings(), request.run.execution()
    source, selection = select(source, request.data, "test", Conventions())
    by_order = tests_by_order(settings)
    bins = fine_bins(by_order, settings)
    plan, reader = checked_plan(source, selection, settings.tests, execution, bins)
    dataset, pairs = dataset_of(plan, plan.tested, reader), plan.pairing.columns()
    if not by_order:
        table, results = dataset.test_one(pairs[0], settings, execution)
        return IndependenceResult(results, (), settings, table, {})
    table, results = dataset.test_one(pairs[0], for_shown_tables(settings), execution)
    results, tables = with_room_for_order(results, settings), {}
    columns = OrderedColumns.of(plan, reader, scales_of(plan, dataset, pairs[0]))
    columns.warn_of_levels_left_out(by_order, "chi2 tests")
    for test in by_order:
        ((_, ids, on_scales),) = columns.datasets(test, pairs, settings)
        if not settings.by_design:
            on_scales = on_scales.holding_tables(plan.pairing)
            tables[test] = on_scales.count(pairs).without_empty_levels()
        found = on_scales.test(pairs, replace(settings, tests=(test,)), execution)
        results.put_test(ids, settings.tests.index(test), found)
    return IndependenceResult(results, (), settings, table, tables)


def describe_columns(
    source: Source, request: DataRequest, spell: Callable[[str], str] = str
) -> Any:
    """Return the frame of `inspect_columns`. `spell` words the reasons for their reader."""
    source, selection = select(source, request, "inspect", Conventions())
    plan, _ = checked_plan(source, selection, (), RunRequest().execution())

    def row(name: Any) -> tuple[Any, ...]:
        label = name if source.is_pandas else str(name)
        if name not in plan.columns:
            return label, -1, 0, False, "the weights"
        usage, profile = plan.columns[name].usage, plan.columns[name].profile
        levels = profile.level_count(selection.missing) if profile.complete else -1
        return label, levels, profile.n_missing, usage.used, spell(usage.message)

    rows = [row(name) for name in source.names]
    types = {"column": object, "levels": int, "n_missing": int, "used": bool, "reason": object}
    columns: dict[str, Any] = {
        key: np.fromiter((row[place] for row in rows), dtype, len(rows))
        for place, (key, dtype) in enumerate(types.items())
    }
    # −1 marks levels that were not counted.
    return as_frame(columns | {"levels": np.ma.masked_less(columns["levels"], 0)}, source.is_pandas)
