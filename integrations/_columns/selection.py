"""Which columns a screen uses, and what it says about the others."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from ctgpu._limits import MAX_CELLS
from ctgpu._text import some_names

from .numbers import as_number, is_whole
from .profile import Profile
from .request import Request

MAX_NUMERIC_LEVELS = 20
_NAME_THEM = "name in columns= to use"


@dataclass(frozen=True)
class Verdict:
    used: bool
    reason: str
    remedy: str = ""
    expected: bool = False  # nobody would miss the column, so it needs no warning

    def __str__(self) -> str:
        return f"{self.reason}; {self.remedy}" if self.remedy else self.reason


def judge(profiles: dict[Any, Profile], request: Request, is_text: bool) -> dict[Any, Verdict]:
    named = set(request.named)
    return {
        name: _named(profile) if name in named else _unnamed(profile, request, is_text)
        for name, profile in profiles.items()
    }


def _named(profile: Profile) -> Verdict:
    if profile.kind == "nested":
        return Verdict(False, "lists or records in its cells", "explode or join them first")
    if not profile.complete:
        return Verdict(False, f"too many levels for the limit of {MAX_CELLS:,} cells", "merge them")
    return Verdict(True, "named")


def _unnamed(profile: Profile, request: Request, is_text: bool) -> Verdict:
    if profile.kind == "nested":
        return _named(profile)
    if not profile.n_present:
        return Verdict(False, "no values")
    if profile.kind == "times":
        return Verdict(False, "dates or times", _NAME_THEM, expected=True)
    numeric = profile.kind == "numbers"
    if is_text and profile.kind == "labels":
        numeric = all(as_number(label) is not None for label in profile.labels)
    if numeric and not all(is_whole(as_number(label)) for label in profile.labels):
        return Verdict(False, "measurements", f"bin them, or {_NAME_THEM}", expected=not is_text)
    levels = profile.level_count(request.missing)
    if levels == 1 and profile.n_missing:
        return Verdict(False, "one label or nothing", 'for tick boxes, use missing="level"')
    if levels == 1:
        return Verdict(False, "constant")
    if numeric and levels > min(MAX_NUMERIC_LEVELS, request.max_levels):
        most = min(MAX_NUMERIC_LEVELS, request.max_levels)
        return Verdict(
            False, f"whole numbers with over {most} levels", f"bin them, or {_NAME_THEM}"
        )
    if levels > request.max_levels or not profile.complete:
        reason = f"over {request.max_levels} levels, like an ID or free text"
        return Verdict(False, reason, "raise max_levels= to use")
    if len(profile.labels) == profile.n_present > MAX_NUMERIC_LEVELS:
        return Verdict(False, "no value occurs twice, like an ID or free text", _NAME_THEM)
    return Verdict(True, "whole numbers with few levels" if numeric else "categorical")


def left_out(verdicts: dict[Any, Verdict], everything: bool = False) -> str:
    """List the columns that are not used, by reason."""
    by_reason = defaultdict(list)
    for name, verdict in verdicts.items():
        if not verdict.used and (everything or not verdict.expected):
            by_reason[str(verdict)].append(name)
    return "; ".join(f"{some_names(names)} ({reason})" for reason, names in by_reason.items())
