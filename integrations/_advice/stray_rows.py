"""Find rows of totals or units, further headers, and people who refused every question.

In several columns, such a row has a level that no other row has. Any two of those columns then seem
to depend on each other, with a V of up to 0.7.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgpu._support.messages import Message
from ctgpu._support.text import shorten, some_names

from .._columns.profile import MOST_WATCHED_LEVELS, Profile
from .._columns.sources import RowsToDrop, Source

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


def advice_on_stray_rows(
    profiles: dict[Any, Profile], part_rows: list[int], source: Source
) -> Iterator[str]:
    """Yield at most one warning. `part_rows` are the lengths of the source's parts."""
    strays = _find(profiles, is_transposed=bool(source.transposed_columns))
    starts = np.cumsum([0, *part_rows])
    by_part = defaultdict(list)
    for row in strays:
        part = int(np.searchsorted(starts, row, "right")) - 1
        by_part[part].append(row - int(starts[part]))
    for part, part_strays in by_part.items():
        rows = RowsToDrop(part, part_strays, part_rows[part])
        if source.is_header_settled:
            rows = rows._replace(rows=part_strays[rows.at_top :])
        if rows.rows:
            levels = strays[rows.rows[0] + int(starts[part])]
            others = f". {len(by_part) - 1} more file(s) have such rows" * (len(by_part) > 1)
            yield _warning(rows, levels, source) + others
            return


def _find(profiles: dict[Any, Profile], *, is_transposed: bool) -> dict[int, dict[Any, Any]]:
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
        which, kind = (
            f"the file's column {some_names(names)}",
            "looks like an annotation or a total",
        )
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
