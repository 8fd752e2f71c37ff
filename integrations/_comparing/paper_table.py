"""Lay out a comparison as a paper's table, whose cells are text."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctgpu._support.text import printable
from ctgpu._tables.yes_no import is_plain_no, is_plain_yes, yes_level

from . import cells
from .figures import ColumnFigures, Figures, LevelFigures
from .grouping import OVERALL
from .layout import Layout
from .notes import notes, verdict

_OF_COLUMNS = {"p": ("p", ""), "adjusted": ("Adjusted", "p"), "smd": ("SMD", "")}
_OF_LEVELS = {
    "difference": ("Difference", "(95% CI)"),
    "risk_ratio": ("Risk ratio", "(95% CI)"),
    "odds_ratio": ("Odds ratio", "(95% CI)"),
    "level_p": ("p of level", ""),
}


class Line(NamedTuple):
    cells: list[str]
    is_heading: bool = False  # whether it starts a column, whose levels may follow


class PaperTable(NamedTuple):
    caption: str
    headings: list[tuple[str, str]]  # each with a second line, which may be empty
    lines: list[Line]
    notes: list[str]


def paper_table(figures: Figures, layout: Layout, title: str | None) -> PaperTable:
    if len(figures.groups) == 1:
        show = ("interval",) * ("interval" in layout.show)
        layout = replace(layout, overall=False, percent="column", show=show)
    table = _Table(figures, layout)
    telling = [column for column in figures.columns if column.gaps or not column.has_only_gaps]
    lines = [line for column in telling or figures.columns for line in table.lines(column)]
    return PaperTable(
        printable(verdict(figures) if title is None else title),
        [(printable(first), printable(second)) for first, second in table.headings()],
        lines,
        list(map(printable, notes(figures, layout, table.marks))),
    )


class _Table:
    def __init__(self, figures: Figures, layout: Layout) -> None:
        self._figures, self._layout, count = figures, layout, len(figures.groups)
        # All groups together come last in the figures, and first in the table.
        self._groups = [*[count] * layout.overall, *range(count)]
        others = [group for group in range(count) if group != figures.reference]
        self._shown = [
            (name, group)
            for name in layout.show
            for group in (others if name in _OF_LEVELS else [0] if name in _OF_COLUMNS else [])
        ]
        self.marks: set[str] = set()

    def headings(self) -> Iterator[tuple[str, str]]:
        figures = self._figures
        names, sizes = [*figures.headings, OVERALL], [*figures.sizes, sum(figures.sizes)]
        yield "", ""
        yield from ((names[group], f"n = {sizes[group]:,}") for group in self._groups)
        for name, group in self._shown:
            first, second = (_OF_COLUMNS | _OF_LEVELS)[name]
            needs_group = name in _OF_LEVELS and len(figures.groups) > 2
            yield (f"{first}, {names[group]}" if needs_group else first), second

    def lines(self, column: ColumnFigures) -> Iterator[Line]:
        levels, layout = column.levels, self._layout
        labels = [str(label).strip() or "(blank)" for label in levels.labels]
        listed: list[int] = list(range(len(labels)))
        only = 0 if len(labels) == 1 else yes_level(labels)
        if column.measurement:
            yield from self._measurement(column)
            listed = listed if layout.all_levels else column.measurement.listed
        elif column.has_only_gaps:
            yield self._line(column.title, levels, is_heading=True)
            listed = []
        elif only is not None and not layout.all_levels:
            if is_plain_no(labels[only]):
                levels, labels = levels.of_absent_yes(), ["yes"]
            title = column.title + f": {labels[only]}" * (not is_plain_yes(labels[only]))
            yield self._line(title, levels, level=only, is_heading=True)
            listed = []
        else:
            yield self._line(column.title, levels, is_heading=True)
        for level in listed:
            mark = self._mark(" †", self._is_in_one_group(levels, level))
            yield self._line(labels[level] + mark, levels, level=level)
        if column.gaps:
            yield self._line("(missing)", column.gaps, level=0, is_gaps=True)

    def _measurement(self, column: ColumnFigures) -> Iterator[Line]:
        assert column.numbers
        summary, levels = column.numbers.summary, column.levels
        form = self._layout.summary if summary.scale == "number" else "median"
        if form == "both":
            yield self._line(column.title, levels, is_heading=True)
            yield self._line("Mean (SD)", levels, values=cells.means(summary))
            yield self._line("Median (IQR)", levels, values=cells.medians(summary))
        else:
            values = cells.means(summary) if form == "mean" else cells.medians(summary)
            yield self._line(column.title, levels, values=values, is_heading=True)

    def _line(
        self,
        label: str,
        levels: LevelFigures,
        *,
        level: int | None = None,
        values: list[str] | None = None,
        is_heading: bool = False,
        is_gaps: bool = False,
    ) -> Line:
        """Show a `level`, the groups' `values`, or neither. Headings and gaps have tests."""
        texts = [printable(label)]
        for group in self._groups:
            if level is None:
                texts.append(values[group] if values else "")
            else:
                texts.append(self._count(levels, group, level))
        for name, group in self._shown:
            if name in _OF_COLUMNS:
                texts.append(self._of_column(name, levels) if is_heading or is_gaps else "")
            else:
                texts.append(
                    "" if level is None or is_gaps else self._of_level(name, levels, group, level)
                )
        return Line(texts, is_heading)

    def _count(self, levels: LevelFigures, group: int, level: int) -> str:
        counts, is_overall = levels.counts[:, level], group == len(levels.counts)
        count, is_by_row = (
            counts.sum() if is_overall else counts[group],
            self._layout.percent == "row",
        )
        if is_overall and is_by_row:
            return f"{count:,}"
        shares = levels.estimates.row_shares if is_by_row else levels.estimates.shares
        with_interval = "interval" in self._layout.show
        return cells.count_and_share(count, shares[:, group, level], with_interval=with_interval)

    def _of_column(self, name: str, levels: LevelFigures) -> str:
        if name == "smd":
            return cells.largest_smd(levels.smd)
        value = levels.pvalue if name == "p" else levels.pvalue_adjusted
        bears_mark = name == "adjusted" or "adjusted" not in self._layout.show
        return cells.pvalue(value, levels.at_floor) + self._mark(
            "*", bears_mark and self._differs(levels)
        )

    def _of_level(self, name: str, levels: LevelFigures, group: int, level: int) -> str:
        if name != "level_p":
            figures = getattr(levels.estimates, name)[:, group, level]
            return cells.difference(figures) if name == "difference" else cells.ratio(figures)
        value = levels.level_pvalues[group, level]
        # Among many columns that do not differ, some level would get a star by chance.
        is_marked = value <= self._figures.record["alpha"] and self._differs(levels)
        return cells.pvalue(value) + self._mark("*", is_marked)

    def _differs(self, levels: LevelFigures) -> bool:
        return bool(levels.pvalue_adjusted <= self._figures.record["alpha"])

    def _is_in_one_group(self, levels: LevelFigures, level: int) -> bool:
        """In a column that does not differ, that is just what a rare level does."""
        return self._differs(levels) and np.count_nonzero(levels.counts[:, level]) == 1

    def _mark(self, mark: str, applies: bool) -> str:
        if applies:
            self.marks.add(mark.strip())
        return mark if applies else ""
