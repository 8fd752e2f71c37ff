"""Point out labels in a file that are probably not meant as they were read."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ctgpu._text import some_names

from .profile import Profile

_COLUMNS_LISTED = 4


def doubtful_labels(profiles: dict[Any, Profile]) -> list[str]:
    texts = {
        name: sorted(label for label in profile.labels if isinstance(label, str))
        for name, profile in profiles.items()
    }
    doubts = []
    if listed := _clashes(texts, str.lower):
        doubts.append(
            f"labels that differ only in case stay apart: {listed}. --fold-case merges them"
        )
    if listed := _clashes(texts, _look):
        doubts.append(f"labels that look alike stay apart: {listed}. Edit the file to merge them")
    if blanks := [name for name, labels in texts.items() if "" in labels]:
        doubts.append(
            f"empty text is a level in {some_names(blanks)}; add --na '' to make it missing"
        )
    return doubts


def _look(label: str) -> str:
    """Ignore spacing, the width of letters and a closing full stop."""
    return " ".join(unicodedata.normalize("NFKC", label).split()).removesuffix(".")


def _clashes(texts: dict[Any, list[str]], simplify: Callable[[str], str]) -> str:
    """List, column by column, the labels that `simplify` would merge."""
    found = []
    for name, labels in texts.items():
        spellings = defaultdict(list)
        for label in labels:
            spellings[simplify(label)].append(label)
        if groups := [group for group in spellings.values() if len(group) > 1]:
            shown = " / ".join(some_names([label]) for label in groups[0])
            more = f" and {len(groups) - 1} more" if len(groups) > 1 else ""
            found.append(f"{shown}{more} in {some_names([name])}")
    if len(found) > _COLUMNS_LISTED:
        found[_COLUMNS_LISTED:] = [f"others in {len(found) - _COLUMNS_LISTED} more column(s)"]
    return "; ".join(found)
