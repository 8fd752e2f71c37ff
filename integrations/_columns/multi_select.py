"""Questions with several answers, in one cell or in tick boxes, as a column for each option."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.text import plain_label, some_names

from .encoding import encode
from .rules import with_rules
from .selection import Conventions, column_name
from .sources import Column, Source, is_missing

_MOST_OPTIONS, _MOST_ANSWERS = 1000, 10**6
NO_OR_YES = pl.Series(["no", "yes", None], dtype=pl.Enum(["no", "yes"]))

_NOT_TICKED = "not ticked"
# Files may write a tick as 1 and as 1.0.
_MOST_SPELLINGS = 4
# The end of a name that tells an option from its question, as in "Q5_1", "Q5 [tea]" or "Q5a".
_OPTION = re.compile(r"(?s)(?<=[_:\[.?/-])[^_:\[.?/-]*$|(?<=\d)[a-z]$|\d+$")


def _answers(
    name: Any, column: Column, separator: str, conventions: Conventions
) -> tuple[list[set[str]], np.ndarray]:
    """Return the options of each distinct answer, and each row's answer or −1."""
    encoded = encode(column, _MOST_ANSWERS)
    if encoded.codes is None:
        raise ValueError(f"column {name!r} cannot be split: it does not hold short answers as text")
    # A column of single numbered options is read as floats where it has gaps.
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in encoded.labels]
    return [conventions.options_in(label, separator) for label in labels], encoded.codes


@dataclass(frozen=True, eq=False)
class _Options:
    name: Any
    separator: str
    options: dict[str, str]  # by the name of their column
    conventions: Conventions

    @property
    def inputs(self) -> list[Any]:
        return [self.name]

    def apply(self, columns: Mapping[Any, Column], names: Sequence[Any]) -> list[Column]:
        answers, codes = _answers(self.name, columns[self.name], self.separator, self.conventions)

        def ticks(option: str) -> pl.Series:
            by_answer = [option in chosen if chosen else 2 for chosen in answers]
            return NO_OR_YES.gather(np.array([*by_answer, 2], np.uint8)[codes])

        return [ticks(self.options[name]) for name in names]


def split_answers(source: Source, split: Any, conventions: Conventions) -> Source:
    """Replace each column of `split` by its options, which takes a pass over those columns."""
    if split is None:
        return source
    if not isinstance(split, Mapping) or not all(isinstance(s, str) and s for s in split.values()):
        raise ValueError(
            f'split must map columns to separators, such as {{"tools": ";"}}, got {split!r}'
        )
    separators = {column_name(source, "split", name): text for name, text in split.items()}
    options_seen: dict[Any, set[str]] = {name: set() for name in separators}
    for part in source.parts if separators else []:
        for columns in part.batches(list(separators)):
            for (name, separator), column in zip(separators.items(), columns, strict=True):
                options_seen[name].update(*_answers(name, column, separator, conventions)[0])
                if len(options_seen[name]) > _MOST_OPTIONS:
                    raise ValueError(
                        f"column {name!r} has over {_MOST_OPTIONS:,} options when split at "
                        f"{separator!r}, like free text; check the separator"
                    )
    made = {
        name: {f"{name}: {one}": one for one in sorted(options_seen[name])} for name in separators
    }
    names = [new for name in source.names for new in made.get(name, [name])]
    splits = [_Options(name, separators[name], made[name], conventions) for name in made]
    rules = {new: rule for rule in splits for new in rule.options}
    if clashes := [new for new in rules if names.count(new) > 1]:
        raise ValueError(f"splitting would repeat the name {some_names(clashes)}; rename a column")

    def schema() -> dict[Any, Any]:
        known = source.schema()
        return {name: NO_OR_YES.dtype if name in rules else known[name] for name in names}

    options = {name: list(new) for name, new in made.items()}
    return replace(with_rules(source, rules), names=names, schema=schema, options=options)


@dataclass(frozen=True, eq=False)
class TickBoxes:
    """The tick boxes of one question. Each holds one label or nothing, and gets two levels."""

    labels: dict[Any, str]  # by column

    @property
    def inputs(self) -> list[Any]:
        return list(self.labels)

    def apply(self, columns: Mapping[Any, Column], names: Sequence[Any]) -> list[Column]:
        ticks = {name: ~is_missing(columns[name]) for name in self.labels}
        # A row with no tick skipped the question. With a single box, a blank means "not ticked".
        has_skipped = ~np.any(list(ticks.values()), axis=0) & (len(ticks) > 1)

        def filled(name: Any) -> pl.Series:
            label = self.labels[name]
            levels = [_NOT_TICKED if label != _NOT_TICKED else "blank", label]
            places = np.where(has_skipped, np.uint8(2), ticks[name])
            return pl.Series([*levels, None], dtype=pl.Enum(levels)).gather(places)

        return list(map(filled, names))


def find_tick_boxes(source: Source, conventions: Conventions) -> dict[Any, TickBoxes]:
    """Return the question of each tick box. This takes a pass over all columns, tested or not."""
    uses = Counter(source.names)
    options = {name for names in source.options.values() for name in names}
    names = [name for name in source.names if uses[name] == 1 and name not in options]
    questions = map(TickBoxes, _by_question(source.names, _only_labels(source, names, conventions)))
    return {name: question for question in questions for name in question.labels}


def _only_labels(source: Source, names: list[Any], conventions: Conventions) -> dict[Any, str]:
    """Return the label of each column that holds only one label and has gaps."""
    labels: dict[Any, set[Any]] = {name: set() for name in names}
    gappy = set()
    for part in source.parts if names else []:
        for columns in part.batches(names):
            for name, column in zip(names, columns, strict=True):
                if name in labels:
                    encoded = encode(column, _MOST_SPELLINGS)
                    seen = {*labels[name], *encoded.labels}
                    usual = conventions.usual_spellings(seen) if source.is_text else {}
                    labels[name] = {usual.get(label, label) for label in seen}
                    if encoded.missing.any():
                        gappy.add(name)
                    if encoded.codes is None or len(labels[name]) > 1:
                        del labels[name]
    return {name: plain_label(*seen) for name, seen in labels.items() if seen and name in gappy}


def _by_question(names: list[Any], labels: dict[Any, str]) -> list[dict[Any, str]]:
    """Group the tick boxes into questions.

    Two neighbouring boxes belong to one question if their names share a stem. They also do if
    neither name shares a stem with any neighbour.
    """
    stems = {name: stem_of(str(name), label) for name, label in labels.items()}
    neighbours = [(a, b) for a, b in pairwise(names) if a in labels and b in labels]
    sharing = {
        (a, b)
        for a, b in neighbours
        if any(stems[one] and str(other).startswith(stems[one]) for one, other in ((a, b), (b, a)))
    }
    has_stem = {name for pair in sharing for name in pair}
    follows = {b for a, b in neighbours if (a, b) in sharing or has_stem.isdisjoint((a, b))}
    questions: list[dict[Any, str]] = []
    for name, label in labels.items():
        if name not in follows:
            questions.append({})
        questions[-1][name] = label
    return questions


def stem_of(name: str, label: str) -> str:
    """
    >>> stem_of("Pies? - Apple/pear", "Apple/pear"), stem_of("Q5_12", "x"), stem_of("tea", "x")
    ('Pies? - ', 'Q5_', '')
    """
    if len(label) > 1 and name.rstrip("])").endswith(label.rstrip("])")):
        return name[: name.rindex(label.rstrip("])"))]
    option = _OPTION.search(name)
    return name[: option.start()] if option else ""
