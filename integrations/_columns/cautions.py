"""Point out columns whose tests would run, but not say what the caller expects."""

from collections.abc import Iterator
from typing import Any

from ctgpu._support.text import some_names

from .profile import Profile
from .request import Request
from .selection import MAX_NUMERIC_LEVELS
from .spellings import as_number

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
    tested = {name: one for name, one in profiles.items() if name not in request.given}
    if "trend" in tests and (
        unordered := [name for name in tested if _is_alphabetical(tested[name])]
    ):
        yield (
            f"trend takes the levels of {some_names(unordered)} in alphabetical order; give the "
            "real one with an ordered categorical or an enum, or number the levels"
        )


def _hardly_repeats(profile: Profile) -> bool:
    singles = sum(count == 1 for count in profile.labels.values())
    return singles > max(MAX_NUMERIC_LEVELS, _HARDLY_REPEATING * profile.n_present)


def _is_alphabetical(profile: Profile) -> bool:
    if profile.kind != "labels" or profile.is_ordered or len(profile.labels) < 3:
        return False
    labels = profile.ordered_labels()
    words = [label for label in labels if isinstance(label, str) and as_number(label) is None]
    return (
        len(words) > 1 and words == sorted(words) and not all(word[:1].isdigit() for word in words)
    )
