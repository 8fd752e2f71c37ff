"""What `ctgpu.report` returns."""

from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

from ctgpu._support.atomic import writing
from ctgpu._support.text import encodable


class Report:
    """A page of findings. `findings` is the frame that `ctgpu.explain` gives."""

    def __init__(self, findings: Any, page: str) -> None:
        self.findings, self._page = findings, encodable(page)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page as one HTML file, which needs no network."""
        if not isinstance(path, str | PathLike):
            raise TypeError(f'save takes a path, such as "report.html", got {path!r}')
        save_page(self._page, Path(path).expanduser())

    def __repr__(self) -> str:
        return f'<report on {len(self.findings):,} pair(s); see .findings, or .save("report.html")>'

    def _repr_html_(self) -> str:
        # An iframe keeps the page's styles and script from reaching the notebook.
        # As ASCII, the page takes a byte a character, which keeps it within marimo's 8 MB limit.
        page = escape(self._page).encode("ascii", "xmlcharrefreplace").decode()
        return (
            '<iframe aria-label="ctgpu report" sandbox="allow-scripts" '
            'style="width:100%;height:760px;border:1px solid #8884;border-radius:6px" '
            f'srcdoc="{page}"></iframe>'
            f"<p><small>A ctgpu report on {len(self.findings):,} pair(s). If it does not show "
            'here, write it to a file with <code>.save("report.html")</code>.</small></p>'
        )


def save_page(page: str, path: Path) -> None:
    with writing(path) as file:
        file.write(page.encode())
