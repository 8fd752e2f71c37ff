"""A whole `compare`, from a source to the comparison that it returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._display.result_columns import warn_of_weak_tests
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._jobs.screen import screen
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.effects import shares_of, standardised_differences
from ctgpu._statistics.pooling import MAX_CMH_DOF
from ctgpu._support.atomic import writing
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.text import plain_labels, some_names
from ctgpu._tables.pairing import Pairing
from ctgpu._version import __version__

from .._columns.coding import ANY_VALUE
from .._columns.sources import Source
from .._files.result_files import RESULT_SUFFIXES, write_result
from .._screening.request import ScreenRequest, record_of_data
from .figures import ColumnFigures, Figures, LevelFigures
from .group_frames import joined_groups
from .groups import read_groups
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
    source: Source | Mapping[Any, Source], request: ScreenRequest, reference: Any
) -> Figures:
    """Do what `compare` does, for one source or for one source of each group.

    1. Read every column, with the groups, which are the request's `target`, as the first.
    2. Add a yes/no column for the gaps of each column that has any.
    3. Test all of those against the groups, as one family.
    4. Set each level of each group against the reference group.
    """
    settings = replace(request.settings(), keep_all=True)
    data, has_by = request.data, isinstance(source, Source)
    if not isinstance(source, Source):
        # Each frame may number its subjects afresh.
        source, name = joined_groups(source, data.items)
        data = replace(data, target=name, items=None)
    execution = Execution(LocalWorkers(request.run.device), request.run.progress)
    grouped = read_groups(source, data, reference, execution)
    dataset, (by, *variables) = grouped.dataset, grouped.dataset.variables
    groups, reference, codes = grouped.groups, grouped.reference, dataset.codes()
    is_missing = codes.values < 0
    gappy = np.flatnonzero((is_missing & ~is_missing[0]).any(axis=1))
    of_gaps = [_gaps_of(dataset.variables[column], is_missing[column]) for column in gappy]
    values = np.vstack([codes.values, is_missing[gappy]])
    dataset = dataset.with_columns([*dataset.variables, *of_gaps], values)
    parts = list(_level_figures(dataset, reference, settings, execution))
    gaps = dict(zip(gappy.tolist(), map(_just_gaps, parts[len(variables) :]), strict=True))
    record = {"adjust": settings.adjust, "alpha": settings.alpha, "seed": settings.seed}
    record |= {"reference": groups[reference]} | record_of_data(request.data, grouped.selection)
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
    dataset: Dataset, reference: int, settings: Settings, execution: Execution
) -> Iterator[LevelFigures]:
    """Compare the groups on each column but the first, which holds the groups."""
    others = np.arange(1, len(dataset.variables))
    pairs = np.column_stack([np.zeros_like(others), others])
    tables = list(dataset.tables(pairs))
    dof = [_degrees_of_freedom(table.rows.sum(axis=0)) for table in tables]
    tested = test_columns(dataset, pairs, dof, settings, execution)
    differences = dataset.differences(pairs, reference, settings, execution)
    for place, (table, found) in enumerate(zip(tables, differences, strict=True)):
        variable, pvalue = dataset.variables[place + 1], float(tested.pvalue[place])
        # Two levels share one test, which must count once.
        distinct = found.pvalue[:, :1] if len(variable.totals) == 2 else found.pvalue
        if dof[place] == 1 and not tested.at_floor[place]:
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


def _degrees_of_freedom(counts: np.ndarray) -> int:
    return math.prod(max(int(counts.any(axis=axis).sum()) - 1, 0) for axis in (0, 1))


class ColumnTests(NamedTuple):
    """Arrays are [pair]."""

    tests: list[tuple[str, ...]]  # several tests share alpha
    pvalue: np.ndarray
    adjusted: np.ndarray
    at_floor: np.ndarray


def test_columns(
    dataset: Dataset, pairs: np.ndarray, dof: list[int], settings: Settings, execution: Execution
) -> ColumnTests:
    """`dof` has the degrees of freedom of each pair's table, with all its strata together."""
    chosen = [_tests_for(one, dataset, settings) for one in dof]
    pvalue, at_floor = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    for tests in dict.fromkeys(chosen):
        ids = np.flatnonzero([own == tests for own in chosen])
        # Each part of the family must reach p-values that are small enough for the whole.
        own = replace(settings, tests=tests, resolution=settings.resolution * len(ids) / len(pairs))
        own = replace(own, method="exact") if tests == ("fisher",) else own
        _, kept = screen(dataset, Pairing(dataset.levels, pairs[ids]), own, execution)
        warn_of_weak_tests(kept.results, own, "pair")
        found, places = kept.results.pvalues, ids[kept.numbers]
        pvalue[places] = (len(tests) * np.fmin.reduce(found.pvalue, axis=1)).clip(max=1)
        at_floor[places] = found.at_floor.any(axis=1)
    return ColumnTests(chosen, pvalue, adjust_pvalues(pvalue, settings.adjust), at_floor)


def _tests_for(dof: int, dataset: Dataset, settings: Settings) -> tuple[str, ...]:
    """The differences beside a p-value are pooled over any strata, so its test is pooled too."""
    if dataset.given and dof <= MAX_CMH_DOF:
        return (dataset.suited_tests.pooled,)
    return (dataset.suited_tests.fourfold,) if dof == 1 else settings.tests
