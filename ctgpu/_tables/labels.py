"""One table with the names that people know it by."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class LabelledTable:
    counts: np.ndarray  # [row, column]
    row_labels: list[str]
    column_labels: list[str]
    row_name: str
    column_name: str

    def largest_levels(self, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of at most so many rows and columns, in the table's order."""
        by_row = np.argsort(-self.counts.sum(axis=1), kind="stable")[:rows]
        by_column = np.argsort(-self.counts.sum(axis=0), kind="stable")[:columns]
        return np.sort(by_row), np.sort(by_column)


def label_table(given: Any, counts: np.ndarray) -> LabelledTable:
    """Take labels from a table such as `pd.crosstab` makes, or else number the levels."""
    labels, names = [], []
    for side, default, size in zip(
        ("index", "columns"), ("row", "column"), counts.shape, strict=True
    ):
        axis = getattr(given, side, None)
        labels.append(
            [str(label) for label in (range(size) if axis is None or callable(axis) else axis)]
        )
        name = getattr(axis, "name", None)
        names.append(default if name is None else str(name))
    return LabelledTable(counts, labels[0], labels[1], names[0], names[1])
