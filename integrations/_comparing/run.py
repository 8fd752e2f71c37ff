"""A whole `compare`, from a source to its figures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset, PairTable, Variable
from ctgpu._engine.workers import Execution
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.groups import GroupEstimates, standardised_differences
from ctgpu._support.messages import Argument, Message, subject, warn
from ctgpu._support.text import plain_labels, some_names

from .._columns.coding import ANY_VALUE
from .._columns.scales import without_codes
from .._columns.sources import Source
from .._screening.by_order import OrderedColumns, fine_bins, uses_order
from .._screening.request import ScreenRequest, record_of_data
from .column_kinds import numbers_of
from .column_tests import ColumnTests, test_columns
from .figures import ColumnFigures, Figures, LevelFigures
from .group_frames import joined_groups
from .groups import GroupedRows, read_groups


def run_compare(
    source: Source | Mapping[Any, Source],
    request: ScreenRequest,
    reference: Any,
    tests: str | None,
) -> Figures:
    """Do what `compare` does, for one source or for one source of each group.

    1. Read every column, with the groups, which are the request's `target`, as the first.
    2. Add a yes/no column for the gaps of each column that has any.
    3. Test all of those against the groups, as one family.
    4. Set each level of each group against the reference group.
    5. Summarise the columns of numbers.
    """
    if not (tests is None or (isinstance(tests, str) and tests == "usual")):
        raise ValueError(Message(subject("tests"), f' must be "usual" or left out, got {tests!r}'))
    settings, is_usual = replace(request.settings(), keep_all=True), tests == "usual"
    data, has_by = request.data, isinstance(source, Source)
    if not isinstance(source, Source):
        # Each frame may number its subjects afresh.
        source, name = joined_groups(source, data.items)
        request = replace(request, data=replace(data, target=name, items=None))
    has_groups = request.data.target is not None
    if not has_groups and data.given is not None:
        needs = " adjusts a comparison of groups; name them in "
        raise ValueError(Message(subject("given"), needs, Argument("by"), ", or leave it out"))
    execution = request.run.execution()
    bins = fine_bins(["rank" if is_usual else "cumulative"] * has_groups, settings)
    grouped = read_groups(source, request, reference, bins, execution)
    by, *variables = grouped.dataset.variables
    dataset, gappy = _with_gap_columns(grouped.dataset)
    groups, reference = by.labels, grouped.reference
    ordered = _ordered_columns(dataset, grouped, is_usual)
    tables = list(dataset.tables(_pairs(dataset)))
    parts = list(_level_figures(dataset, tables, ordered, is_usual, reference, settings, execution))
    gaps = dict(zip(gappy, map(_just_gaps, parts[len(variables) :]), strict=True))
    columns = []
    for place, (variable, levels, table) in enumerate(
        zip(variables, parts, tables, strict=False), 1
    ):
        numbers = numbers_of(grouped, place, table)
        if numbers and numbers.is_measurement:
            levels = replace(levels, smd=numbers.summary.smd)
        columns.append(
            ColumnFigures(variable.name, variable.title, levels, gaps.get(place), numbers)
        )
    record = {"adjust": settings.adjust, "alpha": settings.alpha, "seed": settings.seed}
    record |= {"reference": groups[reference], "tests": tests}
    record |= record_of_data(data, grouped.plan.selection)
    if is_usual and has_groups:
        ordered.warn_of_levels_left_out(["the rank test"], "the default tests see")
    _warn_of_groups_apart(parts, groups, reference, dataset)
    _warn_of_empty_reference({one.name: one.levels for one in columns}, groups, reference)
    return Figures(
        by=by.title if has_by else None,
        groups=groups,
        headings=grouped.headings if has_by else groups,
        sizes=by.totals,
        reference=reference,
        columns=columns,
        given=[variable.title for variable in dataset.given],
        off_scale=ordered.off_scale(),
        subjects=None if data.items is None else grouped.source.title(data.items[0]),
        is_survey=settings.by_design,
        is_pandas=source.is_pandas,
        record=record,
    )


def _with_gap_columns(dataset: Dataset) -> tuple[Dataset, list[int]]:
    """Add a yes/no column for the gaps of each column that has any. Also return those columns."""
    values = dataset.codes().values
    gappy = np.flatnonzero(values.min(axis=1) < 0).tolist()
    if not gappy:
        return dataset, []
    is_missing = values[gappy] < 0
    of_gaps = map(_gaps_of, (dataset.variables[column] for column in gappy), is_missing)
    variables = [*dataset.variables, *of_gaps]
    return dataset.with_columns(variables, np.vstack([values, is_missing])), gappy


def _pairs(dataset: Dataset) -> np.ndarray:
    """The groups, which are the first column, with each other column."""
    others = np.arange(1, len(dataset.variables))
    return np.column_stack([np.zeros_like(others), others])


def _warn_of_groups_apart(
    parts: list[LevelFigures], groups: list[str], reference: int, dataset: Dataset
) -> None:
    is_apart = np.isnan(np.fmax.reduce([part.smd for part in parts]))
    is_apart[reference] = False
    if dataset.given and is_apart.any():
        apart = some_names([groups[group] for group in np.flatnonzero(is_apart)])
        given = some_names([variable.title for variable in dataset.given])
        warn(
            f"{apart} cannot be compared with {groups[reference]!r}, as they share no level of "
            f"{given}; control for less"
        )


def _warn_of_empty_reference(
    columns: dict[Any, LevelFigures], groups: list[str], reference: int
) -> None:
    has_values = {name: levels.counts.sum(axis=1) > 0 for name, levels in columns.items()}
    lacking = {
        name: has for name, has in has_values.items() if not has[reference] and has.sum() > 1
    }
    if lacking:
        better = groups[int(np.sum(list(lacking.values()), axis=0).argmax())]
        problem = (
            f"the reference group {groups[reference]!r} has no value in {some_names([*lacking])}"
        )
        warn(
            Message(
                problem, ", so no difference is shown there; use ", Argument("reference", better)
            )
        )


def _gaps_of(variable: Variable, is_missing: np.ndarray) -> Variable:
    title, gaps = f"gaps in {variable.title}", int(np.count_nonzero(is_missing))
    return Variable(title, title, ["no", "yes"], [len(is_missing) - gaps, gaps])


def _just_gaps(levels: LevelFigures) -> LevelFigures:
    return replace(
        levels,
        labels=[None],
        counts=levels.counts[:, 1:],
        estimates=GroupEstimates(*(figures[..., 1:] for figures in levels.estimates)),
        level_pvalues=levels.level_pvalues[:, 1:],
    )


def _level_figures(
    dataset: Dataset,
    tables: list[PairTable],
    ordered: OrderedColumns,
    is_usual: bool,
    reference: int,
    settings: Settings,
    execution: Execution,
) -> Iterator[LevelFigures]:
    """Compare the groups on each column but the first, which holds the groups."""
    pairs, counts = _pairs(dataset), [table.rows.sum(axis=0).astype(np.int64) for table in tables]
    shapes = list(map(_shape, counts))
    if dataset.levels[0] > 1:
        tested = test_columns(dataset, ordered, pairs, shapes, is_usual, settings, execution)
        of_levels = dataset.level_pvalues(pairs, reference, settings, execution)
    else:
        tested, of_levels = ColumnTests.none(len(pairs)), repeat(np.full((1, 1), np.nan))
    found = zip(tables, dataset.group_estimates(pairs, reference), of_levels, strict=False)
    for place, (table, estimates, level_pvalues) in enumerate(found):
        variable, pvalue = dataset.variables[place + 1], float(tested.pvalue[place])
        # Two levels share one test, which must count once.
        distinct = level_pvalues[:, :1] if len(variable.totals) == 2 else level_pvalues
        is_fourfold = shapes[place] == (2, 2) and not uses_order(tested.tests[place][0])
        if is_fourfold and not tested.at_floor[place]:
            # The level's test is then the column's, and other draws would give it another p-value.
            distinct = np.where(np.isnan(distinct), np.nan, pvalue)
        smd = standardised_differences(table.counts, reference)
        if variable.labels[:1] == [str(ANY_VALUE)]:
            # The column's values were all merged, so their differences are unknown.
            for figures in (smd, estimates.difference, estimates.risk_ratio, estimates.odds_ratio):
                figures[:] = np.nan
        yield LevelFigures(
            labels=[*plain_labels(variable.labels[: len(variable.totals)])],
            counts=counts[place],
            estimates=estimates,
            level_pvalues=np.broadcast_to(adjust_pvalues(distinct, "holm"), counts[place].shape),
            smd=smd,
            tests=tested.tests[place],
            pvalue=pvalue,
            pvalue_adjusted=float(tested.adjusted[place]),
            at_floor=bool(tested.at_floor[place]),
        )


def _shape(counts: np.ndarray) -> tuple[int, int]:
    """The numbers of groups and of levels that occur, but at least 1."""
    groups, levels = (max(int(counts.any(axis=axis).sum()), 1) for axis in (1, 0))
    return groups, levels


def _ordered_columns(dataset: Dataset, grouped: GroupedRows, is_usual: bool) -> OrderedColumns:
    if fine := grouped.fine:
        values = np.vstack([dataset.codes().values, fine.codes().values])
        dataset = dataset.with_columns([*dataset.variables, *fine.variables], values)
    if not is_usual:
        return OrderedColumns(dataset, without_codes(grouped.scales))
    # The usual tests do not ask whether the groups have an order.
    scales = {column: one for column, one in grouped.scales.items() if column}
    return OrderedColumns(dataset, scales)
