"""Point out inputs that are probably not one observation in each row, one answer in each cell."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.text import some_names

from .._sources.frames import Source
from .encoding import Encoded
from .header_marks import is_import_id, is_response_mark
from .options_of import options_in
from .profile import Profile
from .request import Request
from .spellings import as_number, is_whole

_NAME_OF_COUNTS = re.compile(r"(?i)freq(uency)?|counts?|n|len|number|cases|tally|total")
_SEPARATORS = ";|,"
_MOST_OPTIONS, _MOST_SIDE, _MOST_HEADER_ROWS = 60, 30, 2


def hints(
    profiles: dict[Any, Profile], first: dict[Any, Encoded], source: Source, request: Request
) -> Iterator[str]:
    """`first` is the first batch of rows."""
    if not source.has_header and (rows := _header_rows(profiles, first)):
        fix = f"df.iloc[{rows}:]" if source.is_pandas else f"df.slice({rows})"
        yield (
            f"the first {rows} row(s) look like part of the header, and as answers they make "
            f"columns seem to depend on each other; drop them with {fix}"
        )
    if request.weights is None and source.paths and _is_cross_tabulation(profiles):
        yield (
            "this looks like a finished table of counts, and a screen needs a row for each "
            "observation; in Python, pass the counts to ctgpu.independence_test"
        )
    elif request.weights is None and (name := _counts_column(profiles, first)) is not None:
        yield (
            f"this looks like a frequency table, but each row counts once; if {name!r} holds "
            f"the counts, use weights={_quoted(name)}"
        )
    separators = {name: _separator(profile) for name, profile in profiles.items()}
    if multiple := [name for name in separators if separators[name]]:
        yield (
            f"{some_names(multiple)} seems to hold several options in each answer; for a yes/no "
            "column of each, use "
            f"split={{{_quoted(multiple[0])}: {_quoted(separators[multiple[0]])}}}"
        )


def _quoted(name: Any) -> str:
    return json.dumps(name, ensure_ascii=False) if isinstance(name, str) else repr(name)


def _header_rows(profiles: dict[Any, Profile], first: dict[Any, Encoded]) -> int:
    """Count the top rows whose text occurs nowhere else, in columns whose other values repeat."""
    found = 0
    for row in range(_MOST_HEADER_ROWS):
        lone, marks = [], 0
        for name, column in first.items():
            if column.codes is None or len(column.codes) <= row or column.codes[row] < 0:
                continue
            label, profile = column.labels[column.codes[row]], profiles[name]
            is_lone = isinstance(label, str) and profile.labels.get(label) == 1
            marks += is_lone and (is_import_id(label) or is_response_mark(label))
            if profile.n_present >= 5 * len(profile.labels) > 10:
                lone.append(is_lone and as_number(label) is None)
        if marks or (found == row and sum(lone) > max(1, 0.6 * len(lone))):
            found = row + 1
    return found


def _holds_counts(profile: Profile) -> bool:
    numbers = map(as_number, profile.labels)
    is_plain = profile.complete and profile.kind != "booleans" and not profile.n_missing
    return is_plain and all(is_whole(number) and number >= 0 for number in numbers)


def _is_cross_tabulation(profiles: dict[Any, Profile]) -> bool:
    labels, *others = profiles.values()
    if not (1 < labels.rows == len(labels.labels) <= _MOST_SIDE and 1 < len(others) <= _MOST_SIDE):
        return False
    distinct = sum(len(profile.labels) for profile in others)
    are_words = all(as_number(label) is None for label in labels.labels)
    return (
        are_words and all(map(_holds_counts, others)) and distinct > 0.7 * labels.rows * len(others)
    )


def _counts_column(profiles: dict[Any, Profile], first: dict[Any, Encoded]) -> Any:
    """Find whole numbers beside categories that never repeat a combination."""
    for name in (name for name in profiles if _NAME_OF_COUNTS.fullmatch(str(name))):
        others = [
            other
            for other in profiles
            if other != name and len(profiles[other].labels) < profiles[other].rows
        ]
        codes = [first[other].codes for other in others if other in first]
        if not _holds_counts(profiles[name]) or len(codes) < 2 or any(one is None for one in codes):
            continue
        combinations = math.prod(len(profiles[other].labels) for other in others)
        if combinations <= 20 * profiles[name].rows:
            rows = np.array(codes).T
            if len(np.unique(rows, axis=0)) == len(rows):
                return name
    return None


def _separator(profile: Profile) -> str | None:
    """Find one that joins a few options, some of which are also answers on their own."""
    if profile.kind != "labels":
        return None
    labels = [label for label in profile.labels if isinstance(label, str)]
    for separator in _SEPARATORS:
        joined = [label for label in labels if separator in label and as_number(label) is None]
        if not joined:
            continue
        uses = Counter(option for label in joined for option in options_in(label, separator))
        alone = uses.keys() & {label.strip() for label in labels}
        # Free text has commas too, but hardly repeats what lies between them.
        if len(alone) > 1 and len(uses) <= min(_MOST_OPTIONS, (uses.total() + len(alone)) / 2):
            return separator
    return None
