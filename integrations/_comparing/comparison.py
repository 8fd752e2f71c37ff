"""What `ctgpu.compare` returns."""

from os import PathLike
from pathlib import Path
from typing import Any

from ctgpu._support.atomic import writing
from ctgpu._version import __version__

from .._files.result_files import RESULT_SUFFIXES, write_result
from .figures import Figures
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
