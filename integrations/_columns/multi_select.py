"""Multi-select answers as one yes/no column for each option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.text import some_names

from .encoding import encode
from .rules import Rule, with_rules
from .selection import column_name
from .sources import Column, Source
from .spellings import options_in

_MOST_OPTIONS, _MOST_ANSWERS = 1000, 10**6
NO_OR_YES = pl.Series(["no", "yes", None], dtype=pl.Enum(["no", "yes"]))


def _answers(
    name: Any, column: Column, separator: str, keep_brackets: bool
) -> tuple[list[set[str]], np.ndarray]:
    """Return the options of each distinct answer, and each row's answer or −1."""
    encoded = encode(column, _MOST_ANSWERS)
    if encoded.codes is None:
        raise ValueError(f"column {name!r} cannot be split: it does not hold short answers as text")
    # A column of single numbered options is read as floats where it has gaps.
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in encoded.labels]
    return [options_in(label, separator, keep_brackets) for label in labels], encoded.codes


@dataclass(frozen=True)
class _Options:
    name: Any
    separator: str
    options: dict[str, str]  # by the name of their column
    keep_brackets: bool = field(repr=False)

    def apply(self, column: Column, names: Sequence[Any]) -> list[Column]:
        answers, codes = _answers(self.name, column, self.separator, self.keep_brackets)

        def ticks(option: str) -> pl.Series:
            by_answer = [option in chosen if chosen else 2 for chosen in answers]
            return NO_OR_YES.gather(np.array([*by_answer, 2], np.uint8)[codes])

        return [ticks(self.options[name]) for name in names]


def split_answers(source: Source, split: Any, keep_brackets: bool) -> Source:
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
                options_seen[name].update(*_answers(name, column, separator, keep_brackets)[0])
                if len(options_seen[name]) > _MOST_OPTIONS:
                    raise ValueError(
                        f"column {name!r} has over {_MOST_OPTIONS:,} options when split at "
                        f"{separator!r}, like free text; check the separator"
                    )
    made = {
        name: {f"{name}: {one}": one for one in sorted(options_seen[name])} for name in separators
    }
    names = [new for name in source.names for new in made.get(name, [name])]
    origins = {new: name for name in made for new in made[name]}
    if clashes := [new for new in origins if names.count(new) > 1]:
        raise ValueError(f"splitting would repeat the name {some_names(clashes)}; rename a column")

    def schema() -> dict[Any, Any]:
        known = source.schema()
        return {name: NO_OR_YES.dtype if name in origins else known[name] for name in names}

    rules: dict[Any, Rule] = {
        name: _Options(name, separators[name], made[name], keep_brackets) for name in made
    }
    options = {name: list(new) for name, new in made.items()}
    return replace(with_rules(source, rules, origins), names=names, schema=schema, options=options)
