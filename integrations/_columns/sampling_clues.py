"""Signs of how the rows were sampled: columns like a survey's weights, and IDs that repeat."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._support.keys import distinct_combinations
from ctgpu._support.messages import recording_warnings

from .binning import Bins
from .encoding import Encoded, encode
from .profile import Profile
from .readings import read
from .selection import Selection
from .sources import Column, Source
from .spellings import as_number, is_whole
from .survey import columns_of
from .usage import Usage

# A column called "weight" is often in kilograms, so its values must look like sampling weights too.
_WEIGHT = re.compile(
    r"weight|wgh?t|(?<![a-z])wt|wt(?![a-z])|gewicht|(?<![a-z])pond|peso|poids|expan"
)
_OF_SAMPLING = re.compile(
    r"sampl|survey|design|final|post.?strat|probab|expansion|analysis|rak(ed|ing)|replicat"
    r"|^(p|d|an|per|hh|psp|fin|fnl|samp?|smp)_?(weight|wgh?t|wt)|^wt(mec|int|ss|fa)"
)
_REPLICATE = re.compile(r"rep|brr|jk|jack|boot|bsw")
_NUMBERED = re.compile(r"(.*?)\d+")
_FEWEST_REPLICATES, _FEWEST_ROWS, _FEWEST_VALUES = 8, 100, 4

# An ID repeats if a typical row's ID has `_ROWS_PER_ID` rows, or if one ID has `_MANY_ROWS`.
_FEWEST_IDS, _ROWS_PER_ID, _MANY_ROWS = 20, 1.3, 10
_MOST_IDS_TRIED, _MOST_COLUMNS_TRIED, _MOST_OTHERS_TRIED = 12, 100, 50
# An ID fixes a column if its rows differ there at most `_SLIPS` times as often as by chance. Chance
# must also give at least `_FEWEST_BY_CHANCE` differences.
_SLIPS, _FEWEST_BY_CHANCE = 0.02, 10
_MOST_IDS, _NEARLY_ALL = 2**17, 0.95
_FEWEST_ITEMS, _MOST_BESIDE_ITEMS = 5, 2
_LABELS_CHECKED, _ROWS_GLANCED_AT = 100, 2**14

_MOST_ROWS = 2**17


class WeightColumns(NamedTuple):
    """Columns that look like sampling or replicate weights, and that the caller has not named."""

    weights: list[Any]
    replicates: list[Any]


def weight_columns(source: Source, selection: Selection) -> WeightColumns:
    taken = {selection.weights, *selection.named, *selection.excluded}
    taken |= set(columns_of(selection.survey).values()) if selection.survey else set()
    words = {
        name: source.description(name).casefold() for name in source.names if name not in taken
    }
    hinted = [
        name for name, text in words.items() if _WEIGHT.search(text) or _REPLICATE.search(text)
    ]
    hinted = [name for name in hinted if name not in source.flags and source.names.count(name) == 1]
    series = defaultdict(list)
    for name in hinted:
        if numbered := _NUMBERED.fullmatch(str(name)):
            series[numbered[1]].append(name)
    long_series = [names for names in series.values() if len(names) >= _FEWEST_REPLICATES]
    in_series = {name for names in long_series for name in names}
    single = [name for name in hinted if name not in in_series and _WEIGHT.search(words[name])]
    columns = _first_rows(source, [*single, *(name for names in long_series for name in names[:2])])
    values = {name: _as_weights(column) for name, column in columns.items()}
    return WeightColumns(
        [name for name in single if _is_sampling_weight(words[name], values.get(name))],
        [
            name
            for names in long_series
            if _are_replicates(values.get(names[0]), values.get(names[1]))
            for name in names
        ],
    )


def _as_weights(column: Column) -> np.ndarray | None:
    """A column's values, if it is complete and could hold weights."""
    values = next((values for how, values in read(column) if how.scale == "number"), np.zeros(0))
    if len(values) < _FEWEST_ROWS or not (np.isfinite(values) & (values >= 0)).all():
        return None
    return values if len(np.unique(values)) >= _FEWEST_VALUES else None


def _is_sampling_weight(words: str, values: np.ndarray | None) -> bool:
    """Judge by the column's name or label, by a mean of 1, or by large values that vary widely."""
    if values is None:
        return False
    mean, spread = values.mean(), values.std() / values.mean()
    is_scaled = abs(mean - 1) < 0.02
    is_spread = (mean > 1000 and spread > 0.5) or (mean > 50 and spread > 1.5)
    is_expanding = is_spread and len(values) >= 10 * _FEWEST_ROWS
    return bool(_OF_SAMPLING.search(words) or is_scaled or is_expanding)


def _are_replicates(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    """Whether two columns have about the same total, as replicate weights do."""
    return one is not None and other is not None and abs(one.sum() - other.sum()) < one.sum() / 4


class RepeatedId(NamedTuple):
    """An ID that repeats, so that rows are not independent.

    It either fixes several columns, as a patient fixes sex and age, or it lists items, as a basket
    does.
    """

    name: Any
    sizes: np.ndarray  # the number of rows of each of its values
    traits: list[Any]  # the columns that it fixes
    items: list[Any]  # the columns that it lists


def repeated_id(
    profiles: dict[Any, Profile],
    usages: dict[Any, Usage],
    source: Source,
    bins: dict[Any, Bins],
    selection: Selection,
) -> RepeatedId | None:
    """`source` has the values before binning, since an ID's bins would hide its repeats."""
    survey = selection.survey
    if (survey.clusters if survey else selection.weights) is not None:
        return None
    used = [name for name in profiles if usages[name].used][:_MOST_COLUMNS_TRIED]
    as_ids = _ids_not_looked_at(source, profiles.keys() | {selection.weights})
    ids = [*as_ids, *_likely_ids(profiles, usages, bins, selection)][:_MOST_IDS_TRIED]
    if not ids:
        return None
    looked_at = [name for name in ids if name in profiles]
    columns = _first_rows(source, list(dict.fromkeys([*looked_at, *used, *selection.given])))
    encoded = {
        name: encode(bins[name].apply(columns, [name])[0] if name in bins else column)
        for name, column in columns.items()
    }
    as_ids |= {
        name: encode(columns[name]) if name in bins else encoded[name]
        for name in looked_at
        if name in columns
    }
    rows = min((len(one.missing) for one in (as_ids | encoded).values()), default=0)
    codes, id_codes = (
        {name: one.codes[:rows] for name, one in some.items() if one.codes is not None}
        for some in (encoded, as_ids)
    )
    # A test of one group is not harmed by an ID's rows in other groups.
    groups = [codes[name] for name in selection.by if name in codes]
    ids = [name for name in ids if name in id_codes and _repeats(_within(groups, id_codes[name]))]
    # A list of items reads both ways. Its ID is the column whose rows lie together.
    for name in sorted(ids, key=lambda name: not _lies_in_runs(id_codes[name])):
        subjects = id_codes[name]
        sizes = np.bincount(subjects[subjects >= 0])
        others = {other: codes[other] for other in codes if other != name}
        fixed = [other for other in others if _is_fixed(others[other], subjects)]
        beside = (
            other
            for other in profiles
            if other not in (name, *fixed)
            and not (other in others and _numbers_rows(encoded[other], subjects))
        )
        # A list has few columns that vary, so there is no need to find more.
        varying = list(islice(beside, 2 + _MOST_BESIDE_ITEMS))
        listed = [one for one in varying if one in others and _lists(subjects, others[one])]
        is_list = listed and len(varying) <= 1 + _MOST_BESIDE_ITEMS * (len(listed) == 1)
        if is_list and name in profiles:
            return RepeatedId(name, sizes, traits=[], items=listed)
        traits = [one for one in fixed if usages[one].used and one not in selection.given]
        is_number = as_ids[name].kind == "numbers" or source.is_text
        numbers = list(map(as_number, as_ids[name].labels)) if is_number else [None]
        # Bands that were cut from a number, such as age, do not make that number an ID.
        if None not in numbers and all(
            _are_bands(others[one], subjects, numbers) for one in traits
        ):
            continue
        if any(_cross(others[a], others[b]) for a, b in combinations(traits, 2)):
            return RepeatedId(name, sizes, traits=traits, items=[])
    return None


def _likely_ids(
    profiles: dict[Any, Profile],
    usages: dict[Any, Usage],
    bins: dict[Any, Bins],
    selection: Selection,
) -> list[Any]:
    """Columns whose own values are not used come first, and then those with more values."""
    unbinned = {name: one for name, one in profiles.items() if name not in bins}
    values = {name: len(one.labels) for name, one in unbinned.items() if _may_be_id(one)}
    for name, one in bins.items():
        if (rows := one.value_rows) is not None and len(rows) >= _FEWEST_IDS and _are_shared(rows):
            values[name] = len(rows)
    ids = [name for name in values if name not in selection.given]
    return sorted(ids, key=lambda name: (usages[name].used and name not in bins, -values[name]))


def _ids_not_looked_at(source: Source, looked_at: set[Any]) -> dict[Any, Encoded]:
    """Rows depend on each other even if the call leaves their ID out, so look for it there too.

    A lazy query is not asked for such columns, since making them may run the caller's own code.
    """
    if source.is_lazy:
        return {}
    names = [name for name in source.names if name not in looked_at and name not in source.flags]
    ids = {}
    for name, column in _first_rows(source, names[:_MOST_OTHERS_TRIED]).items():
        # The column may have been left out because its values cannot be read.
        with suppress(ArithmeticError, TypeError, ValueError):
            if _starts_like_id(column):
                encoded = encode(column, _MOST_IDS)
                if _may_be_id(Profile.of(name, encoded, None, np.ones(len(column), bool))):
                    ids[name] = encoded
    return ids


def _starts_like_id(column: Column) -> bool:
    """Rule out measurements and free text by their first rows, which costs much less."""
    first = encode(column.head(_LABELS_CHECKED), _LABELS_CHECKED)
    if first.kind not in ("labels", "numbers") or _has_fractions(first.labels):
        return False
    codes = encode(column.head(_ROWS_GLANCED_AT), _ROWS_GLANCED_AT).codes
    return codes is not None and _repeats(codes)


def _may_be_id(profile: Profile) -> bool:
    if profile.kind not in ("labels", "numbers") or len(profile.labels) < _FEWEST_IDS:
        return False
    if profile.complete and not _are_shared(np.fromiter(profile.labels.values(), float)):
        return False
    return not _has_fractions(profile.labels)


def _are_shared(sizes: np.ndarray) -> bool:
    """Whether values with these numbers of rows repeat as an ID's would."""
    sizes = sizes.astype(float)
    return bool(sizes @ sizes >= _ROWS_PER_ID * sizes.sum() or sizes.max() >= _MANY_ROWS)


def _has_fractions(labels: Iterable[Any]) -> bool:
    numbers = map(as_number, islice(labels, _LABELS_CHECKED))
    return any(number is not None and not is_whole(number) for number in numbers)


def _repeats(subjects: np.ndarray) -> bool:
    """Whether IDs repeat. A few repeats suffice, as a shuffled input's first rows show few."""
    sizes = np.bincount(subjects[subjects >= 0], minlength=1)
    return bool(sizes.sum() > 1.05 * np.count_nonzero(sizes) or sizes.max() >= _MANY_ROWS)


def _within(groups: list[np.ndarray], subjects: np.ndarray) -> np.ndarray:
    """Number the subjects anew in each combination of some columns' levels."""
    if not groups:
        return subjects
    numbers = distinct_combinations(subjects + 1, *(codes + 1 for codes in groups))[1]
    return np.where(subjects >= 0, numbers, -1)


def _lies_in_runs(subjects: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.diff(subjects)) <= 1.1 * subjects.max())


def _numbers_rows(column: Encoded, subjects: np.ndarray) -> bool:
    """Whether a column numbers the rows of each subject, as a line number in an order does."""
    numbers = list(map(as_number, column.labels))
    if column.codes is None or not all(map(is_whole, numbers)):
        return False
    codes, subjects = _without_gaps(column.codes[: len(subjects)], subjects)
    places = np.array(numbers, float)[codes] - min(numbers, default=0)
    sizes = np.bincount(subjects)[subjects]
    return bool(np.count_nonzero(places < sizes) > _NEARLY_ALL * len(places))


def _without_gaps(*columns: np.ndarray) -> list[np.ndarray]:
    has_all = np.min(columns, axis=0) >= 0
    return [column[has_all] for column in columns]


def _distinct(*columns: np.ndarray) -> int:
    """Count the distinct combinations of values among the rows that have no gaps."""
    return len(distinct_combinations(*_without_gaps(*columns))[0][0])


def _is_fixed(values: np.ndarray, subjects: np.ndarray) -> bool:
    values, subjects = _without_gaps(values, subjects)
    shares = np.bincount(values) / max(len(values), 1)
    _, firsts, subject = np.unique(subjects, return_index=True, return_inverse=True)
    by_chance = (len(values) - len(firsts)) * (1 - shares @ shares)
    differing = np.count_nonzero(values != values[firsts][subject])
    return bool(by_chance >= _FEWEST_BY_CHANCE and differing <= _SLIPS * by_chance)


def _are_bands(values: np.ndarray, subjects: np.ndarray, numbers: list[Any]) -> bool:
    """Whether each level holds one unbroken run of the numbers."""
    values, subjects = _without_gaps(values, subjects)
    in_order = values[np.argsort(np.array(numbers, float)[subjects])]
    return bool(np.count_nonzero(np.diff(in_order)) <= len(np.unique(in_order)))


def _cross(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether neither column determines the other."""
    return _distinct(one, other) > max(_distinct(one), _distinct(other))


def _lists(subjects: np.ndarray, items: np.ndarray) -> bool:
    """Whether the rows list each subject's items.

    A subject has only some of the items, and has an item twice much less often than by chance.
    """
    sizes, totals = map(np.bincount, _without_gaps(subjects, items))
    rows, shares = int(sizes.sum()), totals / max(totals.sum(), 1)
    if not _FEWEST_ITEMS <= len(totals) <= rows / 2 or 2 * rows > len(sizes) * len(totals):
        return False
    values, uses = np.unique(sizes, return_counts=True)
    by_chance = rows - uses @ (1 - (1 - shares) ** values[:, None]).sum(axis=1)
    twice = rows - _distinct(subjects, items)
    return bool(len(values) > 2 and by_chance >= _FEWEST_BY_CHANCE and twice <= by_chance / 5)


def _first_rows(source: Source, names: list[Any]) -> dict[Any, Column]:
    """Return no column if the input cannot be read again, since a mere clue must not stop a job."""
    columns: Sequence[Column] = []
    # Any warnings about the files were already given in the first pass.
    with recording_warnings(quietly=True), suppress(ValueError, pl.exceptions.PolarsError):
        columns = next(iter(source.parts[0].batches(names)), []) if names else []
    return {name: column.head(_MOST_ROWS) for name, column in zip(names, columns, strict=False)}
