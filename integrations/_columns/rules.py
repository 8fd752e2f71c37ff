"""Columns that are worked out from others, batch by batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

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

    def batches(self, names: Sequence[Any]) -> Iterator[list[Column]]:
        plain = [name for name in names if name not in self.rules]
        made_by: dict[Rule, list[Any]] = {}
        for name in names:
            if name in self.rules:
                made_by.setdefault(self.rules[name], []).append(name)
        inputs = (name for rule in made_by for name in rule.inputs)
        needed = list(dict.fromkeys([*plain, *inputs]))
        for batch in self.part.batches(needed):
            stored = dict(zip(needed, batch, strict=True))
            columns = stored.copy()
            for rule, made in made_by.items():
                columns.update(zip(made, rule.apply(stored, made), strict=True))
            yield [columns[name] for name in names]


def with_rules(source: Source, rules: Mapping[Any, Rule]) -> Source:
    """`rules` has the rule of each derived column. One rule may derive several."""
    if not rules:
        return source
    return replace(source, parts=[_Derived(part, rules) for part in source.parts])
