"""Levels that only say that a question did not apply, such as "No internet service"."""

from collections import defaultdict

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable


def skip_codes(dataset: Dataset, columns: np.ndarray) -> dict[int, tuple[int, ...]]:
    """Find the skip code of each column that has one.

    A skip code has exactly the rows of a level with the same label in another column, or the rows
    of a yes/no column's "no". A column with two such levels is a copy of other columns, and not a
    follow-up question.
    """
    by_total = defaultdict(list)
    for column in columns.tolist():
        for level, total in enumerate(dataset.variables[column].totals):
            by_total[total].append((column, level))
    alike = [one for levels in by_total.values() if len(levels) > 1 for one in levels]
    if not alike or dataset.levels[columns].max() < 3:
        return {}
    needed = np.unique([column for column, _ in alike])
    codes = dict(zip(needed.tolist(), dataset.narrowed(needed).codes().values, strict=True))
    by_rows = defaultdict(list)
    for column, level in alike:
        by_rows[np.packbits(codes[column] == level).tobytes()].append((column, level))
    found = defaultdict(list)
    for twins in by_rows.values():
        labels = [dataset.variables[column].labels[level] for column, level in twins]
        has_filter = any(_is_no(dataset.variables[column], level) for column, level in twins)
        for (column, level), label in zip(twins, labels, strict=True):
            if dataset.levels[column] > 2 and (has_filter or labels.count(label) > 1):
                found[column].append(level)
    return {column: tuple(levels) for column, levels in found.items() if len(levels) == 1}


def _is_no(variable: Variable, level: int) -> bool:
    """No, false and 0 sort first. A column whose yes matches a level is just that level's dummy."""
    return len(variable.totals) == 2 and variable.labels[level] == min(variable.labels[:2])
