"""What is known of a column from all its batches: its kind, its levels and its gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .encoding import Encoded, Kind
from .spellings import as_number


@dataclass(frozen=True)
class Profile:
    kind: Kind
    labels: frozenset[Any]  # only a sample, unless `complete`
    complete: bool
    declared_order: list[Any] | None
    n_present: int
    n_missing: int

    @classmethod
    def of(cls, column: Encoded, weights: np.ndarray | None) -> "Profile":
        if weights is None:
            total, n_missing = len(column.missing), int(np.count_nonzero(column.missing))
        else:
            total, n_missing = int(weights.sum()), int(weights[column.missing].sum())
        labels, complete = frozenset(column.labels), column.codes is not None
        return cls(
            column.kind, labels, complete, column.declared_order, total - n_missing, n_missing
        )

    def merged(self, other: "Profile", name: Any, most_labels: int) -> "Profile":
        nested = "nested" in (self.kind, other.kind)
        if self.kind != other.kind and not nested and self.n_present and other.n_present:
            raise ValueError(
                f"column {name!r} holds {self.kind} in one file and {other.kind} in another, so "
                "their levels cannot be matched; store it with one type"
            )
        labels = self.labels | other.labels if len(self.labels) <= most_labels else self.labels
        return Profile(
            kind="nested" if nested else self.kind if self.n_present else other.kind,
            labels=labels,
            complete=self.complete and other.complete and len(labels) <= most_labels,
            declared_order=self.declared_order or other.declared_order,
            n_present=self.n_present + other.n_present,
            n_missing=self.n_missing + other.n_missing,
        )

    def level_count(self, missing: str) -> int:
        return len(self.labels) + (missing == "level" and self.n_missing > 0)

    def ordered_labels(self) -> list[Any]:
        """Declared categories in their order, then numbers by size, then text."""
        declared = {label: place for place, label in enumerate(self.declared_order or [])}

        def key(label: Any) -> tuple[int, bool, Any, str, str]:
            number = as_number(label)
            place = declared.get(label, len(declared))
            return place, number is None, number or 0, str(label), type(label).__name__

        return sorted(self.labels, key=key)
