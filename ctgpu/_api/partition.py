"""The split of a table into 2×2 tables with one degree of freedom each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._api.independence import independence_test
from ctgpu._statistics.view import components
from ctgpu._tables.parsing import parse_table


@dataclass(frozen=True, eq=False)
class Partition:
    """Arrays have one entry per component, in reading order."""

    # `row` and `column` give the cell that a component compares with the cells above and to its
    # left.
    row: np.ndarray
    column: np.ndarray
    tables: np.ndarray  # [component, 2, 2]
    chi2: np.ndarray
    g: np.ndarray
    pvalue: np.ndarray


def partition(table: Any) -> Partition:
    """Split one r×c table into (r − 1)(c − 1) tables of 2×2 (Robson 1971).

    The result has each component's `row` and `column` (from 0), its `tables`, `chi2`, `g` and the
    exact `pvalue` of its χ². `g` adds up to the table's G, and `chi2` to `partitioned_chi2`.
    Empty rows and columns have no component. A component with an empty margin has statistics of 0
    and p = 1.

    >>> partition([[2, 0, 2], [2, 2, 1]]).chi2.round(3).tolist()
    [1.5, 0.9]
    """
    counts = parse_table(table)
    rows, columns = np.flatnonzero(counts.any(axis=1)), np.flatnonzero(counts.any(axis=0))
    if min(len(rows), len(columns)) < 2:
        raise ValueError(
            "a partition needs a table with two non-empty rows and two non-empty columns"
        )
    parts = np.stack(components(counts[np.ix_(rows, columns)]), axis=-1).reshape(-1, 2, 2)
    result = independence_test(parts, tests=("chi2", "g"), method="exact", progress=False)
    return Partition(
        row=rows[1:].repeat(len(columns) - 1),
        column=np.tile(columns[1:], len(rows) - 1),
        tables=parts,
        chi2=np.nan_to_num(result["chi2"].statistic),
        g=np.nan_to_num(result["g"].statistic),
        pvalue=np.nan_to_num(result["chi2"].pvalue, nan=1.0),
    )
