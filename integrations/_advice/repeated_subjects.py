"""Point out data with several rows for each subject, whose rows are not independent.

The sign is an ID that repeats. It either fixes several columns, as a patient fixes sex and age, or
it lists items, as a basket does.
"""

from itertools import combinations
from typing import Any

import numpy as np

from ctgpu._support.keys import distinct_combinations
from ctgpu._support.text import some_names
from ctgpu._support.wording import Argument, Message

from .._columns.encoding import encode
from .._columns.profile import Profile
from .._columns.selection import Selection
from .._columns.sources import Source
from .._columns.spellings import as_number, is_whole
from .._columns.usage import Usage
from .first_rows import first_rows

_FEWEST_IDS, _ROWS_PER_ID = 20, 1.3
_MOST_IDS_TRIED, _MOST_COLUMNS_TRIED = 12, 100
# An ID fixes a column if its rows differ there at most `_SLIPS` times as often as by chance. Chance
# must also give at least `_FEWEST_BY_CHANCE` differences.
_SLIPS, _FEWEST_BY_CHANCE = 0.02, 10
_FEWEST_ITEMS, _MOST_BESIDE_ITEMS = 5, 2


def repeated_id(
    profiles: dict[Any, Profile], usages: dict[Any, Usage], source: Source, selection: Selection
) -> tuple[Any, str] | None:
    """Return the name of an ID that repeats and the advice to give, or None."""
    survey = selection.survey
    if (survey.clusters if survey else selection.weights) is not None:
        return None
    ids = [name for name in profiles if name not in selection.given and _may_be_id(profiles[name])]
    used = [name for name in profiles if usages[name].used][:_MOST_COLUMNS_TRIED]
    # Try unused columns first, and then columns with more levels, since they are likelier IDs.
    ids = sorted(ids, key=lambda name: (usages[name].used, -len(profiles[name].labels)))
    if not (ids := ids[:_MOST_IDS_TRIED]):
        return None
    columns = first_rows(source, list(dict.fromkeys([*ids, *used, *selection.given])))
    encoded = {name: encode(column, max(len(column), 1)) for name, column in columns.items()}
    codes = {name: one.codes for name, one in encoded.items() if one.codes is not None}
    for name in (name for name in ids if name in codes and _repeats(codes[name])):
        subjects = codes[name]
        others = {other: codes[other] for other in codes if other != name}
        fixed = [other for other in others if _is_fixed(others[other], subjects)]
        varying = [other for other in profiles if other != name and other not in fixed]
        listed = [one for one in varying if one in others and _lists(subjects, others[one])]
        if listed and len(varying) <= 1 + _MOST_BESIDE_ITEMS * (len(listed) == 1):
            return name, _advice_on_items(name, listed[0])
        traits = [one for one in fixed if usages[one].used and one not in selection.given]
        is_number = profiles[name].kind == "numbers" or source.is_text
        numbers = list(map(as_number, encoded[name].labels)) if is_number else [None]
        # Bands that were cut from a number, such as age, do not make that number an ID.
        if None not in numbers and all(
            _are_bands(others[one], subjects, numbers) for one in traits
        ):
            continue
        if any(_cross(others[a], others[b]) for a, b in combinations(traits, 2)):
            return name, _advice_on_clusters(name, traits, subjects)
    return None


def _advice_on_clusters(name: Any, traits: list[Any], subjects: np.ndarray) -> Message:
    rows = np.count_nonzero(subjects >= 0) / (subjects.max() + 1)
    return Message(
        f"each value of {some_names([name])} has {rows:,.1f} rows on average, and fixes "
        f"{len(traits)} columns ({some_names(traits)}). Such rows are not independent, so the "
        "p-values are far too small; if it stands for a subject or a cluster, use ",
        Argument("clusters", name, form="survey"),
    )


def _advice_on_items(name: Any, item: Any) -> Message:
    return Message(
        f"this looks like a list of the {some_names([item])} of each {some_names([name])}; to find "
        "which go together, use ",
        Argument("items", [name, item]),
    )


def _may_be_id(profile: Profile) -> bool:
    if profile.kind not in ("labels", "numbers") or len(profile.labels) < _FEWEST_IDS:
        return False
    if profile.complete and profile.n_present < _ROWS_PER_ID * len(profile.labels):
        return False
    numbers = (as_number(label) for label, _ in zip(profile.labels, range(100), strict=False))
    return all(number is None or is_whole(number) for number in numbers)


def _repeats(subjects: np.ndarray) -> bool:
    """Whether IDs repeat. A few repeats suffice, as a shuffled input's first rows show few."""
    return bool(np.count_nonzero(subjects >= 0) > 1.05 * (subjects.max(initial=0) + 1))


def _distinct(*columns: np.ndarray) -> int:
    """Count the distinct combinations of values among the rows that have no gaps."""
    has_all = np.min(columns, axis=0) >= 0
    return len(distinct_combinations(*(column[has_all] for column in columns))[0][0])


def _is_fixed(values: np.ndarray, subjects: np.ndarray) -> bool:
    has_both = (values >= 0) & (subjects >= 0)
    values, shares = values[has_both], np.bincount(values[has_both]) / max(has_both.sum(), 1)
    _, firsts, subject = np.unique(subjects[has_both], return_index=True, return_inverse=True)
    by_chance = (len(values) - len(firsts)) * (1 - shares @ shares)
    differing = np.count_nonzero(values != values[firsts][subject])
    return bool(by_chance >= _FEWEST_BY_CHANCE and differing <= _SLIPS * by_chance)


def _are_bands(values: np.ndarray, subjects: np.ndarray, numbers: list[Any]) -> bool:
    """Whether each level holds one unbroken run of the numbers."""
    has_both = (values >= 0) & (subjects >= 0)
    in_order = values[has_both][np.argsort(np.array(numbers, float)[subjects[has_both]])]
    return bool(np.count_nonzero(np.diff(in_order)) <= len(np.unique(in_order)))


def _cross(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether neither column determines the other."""
    return _distinct(one, other) > max(_distinct(one), _distinct(other))


def _lists(subjects: np.ndarray, items: np.ndarray) -> bool:
    """Whether the rows list each subject's items.

    A subject has only some of the items, and has an item twice much less often than by chance.
    """
    has_both = (subjects >= 0) & (items >= 0)
    sizes, totals = np.bincount(subjects[has_both]), np.bincount(items[has_both])
    rows, shares = int(sizes.sum()), totals / max(totals.sum(), 1)
    if not _FEWEST_ITEMS <= len(totals) <= rows / 5 or 2 * rows > len(sizes) * len(totals):
        return False
    values, uses = np.unique(sizes, return_counts=True)
    by_chance = rows - uses @ (1 - (1 - shares) ** values[:, None]).sum(axis=1)
    twice = rows - _distinct(subjects, items)
    return bool(len(values) > 2 and by_chance >= _FEWEST_BY_CHANCE and twice <= by_chance / 5)
