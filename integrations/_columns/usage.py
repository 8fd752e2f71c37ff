"""Which columns a screen uses, and what it says about the others."""

import re
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import MAX_CELLS
from ctgpu._support.text import some_names

from .profile import Profile
from .selection import Selection
from .sources import Source
from .spellings import as_number, is_whole

MAX_NUMERIC_LEVELS = 20
_NAME_THEM = Message("name in ", Argument("columns"), " to use")
_BIN_THEM = Message("bin them with ", Argument("bins"), ", or ", _NAME_THEM)
# Words such as "?" that a column of numbers may hold and still count as one.
_MAX_STRAY_WORDS = 3
_SAVED_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class Usage:
    """Whether a screen uses a column, and why."""

    reason: str
    remedy: str = ""
    used: bool = False
    expected: bool = False  # nobody would miss the column, so it needs no warning

    @property
    def message(self) -> Message:
        return Message(self.reason, "; ", self.remedy) if self.remedy else Message(self.reason)


_BINNED = Usage("binned", used=True)
_FEW_NUMBERS = Usage("whole numbers with few levels", used=True)
_CATEGORICAL = Usage("categorical", used=True)


def is_saved_index(name: Any) -> bool:
    return _SAVED_INDEX.fullmatch(str(name)) is not None


def usage_of(
    profiles: dict[Any, Profile], selection: Selection, source: Source, binned: Container[Any]
) -> dict[Any, Usage]:
    chosen, named, excluded = set(selection.names), set(selection.named), set(selection.excluded)

    def usage(name: Any, profile: Profile) -> Usage:
        if name not in chosen:
            return Usage("excluded" if name in excluded else "not named")
        if name in binned and (name in named or profile.level_count(selection.missing) > 1):
            return _BINNED
        if name in binned:
            return Usage("constant")
        if name in named:
            return _named(profile)
        if is_saved_index(name):
            return Usage("a row index that pandas saved", _NAME_THEM, expected=True)
        return _unnamed(profile, selection, source)

    return {name: usage(name, profile) for name, profile in profiles.items()}


def _named(profile: Profile) -> Usage:
    if profile.kind == "nested":
        return Usage("lists or records in its cells", "explode or join them first")
    if not profile.complete:
        return Usage(f"too many levels for the limit of {MAX_CELLS:,} cells", "merge them")
    return Usage("named", used=True)


def _unnamed(profile: Profile, selection: Selection, source: Source) -> Usage:
    # The caller can see a frame's types, so a screen leaves out its times and measurements without
    # a warning. A ranking of links would mislead without them.
    is_expected = not source.paths and selection.purpose != "explain"
    if profile.kind == "nested":
        return _named(profile)
    if not profile.n_present:
        return Usage("no values")
    if profile.kind == "times":
        return Usage("dates or times", _BIN_THEM, expected=is_expected)
    spells_time = selection.conventions.spells_time
    if len(profile.labels) > MAX_NUMERIC_LEVELS and all(map(spells_time, profile.labels)):
        return Usage("dates or times", _BIN_THEM)
    numeric = profile.kind == "numbers"
    if source.is_text and profile.kind == "labels":
        words = sorted(label for label in profile.labels if as_number(label) is None)
        numeric, numbers = not words, len(profile.labels) - len(words)
        if 0 < len(words) <= _MAX_STRAY_WORDS and numbers > MAX_NUMERIC_LEVELS:
            reason = f"over {MAX_NUMERIC_LEVELS} different numbers besides {some_names(words)}"
            return Usage(reason, "make the words missing and " + _BIN_THEM)
    if numeric and not all(map(is_whole, map(as_number, profile.labels))):
        return Usage("measurements", _BIN_THEM, expected=is_expected)
    levels = profile.level_count(selection.missing)
    if levels == 1 and profile.n_missing:
        remedy = Message("for tick boxes, use ", Argument("missing", "unticked"))
        return Usage("one label or nothing", remedy)
    if levels == 1:
        return Usage("constant")
    if numeric and levels > (most := min(MAX_NUMERIC_LEVELS, selection.max_levels)):
        return Usage(f"whole numbers with over {most} levels", _BIN_THEM)
    if levels > selection.max_levels or not profile.complete:
        reason = f"over {selection.max_levels} levels, like an ID or free text"
        return Usage(reason, Message("raise ", Argument("max_levels"), " to use"))
    if len(profile.labels) == profile.n_present > MAX_NUMERIC_LEVELS:
        return Usage("no value occurs twice, like an ID or free text", _NAME_THEM)
    return _FEW_NUMBERS if numeric else _CATEGORICAL


def listed_by_reason(usages: dict[Any, Usage]) -> Message:
    by_reason = defaultdict(list)
    for name, usage in usages.items():
        by_reason[usage.message].append(name)
    return Message.joined(
        "; ",
        (Message(f"{some_names(names)} (", reason, ")") for reason, names in by_reason.items()),
    )
