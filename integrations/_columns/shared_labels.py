"""Find links that only say who was not asked, or refused, or skipped both questions.

The sign is a label that two columns share, and whose rows in common carry most of their link. With
`missing="level"`, the gaps are such a label.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._statistics.information import information_of
from ctgpu._support.text import plain_label

from .spellings import as_number

# An answer at the end of a scale can carry a link too. But the rows with that answer coincide less
# closely, and the other answers of the two scales also go together.
_LEAST_ODDS_RATIO, _MOST_STRENGTH_OF_THE_REST = 30, 0.1
_FEWEST_WITH_BOTH, _FEWEST_ROWS = 3, 100


class SharedLabel(NamedTuple):
    ends: list[int]
    label: str | None  # None for the gaps
    is_nested: bool  # whether nearly all rows with it in one column have it in the other


def shared_labels(dataset: Dataset, pairs: np.ndarray) -> list[SharedLabel]:
    """Among `pairs` [pair, 2], find the pairs whose link is carried by a shared label."""
    found = list(_carried(dataset, pairs))
    uses = Counter(one.label for one in found)
    # In a single pair, two real answers may well go together so closely.
    return [one for one in found if one.label is None or one.is_nested or uses[one.label] > 1]


def _carried(dataset: Dataset, pairs: np.ndarray) -> Iterator[SharedLabel]:
    levels = {
        column: _levels_by_label(dataset.variables[column]) for column in np.unique(pairs).tolist()
    }
    sharing = pairs[[not levels[x].keys().isdisjoint(levels[y]) for x, y in pairs.tolist()]]
    for (x, y), table in zip(sharing.tolist(), dataset.tables(sharing), strict=True):
        counts = table.effective_counts.sum(axis=0)
        rows, columns = counts.sum(axis=1).tolist(), counts.sum(axis=0).tolist()
        for label, i in levels[x].items():
            if (j := levels[y].get(label)) is None:
                continue
            both = counts.item(i, j)
            first, second = rows[i] - both, columns[j] - both
            neither = sum(rows) - both - first - second
            least_ratio = 1 if label is None else _LEAST_ODDS_RATIO
            if both < _FEWEST_WITH_BOTH or both * neither <= least_ratio * first * second:
                continue
            carries = 2 * _excess(np.array([[both, first], [second, neither]])) > _excess(counts)
            if carries and (label is None or _stands_apart(counts, i, j)):
                yield SharedLabel([x, y], label, min(first, second) <= both / 50)
                break


def _levels_by_label(variable: Variable) -> dict[str | None, int]:
    """Return the levels that could mean "no answer", by label. None is the label of the gaps.

    A label counts only if the column has at least two other answers.
    """
    labels = list(map(plain_label, variable.labels[: len(variable.totals)]))
    answers = labels[: len(labels) - variable.gaps_are_level]
    levels: dict[str | None, int] = {None: len(answers)} if variable.gaps_are_level else {}
    numbers = {number for number in map(as_number, answers) if number is not None}
    for level, label in enumerate(answers if len(answers) > 2 else []):
        if (number := as_number(label)) is None or _is_code(number, numbers):
            levels[label] = level
    return levels


def _is_code(number: float, numbers: set[float]) -> bool:
    """Whether the number lies off the scale of `numbers`, as −1 or 98 does beside 1 to 5."""
    if number < 0:
        return -number not in numbers or 0 not in numbers
    rising = sorted(one for one in numbers if 0 <= one <= number)
    return any(high - low > 1 for low, high in pairwise(rising))


def _excess(counts: np.ndarray) -> float:
    return float(information_of(counts[..., None]).excess[0])


def _stands_apart(counts: np.ndarray, row: int, column: int) -> bool:
    """Whether the other answers have little to do with each other."""
    rest = np.delete(np.delete(counts, row, axis=0), column, axis=1)
    found = information_of(rest[..., None])
    is_weak = found.excess[0] < _MOST_STRENGTH_OF_THE_REST * found.room(of_rows=False)[0]
    return bool(is_weak and counts.sum() >= _FEWEST_ROWS)
