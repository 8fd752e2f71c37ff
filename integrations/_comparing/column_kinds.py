"""Whether a column is shown by its levels, or as a measurement by its middle and spread."""

from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import PairTable

from .._columns.coding import ANY_VALUE
from .._columns.spellings import as_number
from .groups import GroupedRows
from .measurements import Summary, summarise_table

_FEWEST_VALUES, _SURELY_A_SCORE = 5, 10


class Numbers(NamedTuple):
    """What is known of a column of numbers, dates or times."""

    summary: Summary
    is_measurement: bool
    listed: list[int]  # the levels that a measurement lists beneath its summary


def numbers_of(grouped: GroupedRows, column: int, table: PairTable) -> Numbers | None:
    variable, selection = grouped.dataset.variables[column], grouped.plan.selection
    plan, levels = grouped.plan.columns[variable.name], list(range(len(variable.totals)))
    if measured := grouped.measured.get(variable.name):
        has_own_edges = isinstance(selection.bins.get(variable.name), list)
        # A few values, each in a bin of its own, are the grades of a scale.
        is_graded = len(plan.levels) >= measured.distinct_values < _FEWEST_VALUES
        listed = levels if has_own_edges else levels[len(plan.levels) :]
        return Numbers(measured.summary, has_own_edges or not is_graded, listed)
    profile, scale = plan.profile, grouped.scales.get(column)
    is_spelled = grouped.source.is_text and profile.holds_numbers()
    if not (profile.kind == "numbers" or is_spelled) or plan.levels[:1] == [ANY_VALUE]:
        return None
    ranked = scale.ranked if scale else range(len(plan.levels))
    off_scale = sorted(set(levels).difference(ranked))
    numbers = np.array(
        [np.nan if level in off_scale else float(as_number(plan.levels[level])) for level in levels]
    )
    is_bare = scale is not None and not scale.may_be_codes and not profile.declared_order
    is_score = is_bare and _is_score(numbers[~np.isnan(numbers)], profile.n_present)
    return Numbers(summarise_table(table, numbers, grouped.reference), is_score, off_scale)


def _is_score(values: np.ndarray, observations: int) -> bool:
    """Codes and grades are few and start at 1. A score may use just a part of 0 to 10."""
    if len(values) < _FEWEST_VALUES or values.max() <= _FEWEST_VALUES:
        return False
    has_many = len(values) >= min(_SURELY_A_SCORE, observations / 2)
    return bool(has_many or values.min() == 0 or values.max() == 10)
