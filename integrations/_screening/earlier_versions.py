"""Read an input as an earlier version did, so that a checkpoint of that version can resume.

No other module of the dataframe layer knows of earlier versions.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._columns.quantiles import cut_in_turn
from .._columns.readings import Reading, read
from .._columns.selection import Conventions
from .._columns.sources import Column, Source
from .._columns.spellings import MONTH_NAME, spells_time

# Up to version 0.4.0, a label with a real minus sign or a month's name was plain text.
_NEWER_SPELLING = re.compile(rf"(?i)−|{MONTH_NAME}")


def as_read_by(checkpoint_format: int, source: Source) -> tuple[Source, Conventions]:
    """Return the source and the conventions of the version that wrote a format."""
    conventions = Conventions()
    if checkpoint_format <= 4:  # up to version 0.4.0
        source = replace(source, has_decimal_commas=False)
        conventions = Conventions(
            usual_spellings=_keep_every_spelling,
            spells_time=_spells_older_time,
            read=_read_older,
            orders_amounts=False,
        )
    if checkpoint_format <= 2:  # up to version 0.2
        source = replace(source, orders={})
        conventions = replace(conventions, options_in=_split_anywhere, cut_into_bins=cut_in_turn)
    return source, conventions


def _keep_every_spelling(labels: Iterable[Any], *, of_mixed_types: bool = False) -> dict[Any, Any]:
    return {}


def _has_newer_spelling(label: Any) -> bool:
    return isinstance(label, str) and _NEWER_SPELLING.search(label) is not None


def _spells_older_time(label: Any) -> bool:
    return spells_time(label) and not _has_newer_spelling(label)


def _read_older(column: Column) -> Iterator[tuple[Reading, np.ndarray]]:
    for reading, values in read(column):
        if reading.spelling and any(map(_has_newer_spelling, column)):
            return
        yield reading, values


def _split_anywhere(answer: Any, separator: str) -> set[str]:
    """Split an answer within brackets too."""
    return {option.strip() for option in str(answer).split(separator)} - {""}
