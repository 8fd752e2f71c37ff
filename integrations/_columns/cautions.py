"""Point out columns whose tests would run, but not say what the caller expects."""

from collections.abc import Iterator
from typing import Any

from ctgpu._support.text import some_names

from .profile import Profile
from .request import Request
from .selection import MAX_NUMERIC_LEVELS

_HARDLY_REPEATING = 0.8


def cautions(
    profiles: dict[Any, Profile], request: Request, tests: tuple[str, ...]
) -> Iterator[str]:
    """`profiles` are those of the columns in use."""
    named = set(request.named)
    if sparse := [name for name, one in profiles.items() if name in named and _hardly_repeats(one)]:
        yield (
            f"hardly any value repeats in {some_names(sparse)}, so no test can find a dependence "
            "there; for numbers, dates or times, use bins="
        )
    unordered = [
        name
        for name, one in profiles.items()
        if name not in request.given and not one.is_ordered and len(one.labels) > 2
    ]
    if "trend" in tests and unordered:
        yield (
            f"trend cannot tell the order of the levels of {some_names(unordered)}, and takes "
            f"those of {unordered[0]!r} as {some_names(profiles[unordered[0]].ordered_labels())}; "
            "give the real order with an ordered categorical or an enum, or replace them by numbers"
        )


def _hardly_repeats(profile: Profile) -> bool:
    singles = sum(count == 1 for count in profile.labels.values())
    return singles > max(MAX_NUMERIC_LEVELS, _HARDLY_REPEATING * profile.n_present)
