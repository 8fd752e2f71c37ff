"""The dataframe layer. Use its functions as `ctgpu.screen` and so on."""

from ._accessors import Accessor as _Accessor  # noqa: F401
from ._columns.survey import Survey
from ._functions import compare, explain, inspect_columns, report, scan, screen
from ._report.heatmap import plot_screen

__all__ = [
    "Survey",
    "compare",
    "explain",
    "inspect_columns",
    "plot_screen",
    "report",
    "scan",
    "screen",
]
