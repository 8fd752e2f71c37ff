"""Several frames as one source, with a column that says which frame a row is from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.messages import warn
from ctgpu._support.text import some_names

from .._columns.encoding import encode
from .._columns.sources import Column, Part, Source, is_missing

_VALUES_LOOKED_AT = 1000
_KINDS = {"labels": "text", "times": "dates or times", "nested": "lists or records"}


@dataclass(frozen=True)
class _InGroup:
    part: Part
    own_names: list[Any]
    by: str
    group: pl.Series  # of one row

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        own = set(self.own_names)
        stored = [name for name in names if name in own] or self.own_names[:1]
        for columns in self.part.batches(stored):
            rows = len(columns[0])
            found = {self.by: self.group.new_from_index(0, rows)}
            found |= zip(stored, columns, strict=True)
            lacking = pl.Series([None], dtype=pl.String).new_from_index(0, rows)
            yield [found.get(name, lacking) for name in names]


def joined_groups(sources: Mapping[Any, Source]) -> tuple[Source, str]:
    """Also return the name of the column of groups. Warn of columns that cannot be matched."""
    labels = list(map(str, sources))
    if len(set(labels)) < max(len(labels), 2):
        raise ValueError(
            f"there must be two or more frames with different names, got {some_names(labels)}"
        )
    by_label = dict(zip(labels, sources.values(), strict=True))
    kinds = {label: _kinds(label, source) for label, source in by_label.items()}
    names = list(dict.fromkeys(name for source in by_label.values() for name in source.names))
    for label, own in kinds.items():
        if lacking := [name for name in names if name not in own]:
            warn(
                f"{label!r} lacks the column(s) {some_names(lacking)}, which count as missing there"
            )
    names = [name for name in names if _has_one_kind(name, kinds)]
    by = "group"
    while any(by in own for own in kinds.values()):
        by += "_"
    groups = pl.Series(labels, dtype=pl.Enum(labels))
    parts: list[Part] = [
        _InGroup(part, source.names, by, groups[place : place + 1])
        for place, source in enumerate(by_label.values())
        for part in source.parts
    ]
    # The first frame's word counts, so it comes last.
    backwards = list(by_label.values())[::-1]

    def schema() -> dict[Any, Any]:
        types = {name: dtype for source in backwards for name, dtype in source.schema().items()}
        return {name: types[name] for name in names}

    return Source(
        [by, *names],
        parts,
        schema,
        is_pandas=all(source.is_pandas for source in backwards),
        is_text=any(source.is_text for source in backwards),
        orders={name: order for source in backwards for name, order in source.orders.items()},
        questions={name: text for source in backwards for name, text in source.questions.items()},
        part_names=tuple(label for label, source in by_label.items() for _ in source.parts),
    ), by


def _kinds(label: str, source: Source) -> dict[Any, str | None]:
    """What each column holds, by its first values. None stands for no value."""
    if not source.names or len(set(source.names)) < len(source.names):
        raise ValueError(f"{label!r} must have columns, each with a name of its own; rename them")
    kinds: dict[Any, str | None] = dict.fromkeys(source.names)
    first = next(iter(source.parts[0].batches(source.names)), [])
    for name, column in zip(source.names, first, strict=False):
        if len(rows := np.flatnonzero(~is_missing(column))[:_VALUES_LOOKED_AT]):
            values = column[rows] if isinstance(column, pl.Series) else column.iloc[rows]
            kinds[name] = encode(values, len(rows)).kind
    return kinds


def _has_one_kind(name: Any, kinds: dict[str, dict[Any, str | None]]) -> bool:
    frames = {kind: label for label, own in reversed(kinds.items()) if (kind := own.get(name))}
    if len(frames) > 1:
        held = " and ".join(f"{_KINDS.get(kind, kind)} in {at!r}" for kind, at in frames.items())
        warn(f"left out {some_names([name])}, which holds {held}; give it one type")
    return len(frames) <= 1
