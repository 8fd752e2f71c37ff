"""Columns that are worked out from others, batch by batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from .joined_columns import LazyColumns, MixedColumns
from .sources import Column, Part, Source


class Rule(Protocol):
    """Derives columns. A rule is plain data, so that it can be sent to a worker."""

    @property
    def inputs(self) -> Sequence[Any]:
        """The names of the columns that it reads."""

    def apply(self, columns: Mapping[Any, Column], names: Sequence[Any]) -> list[Column]:
        """Derive the columns called `names`. `columns` has a batch of the inputs."""


@dataclass(frozen=True)
class _Derived:
    part: Part
    rules: Mapping[Any, Rule]

    def needed(self, names: Sequence[Any]) -> list[Any]:
        """The columns of the part that these columns are made from."""
        plain = [name for name in names if name not in self.rules]
        rules = dict.fromkeys(self.rules[name] for name in names if name in self.rules)
        return list(dict.fromkeys([*plain, *(name for rule in rules for name in rule.inputs)]))

    def batches(self, names: Sequence[Any]) -> Iterator[Sequence[Column]]:
        made_by: dict[Rule, list[Any]] = {}
        for name in names:
            if name in self.rules:
                made_by.setdefault(self.rules[name], []).append(name)
        inputs = dict.fromkeys(name for rule in made_by for name in rule.inputs)
        places = {name: place for place, name in enumerate(self.needed(names))}
        for batch in self.part.batches(list(places)):
            stored, derived = {name: batch[places[name]] for name in inputs}, dict[Any, Column]()
            for rule, made in made_by.items():
                derived.update(zip(made, rule.apply(stored, made), strict=True))
            if isinstance(batch, LazyColumns):
                origins = [derived[name] if name in derived else places[name] for name in names]
                yield MixedColumns((batch, origins), batch.height, list(range(len(names))))
            else:
                yield [derived[name] if name in derived else batch[places[name]] for name in names]


def with_rules(source: Source, rules: Mapping[Any, Rule]) -> Source:
    """`rules` has the rule of each derived column. One rule may derive several."""
    if not rules:
        return source
    return replace(source, parts=[_Derived(part, rules) for part in source.parts])
