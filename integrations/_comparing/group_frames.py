"""Several frames as one source, with a column that says which frame a row is from."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._support.messages import warn
from ctgpu._support.text import encodable, some_names

from .._columns.encoding import encode
from .._columns.from_pandas import by_values
from .._columns.items import by_subject, check_width, with_the_same_items
from .._columns.readings import read
from .._columns.selection import Conventions
from .._columns.sources import Column, Order, Part, Source, is_missing
from .._columns.spellings import spell_numbers
from .._files.level_orders import merged_order

_VALUES_LOOKED_AT = 1000
_KINDS = {"labels": "text", "times": "dates or times", "nested": "lists or records"}


class _Contents(NamedTuple):
    """What a frame's column holds, judged by its first values."""

    kind: str  # by the values, whatever their type
    is_stored_so: bool  # false for booleans with gaps and for numbered categories
    is_single_precision: bool
    spells_numbers: bool  # as a text file's labels may
    order: Order | None


@dataclass(frozen=True)
class _InGroup:
    part: Part
    own_names: list[Any]
    by: str
    group: pl.Series  # of one row
    casts: dict[Any, Callable[[Column], Column]]

    def needed(self, names: Sequence[Any]) -> list[Any]:
        own = set(self.own_names)
        return [name for name in names if name in own] or self.own_names[:1]

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        stored = self.needed(names)
        for columns in self.part.batches(stored):
            rows = len(columns[0])
            found = {self.by: self.group.new_from_index(0, rows)}
            for name, column in zip(stored, columns, strict=True):
                found[name] = self.casts[name](column) if name in self.casts else column
            lacking = pl.Series([None], dtype=pl.String).new_from_index(0, rows)
            yield [found.get(name, lacking) for name in names]


def joined_groups(sources: Mapping[Any, Source], items: Any) -> tuple[Source, str]:
    """Return the frames as one source, and the name of its column of groups.

    Warn of columns that cannot be matched between the frames.
    """
    labels = list(map(encodable, sources))
    if len(set(labels)) < max(len(labels), 2):
        raise ValueError(
            f"there must be two or more frames with different names, got {some_names(labels)}"
        )
    by_label = dict(zip(labels, sources.values(), strict=True))
    for label, source in by_label.items():
        by_label[label] = wide = by_subject(source, items, Conventions())
        check_width(wide, len(wide.names), can_name_some=False)
    if items is not None:
        by_label = with_the_same_items(by_label)
    contents = {label: _contents(label, source) for label, source in by_label.items()}
    names = list(dict.fromkeys(name for source in by_label.values() for name in source.names))
    for label, own in contents.items():
        if lacking := [name for name in names if name not in own]:
            warn(
                f"{label!r} lacks the column(s) {some_names(lacking)}, which count as missing there"
            )
    held = {
        name: {label: one for label, own in contents.items() if (one := own.get(name))}
        for name in names
    }
    names = [name for name in names if _has_one_kind(name, held[name])]
    casts = {name: cast for name in names if (cast := _cast_for(held[name].values()))}
    orders = {
        name: merged_order([one.order.levels for one in held[name].values() if one.order])
        for name in names
        if any(one.order and one.order.is_sure for one in held[name].values())
    }
    by = "group"
    while any(by in own for own in contents.values()):
        by += "_"
    groups = pl.Series(labels, dtype=pl.Enum(labels))
    parts: list[Part] = [
        _InGroup(part, source.names, by, groups[place : place + 1], casts)
        for place, source in enumerate(by_label.values())
        for part in source.parts
    ]
    # Later entries overwrite earlier ones below. Reversing lets the first frame win.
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
        is_distributed=all(source.is_distributed for source in backwards),
        has_decimal_commas=any(source.has_decimal_commas for source in backwards),
        orders=orders,
        questions={name: text for source in backwards for name, text in source.questions.items()},
        gone={
            name: why
            for source in backwards
            for name, why in source.gone.items()
            if name not in names
        },
        part_names=tuple(label for label, source in by_label.items() for _ in source.parts),
    ), by


def _contents(label: str, source: Source) -> dict[Any, _Contents | None]:
    """Describe each column of a frame. A column with no value in the first batch gets None."""
    if not source.names or len(set(source.names)) < len(source.names):
        raise ValueError(f"{label!r} must have columns, each with a name of its own; rename them")
    batches = iter(source.parts[0].batches(source.names))
    first = next(batches, [])
    # Only a whole pass lets the later passes notice a stream that cannot start again.
    for _ in batches if source.is_lazy else ():
        pass
    if len(source.parts) == 1 and not (len(first) and len(first[0])):
        raise ValueError(f"{label!r} has no rows; leave it out")
    contents: dict[Any, _Contents | None] = dict.fromkeys(source.names)
    for name, column in zip(source.names, first, strict=False):
        if len(rows := np.flatnonzero(~is_missing(column))[:_VALUES_LOOKED_AT]):
            values = column[rows]
            stored, plain = encode(values, len(rows)), encode(by_values(values), len(rows))
            order = (
                Order(stored.declared_order, stored.is_ordered) if stored.declared_order else None
            )
            is_single = by_values(values).dtype == pl.Float32
            is_spelled = source.is_text and plain.kind == "labels" and spell_numbers(plain.labels)
            contents[name] = _Contents(
                plain.kind,
                plain.kind == stored.kind,
                is_single,
                is_spelled,
                source.orders.get(name, order),
            )
    return contents


def _has_one_kind(name: Any, held: dict[str, _Contents]) -> bool:
    if all(one.kind == "numbers" or one.spells_numbers for one in held.values()):
        return True
    frames = {one.kind: label for label, one in reversed(held.items())}
    if len(frames) > 1:
        kinds = " and ".join(f"{_KINDS.get(kind, kind)} in {at!r}" for kind, at in frames.items())
        warn(f"left out {some_names([name])}, which holds {kinds}; give it one type")
    return len(frames) <= 1


def _cast_for(held: Collection[_Contents]) -> Callable[[Column], Column] | None:
    """Return a cast that makes equal values equal in all frames, or None if none is needed."""
    if len({one.is_single_precision for one in held}) > 1:
        return _in_single_precision
    return by_values if len({one.is_stored_so for one in held}) > 1 else None


def _in_single_precision(column: Column) -> Column:
    # Text that is not all numbers stays as it is, and is refused once it meets the numbers.
    numbers = (values for how, values in read(by_values(column)) if how.scale == "number")
    return next((pl.Series(values, dtype=pl.Float32) for values in numbers), column)
