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
_COLUMNS_LISTED = 4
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


def doubtful_labels(profiles: dict[Any, Profile]) -> list[str]:
    """Point out labels in a file that are probably not meant as they were read."""
    variants, blanks = [], []
    for name, profile in profiles.items():
        spellings = defaultdict(list)
        for label in sorted(label for label in profile.labels if isinstance(label, str)):
            spellings[label.lower()].append(label)
        if clashes := [group for group in spellings.values() if len(group) > 1]:
            shown = " / ".join(some_names([label]) for label in clashes[0])
            more = f" and {len(clashes) - 1} more" if len(clashes) > 1 else ""
            variants.append(f"{shown}{more} in {some_names([name])}")
        if "" in spellings:
            blanks.append(name)
    doubts = []
    if variants:
        listed = "; ".join(variants[:_COLUMNS_LISTED])
        if len(variants) > _COLUMNS_LISTED:
            listed += f"; others in {len(variants) - _COLUMNS_LISTED} more columns"
        doubts.append(
            f"labels that differ only in case stay apart: {listed}. --fold-case merges them"
        )
    if blanks:
        doubts.append(
            f"empty text is a level in {some_names(blanks)}; add --na '' to make it missing"
        )
    return doubts
