"""Point out rows that are not one observation each: stray rows, and tables of counts."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import MAX_N
from ctgpu._support.text import shorten, some_names

from .._columns.encoding import Encoded
from .._columns.profile import MOST_WATCHED_LEVELS, Profile
from .._columns.reader import SourceProfile
from .._columns.selection import Selection
from .._columns.sources import RowsToDrop, Source
from .._columns.spellings import as_number, is_whole

# A lone level occurs in only one row. A column is watched only if its other levels repeat: it may
# have one lone level for every 10 rows, and 5 at most.
_ROWS_PER_LONE_LEVEL, _MOST_LONE_LEVELS = 10, 5
# A transposed file may have many columns of annotations beside few samples.
_ROWS_PER_ANNOTATION, _MOST_ANNOTATIONS = 3, 30
_FEWEST_ROWS, _ROWS_PER_LEVEL = 5, 2
# A row with lone levels in at most half the watched columns is stray only if it has `_SEVERAL` or
# more, and if chance would give fewer than `_SELDOM` such rows.
_SEVERAL, _SELDOM = 3, 0.002
_ROWS_NAMED, _LEVELS_NAMED = 5, 2

_MOST_SIDE, _MOST_COLUMNS, _MOST_LEVELS = 30, 12, 17
# A frequency table never repeats a combination of levels. Having no repeats is evidence of such a
# table only if random rows would give at least this many equal pairs.
_TELLING_REPEATS = 1.4
_FEWEST_SUBJECTS = 5
_LEAST_SURVEY_WEIGHT, _FEWEST_RESPONDENTS = 50, 50


def advice_on_stray_rows(seen: SourceProfile, source: Source) -> Iterator[str]:
    """Find rows of totals or units, further headers, and people who refused every question.

    In several columns, such a row has a level that no other row has. Any two of those columns then
    seem to depend on each other, with a V of up to 0.7. This yields at most one warning.
    """
    strays = _stray_rows(seen.columns, is_transposed=bool(source.transposed_columns))
    starts = np.cumsum([0, *seen.part_rows])
    by_part = defaultdict(list)
    for row in strays:
        part = int(np.searchsorted(starts, row, "right")) - 1
        by_part[part].append(row - int(starts[part]))
    for part, part_strays in by_part.items():
        rows = RowsToDrop(part, part_strays, seen.part_rows[part])
        if source.is_header_settled:
            rows = rows._replace(rows=part_strays[rows.at_top :])
        if rows.rows:
            levels = strays[rows.rows[0] + int(starts[part])]
            others = f". {len(by_part) - 1} more file(s) have such rows" * (len(by_part) > 1)
            yield _warning(rows, levels, source) + others
            return


def _stray_rows(profiles: dict[Any, Profile], *, is_transposed: bool) -> dict[int, dict[Any, Any]]:
    """Return the stray rows in their order, each with its lone levels by column."""
    limits = (
        (_ROWS_PER_ANNOTATION, _MOST_ANNOTATIONS)
        if is_transposed
        else (_ROWS_PER_LONE_LEVEL, _MOST_LONE_LEVELS)
    )
    watched = {name: one for name, one in profiles.items() if _repeats(one, *limits)}
    lone_levels: dict[int, dict[Any, Any]] = defaultdict(dict)
    for name, profile in watched.items():
        for label, row in profile.lone_levels.items():
            is_rare = profile.labels[label] <= max(profile.n_present / _ROWS_PER_LONE_LEVEL, 1)
            if is_rare or str(label) != str(name):
                lone_levels[row][name] = label
    rows = max((one.rows for one in watched.values()), default=1)
    by_chance = sum(map(len, lone_levels.values())) / rows

    def is_stray(count: int) -> bool:
        if 2 * count > len(watched):
            return count > 1
        log_expected = math.log(rows) + count * math.log(by_chance) - math.lgamma(count + 1)
        return count >= _SEVERAL and log_expected < math.log(_SELDOM)

    return {row: levels for row, levels in sorted(lone_levels.items()) if is_stray(len(levels))}


def _repeats(profile: Profile, rows_per_lone_level: int, most_lone_levels: int) -> bool:
    lone = len(profile.lone_levels)
    others = len(profile.labels) - lone
    return (
        profile.complete
        and len(profile.labels) <= MOST_WATCHED_LEVELS
        and others > 1
        and profile.rows >= max(_FEWEST_ROWS, _ROWS_PER_LEVEL * others)
        and lone <= min(max(profile.n_present // rows_per_lone_level, 1), most_lone_levels)
    )


def _warning(rows: RowsToDrop, levels: dict[Any, Any], source: Source) -> Message:
    count = len(rows.rows)
    numbers = ", ".join(f"{row + 1:,}" for row in rows.rows[:_ROWS_NAMED])
    which = f"row {numbers}{', …' * (count > _ROWS_NAMED)} of the data"
    if rows.at_top == count:
        which, kind = f"the first {count} row(s), {which},", "looks like a second header or units"
    elif rows.at_end == count:
        which, kind = f"the last {count} row(s), {which},", "looks like totals or notes"
    else:
        kind = "looks like totals, or like someone who refused to answer"
    if sum(str(name) == label for name, label in levels.items()) > 1:
        kind = "repeats the header, as where files were joined"
    variables = "columns"
    if source.transposed_columns:
        names = [source.transposed_columns[rows.part][row] for row in rows.rows]
        which = f"the file's column {some_names(names)}"
        kind = "looks like an annotation or a total"
        variables = "of the file's rows"
    examples = ", ".join(
        f"{shorten(repr(label), 30)} in {some_names([name])}"
        for name, label in list(levels.items())[:_LEVELS_NAMED]
    )
    where = Message(source.part_names[rows.part], ": ") if source.part_names else ""
    return Message(
        where,
        f"{which} has a level of its own in {len(levels)} {variables} ({examples}), which makes "
        f"them seem to depend on each other. That {kind}; if so, ",
        source.how_to_drop(rows),
    )


def advice_on_lacking_rows(seen: SourceProfile, selection: Selection) -> Iterator[str]:
    are_all_lost = not any(profile.rows for profile in seen.columns.values())
    # If the strata have left no row, an error says so.
    if seen.lacking_rows and not (are_all_lost and selection.given):
        names = some_names(selection.required)
        yield f"left out {seen.lacking_rows:,} row(s) that have no value in {names}"
    for name in selection.by if selection.missing != "level" else ():
        if lacking := seen.columns[name].n_missing:
            yield f"left out {lacking:,} observation(s) that have no value in {some_names([name])}"


def advice_on_counts(seen: SourceProfile, source: Source, selection: Selection) -> Iterator[str]:
    """Tell a table of counts from a row for each person, by its shape."""
    profiles, first, least_weight = seen.columns, seen.first_batch, seen.least_weight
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
    return is_plain and all(is_whole(number) and 0 <= number <= MAX_N for number in numbers)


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
