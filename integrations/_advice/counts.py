"""Tell a table of counts from a row for each person, by its shape."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.messages import Argument, Message

from .._columns.encoding import Encoded
from .._columns.profile import Profile
from .._columns.selection import Selection
from .._columns.sources import Source
from .._columns.spellings import as_number, is_whole

_MOST_SIDE, _MOST_COLUMNS, _MOST_LEVELS = 30, 12, 17
# A frequency table never repeats a combination of levels. Having no repeats is evidence of such a
# table only if random rows would give at least this many equal pairs.
_TELLING_REPEATS = 1.4
_FEWEST_SUBJECTS = 5
_LEAST_SURVEY_WEIGHT, _FEWEST_RESPONDENTS = 50, 50


def advice_on_counts(
    profiles: dict[Any, Profile],
    first: dict[Any, Encoded],
    least_weight: int,
    source: Source,
    selection: Selection,
) -> Iterator[str]:
    """Advise on counts and weights. `first` is the first batch of rows."""
    if selection.weights is not None:
        has_many_rows = next(iter(profiles.values())).rows >= _FEWEST_RESPONDENTS
        is_table = _repeats_avoided(list(profiles), profiles, first) >= _TELLING_REPEATS
        if least_weight >= _LEAST_SURVEY_WEIGHT and has_many_rows and not is_table:
            yield Message(
                f"the weights in {selection.weights!r} start at {least_weight:,}, like rounded "
                "survey weights. Each row is taken for that many independent observations, so with "
                "a row for each person all p-values are far too small; for those, use ",
                Argument("weights", selection.weights, form="survey"),
            )
    elif (name := source.declared_weights) is not None:
        yield Message(
            f"the file declares {name!r} as its weight, but each row counts once; if it holds "
            "counts, use ",
            Argument("weights", name),
            ", and for sampling weights ",
            Argument("weights", name, form="survey"),
        )
    elif source.paths and _is_cross_tabulation(profiles):
        yield Message(
            "this looks like a finished table of counts, and a screen needs a row for each "
            "observation; give a row to each cell and name its count in ",
            Argument("weights"),
            ", or in Python pass the counts to ctgpu.independence_test",
        )
    elif (name := _counts_column(profiles, first)) is not None:
        yield Message(
            f"this looks like a frequency table, but each row counts once; if {name!r} holds "
            "the counts, use ",
            Argument("weights", name),
        )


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
    """Find a column of counts beside categorical columns that never repeat a combination."""
    if len(profiles) > _MOST_COLUMNS:
        return None
    evidence = {}
    for name, profile in profiles.items():
        others = [other for other in profiles if other != name]
        if _holds_counts(profile) and _are_counts_of(profile, [profiles[one] for one in others]):
            avoided = _repeats_avoided(others, profiles, first)
            evidence[name] = avoided if avoided and not _is_trait(name, first) else 0
    best = max(evidence, key=evidence.__getitem__, default=None)
    return best if best is not None and evidence[best] >= _TELLING_REPEATS else None


def _are_counts_of(profile: Profile, sides: list[Profile]) -> bool:
    """Counts vary much more than ratings or measurements do, and a table has short sides."""
    values = np.array([as_number(label) for label in profile.labels], float)
    uses = list(profile.labels.values())
    if not values.any():
        return False
    mean = np.average(values, weights=uses)
    variance = np.average((values - mean) ** 2, weights=uses)
    longest = max((len(side.labels) for side in sides), default=0)
    has_many_zeros = 4 * np.dot(values == 0, uses) > profile.rows
    is_short = longest <= profile.rows / 2 and (longest <= _MOST_LEVELS or has_many_zeros)
    is_numbering = len(set(uses)) == 1 and np.ptp(values) < len(values)
    return bool(is_short and variance > max(2 * mean, mean**2 / 9) and not is_numbering)


def _is_trait(name: Any, first: dict[Any, Encoded]) -> bool:
    """Whether the column is constant within each level of another, as age is within a person."""
    if name not in first or (codes := first[name].codes) is None:
        return False
    return any(
        _FEWEST_SUBJECTS <= len(other.labels) <= len(codes) / 2
        and np.unique([other.codes, codes], axis=1).shape[1] == len(np.unique(other.codes))
        for other in first.values()
        if other.codes is not None and other.codes is not codes
    )


def _repeats_avoided(
    names: list[Any], profiles: dict[Any, Profile], first: dict[Any, Encoded]
) -> float:
    """Return how many pairs of rows chance would make equal in the columns `names`.

    Return 0 if any two rows are in fact equal in those columns.
    """
    names = [name for name in names if 1 < len(profiles[name].labels) < profiles[name].rows]
    codes = [first[name].codes if name in first else None for name in names]
    present = [column_codes for column_codes in codes if column_codes is not None]
    if not 2 <= len(present) == len(names) <= _MOST_COLUMNS:
        return 0
    rows = len(present[0])
    combinations = math.prod(len(profiles[name].labels) + 1 for name in names)
    if rows > combinations or np.unique(present, axis=1).shape[1] < rows:
        return 0
    chances = (np.sum((np.bincount(column_codes + 1) / rows) ** 2) for column_codes in present)
    return float(math.comb(rows, 2) * math.prod(chances))
