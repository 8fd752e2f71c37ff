"""Levels that only say that a question did not apply, such as "No internet service"."""

from collections import defaultdict

import numpy as np

from ctgpu._datasets.dataset import Dataset


def skip_codes(dataset: Dataset, columns: np.ndarray) -> dict[int, tuple[int, ...]]:
    """Such a level has just the rows of its namesake in another column, or of a yes/no answer.

    A column with two of them is a copy of others, and not a follow-up question.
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
        has_filter = any(dataset.levels[column] == 2 for column, _ in twins)
        for (column, level), label in zip(twins, labels, strict=True):
            if dataset.levels[column] > 2 and (has_filter or labels.count(label) > 1):
                found[column].append(level)
    return {column: tuple(levels) for column, levels in found.items() if len(levels) == 1}
