"""Point out columns that were left out, or whose tests would not say what the caller expects."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import some_names

from .._columns.plan import Plan
from .._columns.profile import Profile
from .._columns.selection import Selection
from .._columns.spellings import as_number, is_whole, spells_time
from .._columns.usage import MAX_NUMERIC_LEVELS, listed_by_reason

_HARDLY_REPEATING = 0.8


def advice_on_left_out(plan: Plan) -> Iterator[str]:
    if missed := {name: usage for name, usage in plan.left_out.items() if not usage.expected}:
        reasons = listed_by_reason(missed)
        inspect = Argument("inspect_columns", form="function")
        yield Message("left out ", reasons, ". ", inspect, " lists every column")


def advice_on_unfit_columns(
    profiles: dict[Any, Profile], selection: Selection, tests: tuple[str, ...]
) -> Iterator[str]:
    """`profiles` are those of the columns in use."""
    named = set(selection.named)
    if sparse := [name for name, one in profiles.items() if name in named and _hardly_repeats(one)]:
        yield Message(
            f"hardly any value repeats in {some_names(sparse)}, so no test can find a dependence "
            "there; for numbers, dates or times, use ",
            Argument("bins"),
        )
    for name in (name for name in profiles if name in named and name not in sparse):
        # Naming a column is the way to use numbered levels or strata, however many they are.
        most_codes = selection.max_levels if name in selection.targets else math.inf
        if _is_measurement(profiles[name], most_codes):
            yield Message(
                f"{some_names([name])} looks like a measurement, and each of its "
                f"{len(profiles[name].labels):,} values is taken as a category, which is slow and "
                "finds little; use ",
                # A comparison has that default, which passes over numbers that are stored as text.
                Argument("bins", {name: "auto"} if selection.purpose == "compare" else "auto"),
            )
    if "trend" not in tests:
        return
    ranked = {name: one for name, one in profiles.items() if name not in selection.given}
    unordered = [name for name, one in ranked.items() if not one.is_ordered and len(one.labels) > 2]
    if unordered:
        yield Message(
            f"trend cannot tell the order of the levels of {some_names(unordered)}, and takes "
            f"those of {unordered[0]!r} as {some_names(profiles[unordered[0]].ordered_labels())}; "
            "give the real one in ",
            Argument("order"),
        )
    if uneven := [name for name in ranked if _is_uneven(ranked[name])]:
        yield (
            f"trend takes levels as evenly spaced, so it ranks the numbers in {some_names(uneven)}"
            f", such as {some_names(profiles[uneven[0]].ordered_labels())}, and ignores their gaps"
        )


def _is_uneven(profile: Profile) -> bool:
    numbers = [as_number(label) for label in profile.labels]
    if len(numbers) < 3 or not profile.is_ordered or None in numbers:
        return False
    first, *gaps = (b - a for a, b in pairwise(sorted(map(float, numbers))))
    return not all(math.isclose(gap, first, rel_tol=1e-5) for gap in gaps)


def _is_measurement(profile: Profile, most_codes: float) -> bool:
    """Whether the column has many values with fractions, or too many values to be codes."""
    if len(profile.labels) <= MAX_NUMERIC_LEVELS or profile.declared_order:
        return False
    if profile.kind == "times" or all(map(spells_time, profile.labels)):
        return len(profile.labels) > most_codes
    numbers = list(map(as_number, profile.labels))
    return None not in numbers and (len(numbers) > most_codes or not all(map(is_whole, numbers)))


def _hardly_repeats(profile: Profile) -> bool:
    singles = sum(count == 1 for count in profile.labels.values())
    return singles > max(MAX_NUMERIC_LEVELS, _HARDLY_REPEATING * profile.n_present)
