"""The groups of a comparison: the combinations of levels that its `by` columns have."""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Variable
from ctgpu._support.keys import distinct_combinations
from ctgpu._support.messages import Message, subject
from ctgpu._support.text import joined_labels, plain_label, plain_labels, some_names
from ctgpu._tables.codes import Codes
from ctgpu._tables.yes_no import yes_level

from .._columns.spellings import as_number
from .._screening.checks import problem_with_group_count

OVERALL = "Overall"


class Grouping(NamedTuple):
    variable: Variable  # with a level for each group
    headings: list[str]  # [group]: for people
    of_rows: np.ndarray

    def place_of(self, reference: Any) -> int:
        groups = self.variable.labels
        if reference is None:
            return 0
        parts = reference if isinstance(reference, list | tuple) else [reference]
        for spelling in (str(reference), ", ".join(map(plain_label, parts))):
            if spelling in groups:
                return groups.index(spelling)
        wanted = f" must be one of the groups {some_names(groups)}, got {reference!r}"
        raise ValueError(Message(subject("reference"), wanted))


def grouping(by: list[Variable], codes: Codes) -> Grouping:
    """`codes` starts with the columns `by`. Without any, all rows form one group."""
    values = codes.values[: len(by)]
    if by:
        levels, of_rows = distinct_combinations(*values)
        if problem := problem_with_group_count([one.name for one in by], len(levels[0])):
            raise ValueError(problem)
        labels = [plain_labels(one.labels[: len(one.totals)]) for one in by]
        groups = joined_labels(labels, levels)
        headings = joined_labels(list(map(_telling, by, labels)), levels)
    else:
        of_rows, groups, headings = np.zeros(values.shape[1], int), [OVERALL], [OVERALL]
    is_counted = codes.weights is not None and codes.weights.dtype.kind != "f"
    totals = np.bincount(of_rows, codes.weights if is_counted else None, len(groups))
    title = " and ".join(one.title for one in by)
    variable = by[0] if len(by) == 1 else Variable(tuple(one.name for one in by), title, [], [])
    variable = variable._replace(labels=groups, totals=totals.astype(int).tolist())
    return Grouping(variable, headings, of_rows.astype(codes.values.dtype))


def _telling(variable: Variable, labels: list[str]) -> list[str]:
    """A heading such as "2" or "yes" says nothing without its column's title."""
    is_bare = yes_level(labels) is not None and all(" " not in one.strip() for one in labels)
    return [
        f"{variable.title}: {label}" if is_bare or as_number(label) is not None else label
        for label in labels
    ]
