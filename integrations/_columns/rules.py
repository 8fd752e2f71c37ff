"""Columns that are worked out from others, batch by batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from .sources import Column, Part, Source


class Rule(Protocol):
    """Derives columns. A rule is plain data, so that it can be hashed and sent to a worker."""

    def apply(self, column: Column, names: Sequence[Any]) -> list[Column]:
        """Derive the columns called `names` from `column`."""


@dataclass(frozen=True)
class _Derived:
    part: Part
    rules: dict[Any, Rule]  # by the column that each rule reads
    origins: dict[Any, Any]  # for each derived column, the column that it comes from

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        made_from: dict[Any, list[Any]] = {}
        for name in names:
            made_from.setdefault(self.origins.get(name, name), []).append(name)
        for columns in self.part.batches(list(made_from)):
            by_name: dict[Any, Column] = {}
            for (origin, made), column in zip(made_from.items(), columns, strict=True):
                derived = (
                    self.rules[origin].apply(column, made) if origin in self.rules else [column]
                )
                by_name |= zip(made, derived, strict=True)
            yield [by_name[name] for name in names]


def with_rules(source: Source, rules: dict[Any, Rule], origins: dict[Any, Any]) -> Source:
    return replace(source, parts=[_Derived(part, rules, origins) for part in source.parts])
