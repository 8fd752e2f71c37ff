"""One table with the names and labels of its rows, columns and strata."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctgpu._support.text import plain_label
from ctgpu._tables.tables import Cells
from ctgpu._tables.yes_no import leading_level

if TYPE_CHECKING:
    import pandas as pd

# Marks a pandas frame whose first index level holds strata.
HAS_STRATA = "ctgpu.strata"


class LabelledStrata(NamedTuple):
    cells: Cells  # each cell's stratum is an index into `labels`
    labels: list[str]
    name: str


class DesignEstimates(NamedTuple):
    """One table's estimates under a survey's design.

    Each effect is (estimate, low, high), with a 95% interval.
    """

    rows: np.ndarray  # [row, column]: unweighted
    # [2, row + 1, column]: intervals for each row's shares, and last for all rows together
    share_bounds: np.ndarray
    # [row, column, effect, 3]: the effects of a 2×2 table, for each row and column that may lead
    fourfold: np.ndarray | None
    # [stratum + 1, 3]: the last entry is for the table that ignores the strata
    odds_ratios: np.ndarray | None
    f_test: tuple[float, float, float, float]  # Rao and Scott's F, its two dof and its p-value


@dataclass(frozen=True)
class LabelledTable:
    counts: np.ndarray  # [row, column], of all strata together
    row_labels: list[str]
    column_labels: list[str]
    row_name: str
    column_name: str
    strata: LabelledStrata | None = None
    by_design: DesignEstimates | None = None  # for a survey
    is_numbered: bool = False  # whether its labels are just places, as it came without any

    @property
    def is_weighted(self) -> bool:
        """A survey's counts are weighted, and scaled to add up to its rows."""
        return self.counts.dtype.kind == "f"

    def largest_levels(self, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the largest `rows` rows and `columns` columns, in table order."""
        by_row = np.argsort(-self.counts.sum(axis=1), kind="stable")[:rows]
        by_column = np.argsort(-self.counts.sum(axis=0), kind="stable")[:columns]
        return np.sort(by_row), np.sort(by_column)

    @property
    def leading_cell(self) -> tuple[int, int]:
        """The row and the column of a 2×2 table whose effects a reader expects.

        A yes/no side leads with its yes. Beside a yes/no outcome, other rows are groups, of which
        the first is the reference. Otherwise the first row and the first column lead.
        """
        row, column = map(leading_level, (self.row_labels, self.column_labels))
        if self.is_numbered or (row is None and column is None):
            return 0, 0
        return 1 if row is None else row, column or 0

    def for_display(self) -> "LabelledTable":
        """Show labels such as "1.0" as "1", unless two labels would become equal."""

        def plain(labels: list[str]) -> list[str]:
            shown = [", ".join(map(plain_label, label.split(", "))) for label in labels]
            return shown if len(set(shown)) == len(set(labels)) else labels

        strata = self.strata and self.strata._replace(labels=plain(self.strata.labels))
        rows, columns = plain(self.row_labels), plain(self.column_labels)
        return replace(self, row_labels=rows, column_labels=columns, strata=strata)

    def to_pandas(self) -> "pd.DataFrame":
        """Return the counts. With strata, each row that occurs in a stratum gets a line."""
        import pandas as pd

        rows = pd.Index(self.row_labels, name=self.row_name)
        columns = pd.Index(self.column_labels, name=self.column_name)
        if self.strata is None:
            return pd.DataFrame(self.counts, rows, columns, copy=True)
        cells, labels, name = self.strata
        lines, places = np.unique(cells.stratum * len(rows) + cells.row, return_inverse=True)
        counts = np.zeros((len(lines), len(columns)), cells.counts.dtype)
        counts[places, cells.column] = cells.counts
        index = [pd.Index(labels, name=name)[lines // len(rows)], rows[lines % len(rows)]]
        frame = pd.DataFrame(counts, pd.MultiIndex.from_arrays(index), columns)
        frame.attrs[HAS_STRATA] = True
        return frame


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
    is_numbered = names == ["row", "column"] and labels == [["0", "1"]] * 2
    return LabelledTable(counts, labels[0], labels[1], names[0], names[1], is_numbered=is_numbered)


def label_strata(given: Any, counts: np.ndarray) -> LabelledTable:
    """Label counts [stratum, row, column], which may have been given as a list of tables."""
    pooled = counts.sum(axis=0)
    first, *others = (
        label_table(one, pooled) for one in (given if isinstance(given, list | tuple) else [None])
    )
    if any(
        (one.row_labels, one.column_labels) != (first.row_labels, first.column_labels)
        for one in others
    ):
        raise ValueError(
            "the strata have different labels; reindex them to the same rows and columns"
        )
    strata = LabelledStrata(Cells.of(counts[None]), list(map(str, range(len(counts)))), "stratum")
    return replace(first, strata=strata)
