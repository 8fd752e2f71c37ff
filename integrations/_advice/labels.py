"""Point out labels that are probably not meant as they were read."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import some_names

from .._columns.profile import Profile
from .._columns.shared_labels import shared_labels
from .._columns.sources import Source
from .._columns.spellings import as_number, doubtful_merges, options_in, spell_numbers

_COLUMNS_LISTED = 4
_WORDS_FOR_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?"}
_MARKS_FOR_MISSING = {"-", "--", "."}  # but only among numbers
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
# A hyphen between letters. Beside a digit or at the end, as in "A-", a hyphen may be a minus or
# mark a range.
_HYPHEN = re.compile(r"(?<=[^\W\d]) ?- ?(?=[^\W\d])")

_SEPARATORS = ";|,"
_MOST_OPTIONS = 60

_TOP_PAIRS = 20


def advice_on_labels(profiles: dict[Any, Profile], source: Source) -> Iterator[str]:
    levels = {name: list(one.labels) for name, one in profiles.items() if one.kind == "labels"}
    texts = {
        name: sorted(label for label in labels if isinstance(label, str))
        for name, labels in (levels | source.items).items()
    }
    is_file = bool(source.paths) or source.is_text
    by_hand = f"Edit the {'file' if is_file else 'column'} to merge them"
    if listed := _clashes(texts, str.lower if is_file else _without_case_of_words):
        fix = Message(Argument("fold_case", True), " merges them") if is_file else by_hand
        yield Message(f"labels that differ only in case stay apart: {listed}. ", fix)
    if listed := _clashes(texts, _look):
        yield f"labels that look alike stay apart: {listed}. {by_hand}"
    if listed := _merged_codes(profiles):
        yield (
            f"labels that spell one number count as one level: {listed}. If they are different "
            "codes, load the column into a frame as text"
        )
    # In a frame, the caller has decided what is missing.
    if not is_file:
        return
    if blanks := [name for name, labels in texts.items() if "" in labels]:
        yield Message(
            f"empty text is a level in {some_names(blanks)}; add ",
            Argument("na", [""]),
            " to make it missing",
        )
    words = {
        (name, label)
        for name, labels in texts.items()
        for label in labels
        if label.lower() in _WORDS_FOR_MISSING
        or (label in _MARKS_FOR_MISSING and spell_numbers(set(labels) - _MARKS_FOR_MISSING))
    }
    if words:
        names, labels = (sorted(set(side)) for side in zip(*words, strict=True))
        yield Message(
            f"{some_names(labels)} counts as an answer in {some_names(names)}; "
            "if it means missing, list it with ",
            Argument("na"),
        )


def _merged_codes(profiles: dict[Any, Profile]) -> str:
    """List merged labels such as 3.1 and 3.10, which may be versions or numbered questions."""
    merged = {
        name: [label for labels in doubtful_merges(one.respelled) for label in labels]
        for name, one in profiles.items()
        if one.respelled
    }
    return _clashes(merged, lambda label: str(as_number(label)))


def _without_case_of_words(label: str) -> str:
    """The case of a short code, such as the genotype Aa, is often meant."""
    return label.lower() if len(label) > 2 else label


@lru_cache(2**12)
def _look(label: str) -> str:
    """Ignore spacing, a hyphen after a word, letter width, a closing full stop and the 0 of 1.0."""
    plain = _HYPHEN.sub(" ", unicodedata.normalize("NFKC", label).translate(_DASHES))
    plain = " ".join(plain.split()).removesuffix(".")
    plain = re.sub(r"(?<=[^\W\d]{2}) (?=[^\W\d]{2})| (?=-)|(?<=-) ", "", plain)
    return re.sub(r"(?<=\d)[.,]00?$", "", plain)


def _clashes(texts: dict[Any, list[str]], simplify: Callable[[str], str]) -> str:
    """List, column by column, the labels that `simplify` would merge."""
    clashes = []
    for name, labels in texts.items():
        if len(set(map(simplify, labels))) == len(labels):
            continue
        spellings = defaultdict(list)
        for label in labels:
            spellings[simplify(label)].append(label)
        first, *others = (group for group in spellings.values() if len(group) > 1)
        shown = " / ".join(some_names([label]) for label in first)
        more = f" and {len(others)} more" if others else ""
        clashes.append(f"{shown}{more} in {some_names([name])}")
    if len(clashes) > _COLUMNS_LISTED:
        clashes[_COLUMNS_LISTED:] = [f"others in {len(clashes) - _COLUMNS_LISTED} more column(s)"]
    return "; ".join(clashes)


def advice_on_options(profiles: dict[Any, Profile]) -> Iterator[str]:
    separators = {name: _separator(profile) for name, profile in profiles.items()}
    if multiple := [name for name in separators if separators[name]]:
        yield Message(
            f"{some_names(multiple)} seems to hold several options in each answer; for a yes/no "
            "column of each, use ",
            Argument("split", {multiple[0]: separators[multiple[0]]}),
        )


def _separator(profile: Profile) -> str | None:
    """Find a separator that joins a few options, some of which also occur as whole answers."""
    if profile.kind != "labels":
        return None
    labels = [label for label in profile.labels if isinstance(label, str)]
    for separator in _SEPARATORS:
        joined = [label for label in labels if separator in label and as_number(label) is None]
        joined = [label for label in joined if len(options_in(label, separator)) > 1]
        if not joined:
            continue
        uses = Counter(option for label in joined for option in options_in(label, separator))
        alone = uses.keys() & {label.strip() for label in labels}
        # Free text has commas too, but hardly repeats what lies between them.
        if len(alone) > 1 and len(uses) <= min(_MOST_OPTIONS, (uses.total() + len(alone)) / 2):
            return separator
    return None


def advice_on_shared_labels(
    dataset: Dataset, significant: np.ndarray, is_file: bool
) -> Iterator[str]:
    """`significant` are pairs [pair, 2], the leading ones first."""
    top = significant[:_TOP_PAIRS]
    carried = shared_labels(dataset, top)
    for is_gap in (True, False):
        if not (found := [one for one in carried if (one.label is None) == is_gap]):
            continue
        x, y = (some_names([dataset.names[column]]) for column in found[0].ends)
        opening = f"{len(found)} of the top {len(top)} pairs, such as {x} and {y}, mostly say that "
        if is_gap:
            yield Message(
                opening + "the same rows lack both values, as when people skip a section; use ",
                Argument("missing", "drop"),
                ", or ",
                Argument("missing", "unticked"),
                " for tick boxes",
            )
            continue
        labels = [label for label, _ in Counter(one.label for one in found).most_common()]
        fix = Message("list it in ", Argument("na", labels[:1])) if is_file else "make it missing"
        yield Message(
            opening + f"the same rows have {some_names(labels)} in both. If that means not asked "
            "or refused, ",
            fix,
        )
