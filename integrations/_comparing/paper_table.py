"""Lay out a comparison as a paper's table, and write it as text, as HTML or as a workbook."""

import math
import shutil
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._display.pair_report import Section, report_as_text
from ctgpu._support.text import printable, shorten, some_names, text_width

from .._columns.binning import shown_apart
from .figures import ColumnFigures, Figures, LevelFigures
from .groups import Quartiles

_SMALLEST_PVALUE = 0.001
_TEST_NAMES = {
    "fisher": "Fisher's exact test",
    "cmh": "Cochran, Mantel and Haenszel's test",
    "chi2": "Pearson's χ² test",
    "usp": "the USP test",
    "cumulative": "the cumulative χ² test",
}
_ADJUSTMENTS = {
    "bh": "Benjamini and Hochberg",
    "by": "Benjamini and Yekutieli",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
}

_USUAL_WIDTH, _WIDEST_CELL = 100, 60
# The limits of Excel, beyond which XlsxWriter drops or cuts in silence.
_MOST_ROWS, _LONGEST_CELL = 2**20, 2**15 - 1


class Line(NamedTuple):
    cells: list[str]
    is_heading: bool = False  # of a column, whose levels follow


class PaperTable(NamedTuple):
    caption: str
    headings: list[tuple[str, str]]  # each with a second line, which may be empty
    lines: list[Line]
    notes: list[str]


def paper_table(figures: Figures) -> PaperTable:
    layout, groups = _Layout(figures), figures.groups
    headings = [("", "")]
    headings += [(name, f"n = {n:,}") for name, n in zip(groups, figures.sizes, strict=True)]
    headings += [("p", ""), ("Adjusted", "p"), ("SMD", "")]
    for group in layout.others:
        contrast = f"{groups[group]} − {groups[figures.reference]}"
        headings.append((contrast if len(groups) > 2 else "Difference", "points (95% CI)"))
        headings.append(("p of", "level"))
    lines = [line for column in figures.columns for line in layout.lines(column)]
    return PaperTable(summary(figures), headings, lines, list(_notes(figures, lines)))


def summary(figures: Figures) -> str:
    alpha, columns = figures.record["alpha"], figures.columns
    differing = sum(one.levels.pvalue_adjusted <= alpha for one in columns)
    groups = "the groups" if figures.by is None else f"the groups of {figures.by}"
    tested = sum(not math.isnan(one.levels.pvalue) for one in columns)
    text = f"{differing:,} of {tested:,} columns differ between {groups}"
    if figures.given:
        text += f", given {' and '.join(figures.given)}"
    if tested < len(columns):
        text += f", and {len(columns) - tested:,} could not be tested"
    if gappy := [one.title for one in columns if one.gaps and one.gaps.pvalue_adjusted <= alpha]:
        text += f". The share of missing values differs in {some_names(gappy)}"
    return text


class _Layout:
    def __init__(self, figures: Figures) -> None:
        self._groups, self._alpha = len(figures.groups), figures.record["alpha"]
        self.others = [group for group in range(self._groups) if group != figures.reference]

    def lines(self, column: ColumnFigures) -> Iterator[Line]:
        levels, no_tests, no_differences = column.levels, [""] * 3, [""] * 2 * len(self.others)
        tests = self._tests(levels)
        yield Line([column.title, *[""] * self._groups, *tests, *no_differences], is_heading=True)
        if column.quartiles:
            medians = _medians(column.quartiles)
            yield Line(["Median (quartiles)", *medians, *no_tests, *no_differences])
        groups_with_values = np.count_nonzero(levels.counts.sum(axis=1))
        for level, label in enumerate(levels.labels):
            is_in_one_group = np.count_nonzero(levels.counts[:, level]) == 1 < groups_with_values
            marked = f"{label} †" if is_in_one_group else str(label)
            yield self._line(marked, levels, level, no_tests)
        if column.gaps:
            yield self._line("(missing)", column.gaps, 0, self._tests(column.gaps))

    def _line(self, label: str, levels: LevelFigures, level: int, tests: list[str]) -> Line:
        cells = [label]
        for count, share in zip(levels.counts[:, level], levels.shares[0, :, level], strict=True):
            cells.append("–" if math.isnan(share) else f"{count:,} ({_percentage(share)})")
        cells += tests
        for group in self.others:
            cells.append(_difference(*levels.differences[:, group, level]))
            cells.append(self._level_pvalue(levels, group, level))
        return Line(cells)

    def _level_pvalue(self, levels: LevelFigures, group: int, level: int) -> str:
        pvalue = levels.level_pvalues[group, level]
        # Among many columns that do not differ, some level would get a star by chance.
        is_marked = pvalue <= self._alpha and levels.pvalue_adjusted <= self._alpha
        return _pvalue(pvalue) + "*" * bool(is_marked)

    def _tests(self, levels: LevelFigures) -> list[str]:
        largest = np.fmax.reduce(levels.smd)
        return [
            _pvalue(levels.pvalue, levels.at_floor),
            _pvalue(levels.pvalue_adjusted, levels.at_floor)
            + "*" * (levels.pvalue_adjusted <= self._alpha),
            "–" if math.isnan(largest) else f"{largest:.2f}".replace("inf", "∞"),
        ]


def _percentage(share: float) -> str:
    """Format a share. Only a share of 0 shows as 0.0%, and only a share of 1 as 100.0%."""
    if 1e-12 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def _difference(estimate: float, low: float, high: float) -> str:
    if math.isnan(estimate):
        return "–"
    points = [
        f"{round(100 * value, 1) + 0:.1f}".replace("-", "−") for value in (estimate, low, high)
    ]
    return points[0] if math.isnan(low) else "{} ({} to {})".format(*points)


def _pvalue(pvalue: float, at_floor: bool = False) -> str:
    if math.isnan(pvalue):
        return "–"
    if pvalue < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE}"
    return "≤" * at_floor + format(pvalue, ".3f" if pvalue < 0.1 else ".2f")


def _medians(quartiles: Quartiles) -> list[str]:
    has_values = ~np.isnan(quartiles.values).any(axis=1)
    texts = iter(shown_apart(quartiles.values[has_values].ravel(), quartiles.scale, at_most=5))
    return [
        "{1} ({0} to {2})".format(*(next(texts) for _ in range(3))) if has_value else "–"
        for has_value in has_values
    ]


def _test_name(test: str, figures: Figures) -> str:
    if test != "rank":
        return _TEST_NAMES[test]
    name = "Wilcoxon's rank-sum test" if len(figures.groups) == 2 else "Kruskal and Wallis's test"
    return name + " within the strata" * bool(figures.given)


def _rule(figures: Figures) -> str:
    """Say which tests each column got."""
    titles: dict[tuple[str, ...], list[str]] = {}
    for column in figures.columns:
        if not math.isnan(column.levels.pvalue):
            titles.setdefault(column.levels.tests, []).append(column.title)
    gaps = (column.gaps for column in figures.columns)
    for tests in dict.fromkeys(one.tests for one in gaps if one and not math.isnan(one.pvalue)):
        titles.setdefault(tests, []).append("the missing values")
    # Journals want every column named. Otherwise the most common tests go without their list.
    is_usual, clauses = figures.record["tests"] == "usual", []
    for place, tests in enumerate(sorted(titles, key=lambda tests: len(titles[tests])), 1):
        names = " and ".join(_test_name(test, figures) for test in tests)
        how = f"by {names}" if len(tests) == 1 else f"twice the smaller of those of {names}"
        if is_usual or place < len(titles):
            how += f" for {', '.join(titles[tests])}"
        elif place > 1:
            how = f"otherwise {how}"
        clauses.append(how)
    return "; ".join(clauses) or "not available"


def _off_scale(figures: Figures) -> str:
    levels = (f"{', '.join(labels)} in {title}" for title, labels in figures.off_scale.items())
    return f"Tests that use order leave out {'; '.join(levels)}. " * bool(figures.off_scale)


def _notes(figures: Figures, lines: list[Line]) -> Iterator[str]:
    record, is_pair = figures.record, len(figures.groups) == 2
    base = "the rows that have a value, and for (missing) of all rows"
    base = "all rows" if record["missing"] == "level" else base
    weighted = "Counts are of rows, and percentages are weighted. " * figures.is_survey
    yield (
        f"{weighted}Percentages are of {base}. "
        f"Differences are from {figures.groups[figures.reference]}, in percentage points"
        + ", averaged over the strata as by Mantel and Haenszel" * bool(figures.given)
        + "."
    )
    adjustment = _ADJUSTMENTS.get(record["adjust"])
    of_level = "by permutation" if figures.given else "by Fisher's exact test"
    yield (
        f"A column's p is {_rule(figures)}. "
        + (f"It is adjusted for all columns as by {adjustment}. " if adjustment else "")
        + _off_scale(figures)
        + f"A level's p is {'by the design' if figures.is_survey else of_level}, and is adjusted "
        "within its column as by Holm. "
        + "A survey's p-values allow for its design, and are approximate. " * figures.is_survey
        + "P-values that are not exact are by permutation. " * (not figures.is_survey)
        + f"* At most {record['alpha']:g}, in a column that differs."
    )
    largest = "" if is_pair else "largest "
    yield f"SMD is the {largest}standardised difference."
    if any(line.cells[0].endswith(" †") for line in lines):
        yield "† Occurs in one group only."


def as_text(table: PaperTable) -> str:
    rows = list(map(list, zip(*table.headings, strict=True)))
    rows += [
        ["  " * (not line.is_heading) + line.cells[0], *line.cells[1:]] for line in table.lines
    ]
    width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
    notes = (textwrap.fill(printable(note), width) for note in table.notes)
    return "\n".join([report_as_text([Section(table.caption, rows)], width), "", *notes])


def as_html(table: PaperTable, *, is_page: bool) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("table.html").render(table=_printable(table), is_page=is_page)
    return page.strip()


def check_workbook_writer() -> Any:
    try:
        import xlsxwriter
    except ImportError as error:
        raise ImportError(
            'writing .xlsx needs the excel extra: pip install ".[excel]" in the ctgpu folder'
        ) from error
    return xlsxwriter


def write_workbook(table: PaperTable, frame: pl.DataFrame, file: IO[bytes]) -> None:
    """One sheet has the table, and another the tidy frame. No text becomes a formula or a link."""
    table = _printable(table)
    if (rows := max(len(frame) + 1, len(table.lines) + len(table.notes) + 3)) > _MOST_ROWS:
        raise ValueError(
            f"the workbook would need {rows:,} rows, and a sheet holds {_MOST_ROWS:,}; save it as "
            ".csv or .parquet, or compare fewer columns"
        )
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with check_workbook_writer().Workbook(file, options) as book:
        sheet, write_text = book.add_worksheet("Table"), partial(_write_text, book.add_format())
        heading = {"bold": True, "top": 1, "bottom": 1, "align": "right", "text_wrap": True}
        bold, right = book.add_format({"bold": True}), book.add_format({"align": "right"})
        indented, of_heading = book.add_format({"indent": 1}), book.add_format(heading)
        write_text(sheet, 0, 0, table.caption, bold)
        sheet.set_row(1, 32)
        for place, lines in enumerate(table.headings):
            write_text(sheet, 1, place, "\n".join(filter(None, lines)), of_heading)
            texts = [*lines, *(line.cells[place] for line in table.lines)]
            sheet.set_column(place, place, min(max(map(text_width, texts)) + 3, _WIDEST_CELL))
        for row, line in enumerate(table.lines, 2):
            write_text(sheet, row, 0, line.cells[0], bold if line.is_heading else indented)
            for place, text in enumerate(line.cells[1:], 1):
                write_text(sheet, row, place, text, right)
        for row, note in enumerate(table.notes, len(table.lines) + 3):
            write_text(sheet, row, 0, note)
        sheet.freeze_panes(2, 1)
        _write_frame(book.add_worksheet("Figures"), frame, bold, write_text)


def _write_text(plain: Any, sheet: Any, row: int, place: int, text: str, style: Any = None) -> None:
    if len(text) > _LONGEST_CELL:
        raise ValueError(
            f"a cell of a workbook holds {_LONGEST_CELL:,} characters, and {shorten(text, 40)!r} "
            f"has {len(text):,}; shorten it, or save the table as .html"
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter 3.2 would take this for its own markup, unless it comes in pieces.
        sheet.write_rich_string(row, place, plain, text[:1], plain, text[1:], style or plain)
    else:
        sheet.write_string(row, place, text, style)


def _write_frame(
    sheet: Any, frame: pl.DataFrame, bold: Any, write_text: Callable[..., None]
) -> None:
    sheet.write_row(0, 0, frame.columns, bold)
    for row, values in enumerate(frame.iter_rows(), 1):
        for place, value in enumerate(values):
            # A workbook has no infinite number.
            if isinstance(value, str) or value == float("inf"):
                write_text(sheet, row, place, printable(value))
            elif value is not None:
                sheet.write_number(row, place, value)
    sheet.freeze_panes(1, 0)


def _printable(table: PaperTable) -> PaperTable:
    return PaperTable(
        printable(table.caption),
        [(printable(first), second) for first, second in table.headings],
        [line._replace(cells=[printable(line.cells[0]), *line.cells[1:]]) for line in table.lines],
        list(map(printable, table.notes)),
    )
