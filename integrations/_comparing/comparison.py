"""What `compare` returns."""

from collections.abc import Iterable
from copy import copy
from os import PathLike
from pathlib import Path
from typing import Any

from ctgpu._support.atomic import writing
from ctgpu._support.text import printable
from ctgpu._version import __version__

from .._files.result_files import RESULT_SUFFIXES, write_result
from .figures import Figures
from .layout import Layout
from .paper_table import PaperTable, paper_table
from .table_files import as_html, write_workbook
from .table_text import as_text

COMPARISON_SUFFIXES = (".html", ".htm", ".xlsx", *RESULT_SUFFIXES)


class Comparison:
    """Groups side by side. `frame` has the figures, with a row for each column, level and group."""

    def __init__(
        self, figures: Figures, title: str | None, warnings: list[str], inputs: dict[str, Any]
    ) -> None:
        """`inputs` says how any files were read, for a result file's record."""
        self.frame = figures.frame(figures.is_pandas)
        self._figures, self._warnings, self._inputs = figures, warnings, inputs
        self._title, self._layout = title, Layout()

    def layout(
        self,
        overall: bool = False,
        summary: str = "median",
        percent: str = "column",
        show: str | Iterable[str] | None = None,
        all_levels: bool = False,
    ) -> "Comparison":
        """Return the same comparison, shown another way. Nothing is computed again.

        Args:
            overall: Add a column for all groups together.
            summary: Show a measurement's "median" and quartiles, its "mean" and SD, or "both".
            percent: Take percentages of each group ("column"), or of each level ("row").
            show: The figures beside the groups, in order, from "p", "adjusted", "smd",
                "difference", "risk_ratio", "odds_ratio" and "level_p". "interval" adds the 95%
                intervals of the percentages. By default, "p" and "smd".
            all_levels: Also show a measurement's bins, and the "no" of a yes/no column.
        """
        other = copy(self)
        other._layout = Layout.checked(
            overall=overall, summary=summary, percent=percent, show=show, all_levels=all_levels
        )
        return other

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

    def _table(self) -> PaperTable:
        return paper_table(self._figures, self._layout, self._title)

    def _table_with_warnings(self) -> PaperTable:
        """Add the warnings as notes, because the readers of a saved file have not seen them."""
        table, warnings = self._table(), (printable(f"Note: {one}.") for one in self._warnings)
        return table._replace(notes=[*table.notes, *warnings])

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        return as_html(self._table(), is_page=False)
