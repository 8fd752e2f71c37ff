"""Speak up before an input's items or rows become too many columns."""

from ctgpu._support.messages import Argument, Message, advise
from ctgpu._support.numerics import MAX_MADE_COLUMNS

from .sources import Source
from .sparse_columns import SparseColumns

_SLOW_CELLS = 5 * 10**9


def check_width(source: Source, count: int, *, can_name_some: bool = True) -> None:
    """`count` of the source's columns are about to be made."""
    if not (source.items or source.transposed_columns):
        return
    if source.items:
        origin, fix = (
            "items",
            Message("keep only the common items, or merge them into broader codes"),
        )
    else:
        origin, fix = (
            "rows",
            Message("split the file, or read it as it is if its rows are observations"),
        )
    if can_name_some:
        fix = Message(fix, ". You can also name some in ", Argument("columns"))
    made = f"the input's {origin} would make {count:,} columns"
    if count > MAX_MADE_COLUMNS:
        raise ValueError(Message(f"{made}, and the limit is {MAX_MADE_COLUMNS:,}; ", fix))
    if isinstance(part := source.parts[0], SparseColumns):
        subjects = part.matrix.shape[0]
        if count * subjects > _SLOW_CELLS:
            advise([Message(f"{made} of {subjects:,} rows, which take very long to read; ", fix)])
