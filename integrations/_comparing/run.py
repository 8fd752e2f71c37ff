"""A whole `compare`, from a source to the comparison that it returns."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.effects import shares_of, standardised_differences
from ctgpu._support.atomic import writing
from ctgpu._support.messages import Argument, Message, subject, warn
from ctgpu._support.text import plain_labels, some_names
from ctgpu._version import __version__

from .._columns.coding import ANY_VALUE
from .._columns.scales import without_codes
from .._columns.sources import Source
from .._files.result_files import RESULT_SUFFIXES, write_result
from .._screening.by_order import OrderedColumns, fine_bins, uses_order
from .._screening.request import ScreenRequest, record_of_data
from .column_tests import test_columns
from .figures import ColumnFigures, Figures, LevelFigures
from .group_frames import joined_groups
from .groups import GroupedRows, read_groups
from .paper_table import PaperTable, as_html, as_text, paper_table, write_workbook

COMPARISON_SUFFIXES = (".html", ".htm", ".xlsx", *RESULT_SUFFIXES)


class Comparison:
    """Groups side by side. `frame` has the figures, with a row for each column, level and group."""

    def __init__(self, figures: Figures, warnings: list[str], inputs: dict[str, Any]) -> None:
        """`inputs` says how any files were read, for a result file's record."""
        self.frame = figures.frame(figures.is_pandas)
        self._figures, self._warnings, self._inputs = figures, warnings, inputs

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as .html or .xlsx, or the frame as .parquet, .csv or .jsonl."""
        if not isinstance(path, str | PathLike):
            raise TypeError(f'save takes a path, such as "table.html", got {path!r}')
        path = Path(path).expanduser()
        if (suffix := path.suffix.lower()) not in COMPARISON_SUFFIXES:
            raise ValueError(
                f"{path}: the name must end in one of {', '.join(COMPARISON_SUFFIXES)}"
            )
        frame = self._figures.frame(is_pandas=False)
        if suffix in RESULT_SUFFIXES:
            record = {"version": __version__, "settings": self._figures.record}
            write_result(frame, path, record | self._inputs)
            return
        with writing(path) as file:
            if suffix == ".xlsx":
                write_workbook(self._table_with_warnings(), frame, file)
            else:
                file.write(as_html(self._table_with_warnings(), is_page=True).encode())

    def _table_with_warnings(self) -> PaperTable:
        """Add the warnings as notes, because the readers of a saved file have not seen them."""
        table = paper_table(self._figures)
        return table._replace(notes=[*table.notes, *(f"Warning: {one}." for one in self._warnings)])

    def __repr__(self) -> str:
        return as_text(paper_table(self._figures))

    def _repr_html_(self) -> str:
        return as_html(paper_table(self._figures), is_page=False)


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
    """
    if not (tests is None or (isinstance(tests, str) and tests == "usual")):
        raise ValueError(Message(subject("tests"), f' must be "usual" or left out, got {tests!r}'))
    settings, is_usual = replace(request.settings(), keep_all=True), tests == "usual"
    data, has_by = request.data, isinstance(source, Source)
    if not isinstance(source, Source):
        # Each frame may number its subjects afresh.
        source, name = joined_groups(source, data.items)
        data = replace(data, target=name, items=None)
    execution = Execution(
        LocalWorkers(request.run.device, request.run.progress), request.run.progress
    )
    bins = fine_bins(["rank" if is_usual else "cumulative"], settings)
    grouped = read_groups(source, data, reference, bins, execution)
    dataset, (by, *variables) = grouped.dataset, grouped.dataset.variables
    groups, reference, codes = grouped.groups, grouped.reference, dataset.codes()
    is_missing = codes.values < 0
    gappy = np.flatnonzero((is_missing & ~is_missing[0]).any(axis=1))
    of_gaps = [_gaps_of(dataset.variables[column], is_missing[column]) for column in gappy]
    values = np.vstack([codes.values, is_missing[gappy]])
    dataset = dataset.with_columns([*dataset.variables, *of_gaps], values)
    columns = _ordered_columns(dataset, grouped, is_usual)
    parts = list(_level_figures(dataset, columns, is_usual, reference, settings, execution))
    gaps = dict(zip(gappy.tolist(), map(_just_gaps, parts[len(variables) :]), strict=True))
    record = {"adjust": settings.adjust, "alpha": settings.alpha, "seed": settings.seed}
    record |= {"reference": groups[reference], "tests": tests}
    record |= record_of_data(request.data, grouped.selection)
    if is_usual:
        columns.warn_of_levels_left_out(["the rank test"], "the default tests see")
    _warn_of_groups_apart(parts, groups, reference, dataset)
    _warn_of_empty_reference(
        dict(zip(dataset.names[1:], parts[: len(variables)], strict=False)), groups, reference
    )
    first = parts[0].counts.sum(axis=1) + (gaps[1].counts[:, 0] if 1 in gaps else 0)
    return Figures(
        by=by.title if has_by else None,
        groups=groups,
        sizes=first.tolist(),
        reference=reference,
        columns=[
            ColumnFigures(
                one.name, one.title, levels, gaps.get(place), grouped.quartiles.get(one.name)
            )
            for place, (one, levels) in enumerate(zip(variables, parts, strict=False), 1)
        ],
        given=[variable.title for variable in dataset.given],
        off_scale=columns.off_scale(),
        is_survey=settings.by_design,
        is_pandas=source.is_pandas,
        record=record,
    )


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
    arrays = ("counts", "shares", "differences", "level_pvalues")
    last: dict[str, Any] = {name: getattr(levels, name)[..., 1:] for name in arrays}
    return replace(levels, labels=[None], **last)


def _level_figures(
    dataset: Dataset,
    columns: OrderedColumns,
    is_usual: bool,
    reference: int,
    settings: Settings,
    execution: Execution,
) -> Iterator[LevelFigures]:
    """Compare the groups on each column but the first, which holds the groups."""
    others = np.arange(1, len(dataset.variables))
    pairs = np.column_stack([np.zeros_like(others), others])
    tables = list(dataset.tables(pairs))
    shapes = [_shape(table.rows.sum(axis=0)) for table in tables]
    tested = test_columns(dataset, columns, pairs, shapes, is_usual, settings, execution)
    differences = dataset.differences(pairs, reference, settings, execution)
    for place, (table, found) in enumerate(zip(tables, differences, strict=True)):
        variable, pvalue = dataset.variables[place + 1], float(tested.pvalue[place])
        # Two levels share one test, which must count once.
        distinct = found.pvalue[:, :1] if len(variable.totals) == 2 else found.pvalue
        is_fourfold = shapes[place] == (2, 2) and not uses_order(tested.tests[place][0])
        if is_fourfold and not tested.at_floor[place]:
            # The level's test is then the column's, and other draws would give it another p-value.
            distinct = np.where(np.isnan(distinct), np.nan, pvalue)
        # If a column's values were all merged into `ANY_VALUE`, their differences are unknown.
        unknown = np.nan if variable.labels[:1] == [str(ANY_VALUE)] else 0
        yield LevelFigures(
            labels=[*plain_labels(variable.labels[: len(variable.totals)])],
            counts=table.rows.sum(axis=0).astype(np.int64),
            shares=np.array([shares_of(table.counts), *found.share_bounds]),
            differences=found.difference + unknown,
            level_pvalues=np.broadcast_to(adjust_pvalues(distinct, "holm"), found.pvalue.shape),
            smd=standardised_differences(table.counts, reference) + unknown,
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
