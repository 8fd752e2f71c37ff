"""What is known of a column from all its batches: its kind, its levels in order, and its gaps."""

from collections import Counter
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.text import plain_label, some_names

from .encoding import Encoded, Kind, label_rows
from .spellings import as_number, spell_numbers

MOST_WATCHED_LEVELS = 200
_PLAIN_NUMBERS = {int, float, bool}


class Profile(NamedTuple):
    kind: Kind
    labels: dict[Any, int]  # with their observations; only a sample, unless `complete`
    complete: bool
    declared_order: list[Any] | None
    n_present: int
    n_missing: int
    rows: int  # whatever their weights
    is_ordered: bool
    # The row of each label that occurs in only one row, or that equals the column's name.
    lone_levels: dict[Any, int]
    rows_read: int  # with those of weight 0
    respelled: Mapping[Any, Any] = {}  # the label that stands for each other spelling of a number

    @classmethod
    def of(
        cls, name: Any, column: Encoded, weights: np.ndarray | None, kept: np.ndarray
    ) -> "Profile":
        """Profile one batch. `kept` [row read] marks the rows that `column` holds."""
        rows, codes, count = len(column.missing), column.codes, len(column.labels)
        counts = uses = [0] * count if codes is None else column.counts or label_rows(codes, count)
        if weights is None:
            total = rows
            n_missing = int(np.count_nonzero(column.missing)) if codes is None else rows - sum(uses)
        else:
            total, n_missing = int(weights.sum()), int(weights[column.missing].sum())
            if codes is not None:
                counts = np.bincount(codes + 1, weights, count + 1)[1:].astype(int).tolist()
        labels, lone = dict(zip(column.labels, counts, strict=True)), {}
        if codes is not None and len(labels) <= MOST_WATCHED_LEVELS:
            for code, (label, used) in enumerate(zip(column.labels, uses, strict=True)):
                if used == 1 or (isinstance(label, str) and label == name):
                    row = int((codes == code).argmax())
                    lone[label] = row if rows == len(kept) else int(np.flatnonzero(kept)[row])
        order, n_present = column.declared_order, total - n_missing
        return cls(
            column.kind,
            labels,
            codes is not None,
            order,
            n_present,
            n_missing,
            rows,
            column.is_ordered,
            lone,
            len(kept),
        )

    def merged(self, other: "Profile", name: Any, most_labels: int, is_text: bool) -> "Profile":
        """Add a later batch. If `is_text`, labels that spell numbers go with stored numbers."""
        nested = "nested" in (self.kind, other.kind)
        kind = self.kind if self.n_present else other.kind
        is_mixed = self.kind != other.kind and not nested and self.n_present and other.n_present
        if is_mixed and is_text and self.holds_numbers() and other.holds_numbers():
            kind = "numbers"
        elif is_mixed:
            raise ValueError(
                f"column {name!r} holds {self.kind} in one file and {other.kind} in another, so "
                "their levels cannot be matched; store it with one type"
            )
        labels = self.labels
        if len(labels) <= most_labels:
            labels = labels | {key: labels.get(key, 0) + n for key, n in other.labels.items()}
        lone = {
            label: self.rows_read + row
            for label, row in other.lone_levels.items()
            if label not in self.labels
        }
        for label, row in self.lone_levels.items():
            if label not in other.labels or (isinstance(label, str) and label == name):
                lone[label] = row
        return Profile(
            lone_levels=lone if len(labels) <= MOST_WATCHED_LEVELS else {},
            rows_read=self.rows_read + other.rows_read,
            kind="nested" if nested else kind,
            labels=labels,
            complete=self.complete and other.complete and len(labels) <= most_labels,
            declared_order=self._order_with(other),
            n_present=self.n_present + other.n_present,
            n_missing=self.n_missing + other.n_missing,
            rows=self.rows + other.rows,
            is_ordered=self.is_ordered or other.is_ordered,
        )

    def _order_with(self, other: "Profile") -> list[Any] | None:
        """Categories that each part has found and sorted for itself are sorted again together."""
        own, later = self.declared_order or [], other.declared_order or []
        if own and later and own != later and not (self.is_ordered or other.is_ordered):
            with suppress(TypeError):
                if own == sorted(own) and later == sorted(later):
                    return sorted({*own, *later})
        return own or later or None

    def holds_numbers(self) -> bool:
        return self.kind == "numbers" or (self.kind == "labels" and spell_numbers(self.labels))

    def with_one_spelling(self, usual: Mapping[Any, Any]) -> "Profile":
        """Merge the labels that spell one number, such as "1" and "1.0", into the `usual` one."""
        if self.declared_order or not usual:
            return self
        labels = Counter[Any]()
        for label, count in self.labels.items():
            labels[usual.get(label, label)] += count
        lone = {
            usual.get(label, label): row
            for label, row in self.lone_levels.items()
            if labels[usual.get(label, label)] == self.labels[label]
        }
        return self._replace(labels=dict(labels), lone_levels=lone, respelled=usual)

    def level_count(self, missing: str) -> int:
        return len(self.labels) + (missing == "level" and self.n_missing > 0)

    def ordered_labels(self) -> list[Any]:
        """Declared categories in their order, then numbers by size, then text."""
        if not self.declared_order and _PLAIN_NUMBERS.issuperset(map(type, self.labels)):
            return sorted(self.labels)
        declared = {label: place for place, label in enumerate(self.declared_order or [])}

        def key(label: Any) -> tuple[int, bool, Any, str, str]:
            number = as_number(label)
            place = declared.get(label, len(declared))
            return place, number is None, number or 0, str(label), type(label).__name__

        return sorted(self.labels, key=key)


def in_given_order(name: Any, profile: Profile, given: list[Any]) -> Profile:
    """Order the labels as the levels in `given` are.

    Levels also match by their spelling, because a command line can give only text.
    """
    by_spelling = {plain_label(label).casefold(): label for label in profile.labels}
    by_spelling |= {plain_label(label): label for label in profile.labels}

    def label_of(level: Any) -> Any:
        if isinstance(level, Hashable) and level in profile.labels:
            return level
        text = plain_label(level)
        return by_spelling.get(text, by_spelling.get(text.casefold(), text))

    uses = Counter(map(label_of, given))
    if repeated := [label for label, count in uses.items() if count > 1]:
        raise ValueError(f"the order of {name!r} lists {some_names(repeated)} twice; list it once")
    if lacking := [label for label in profile.ordered_labels() if label not in uses]:
        raise ValueError(
            f"the order of {name!r} lacks {some_names(lacking)}; list every level, or make those "
            "missing"
        )
    return profile._replace(declared_order=list(uses), is_ordered=True)
