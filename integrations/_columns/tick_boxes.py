"""Tick boxes, which hold one label or nothing, as two levels within their question."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.text import plain_label

from .encoding import encode
from .selection import Selection
from .sources import Column, Part, Source, is_missing
from .spellings import usual_spellings

_NOT_TICKED = "not ticked"
# Files may write a tick as 1 and as 1.0.
_MOST_SPELLINGS = 4
# The end of a name that tells an option from its question, as in "Q5_1", "Q5 [tea]" or "Q5a".
_OPTION = re.compile(r"(?s)(?<=[_:\[.?/-])[^_:\[.?/-]*$|(?<=\d)[a-z]$|\d+$")


@dataclass(frozen=True)
class _Ticked:
    part: Part
    questions: list[dict[Any, str]]  # each with the labels of its columns

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        wanted = set(names)
        questions = [boxes for boxes in self.questions if not wanted.isdisjoint(boxes)]
        needed = list(dict.fromkeys([*names, *(name for boxes in questions for name in boxes)]))
        for columns in self.part.batches(needed):
            by_name = dict(zip(needed, columns, strict=True))
            for boxes in questions:
                ticks = np.array([~is_missing(by_name[name]) for name in boxes], np.uint8)
                # A row with no tick skipped the question. With a single box, a blank means "not
                # ticked".
                ticks[:, ~ticks.any(axis=0) & (len(boxes) > 1)] = 2
                for (name, label), box_ticks in zip(boxes.items(), ticks, strict=True):
                    levels = [_NOT_TICKED if label != _NOT_TICKED else "blank", label]
                    by_name[name] = pl.Series([*levels, None], dtype=pl.Enum(levels)).gather(
                        box_ticks
                    )
            yield [by_name[name] for name in names]


def fill_tick_boxes(source: Source, selection: Selection) -> tuple[Source, Selection]:
    """Carry out `missing="unticked"`, which takes a pass over all columns, tested or not."""
    if selection.missing != "unticked":
        return source, selection
    uses = Counter(source.names)
    names = [name for name in source.names if uses[name] == 1 and name not in selection.questions]
    questions = _by_question(source.names, _only_labels(source, names))
    asked = {name: next(iter(boxes)) for boxes in questions if len(boxes) > 1 for name in boxes}
    return (
        replace(source, parts=[_Ticked(part, questions) for part in source.parts]),
        replace(selection, missing="drop", questions=selection.questions | asked),
    )


def _only_labels(source: Source, names: list[Any]) -> dict[Any, str]:
    """Return the label of each column that holds only one label and has gaps."""
    labels: dict[Any, set[Any]] = {name: set() for name in names}
    gappy = set()
    for part in source.parts if names else []:
        for columns in part.batches(names):
            for name, column in zip(names, columns, strict=True):
                if name in labels:
                    encoded = encode(column, _MOST_SPELLINGS)
                    seen = {*labels[name], *encoded.labels}
                    usual = usual_spellings(seen) if source.is_text else {}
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
