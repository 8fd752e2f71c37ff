"""Read the groups and every other column, even one that a screen would leave out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._support.messages import warn
from ctgpu._support.text import plain_label, some_names
from ctgpu._support.wording import Argument, Message, subject

from .._advice.left_out import left_out
from .._columns.data_request import DataRequest
from .._columns.items import by_subject
from .._columns.ordering import in_rising_order
from .._columns.profile import Profile
from .._columns.selection import Selection, column_name
from .._columns.sources import Source
from .._screening.choice import dataset_of, read_selection, take_first_pass
from .._screening.recoding import ANY_VALUE, SourceRows

_MOST_GROUPS = 50


@dataclass(frozen=True)
class GroupedRows:
    dataset: Dataset  # in memory, with the groups as its first column
    selection: Selection
    unbinned: Source
    places: np.ndarray  # [row]: among the rows of that source


def read_groups(source: Source, request: DataRequest, execution: Execution) -> GroupedRows:
    source = by_subject(source, request.items)
    by = column_name(source, "by", request.target)
    source, selection = read_selection(source, replace(request, target=[by], items=None))
    # Groups and strata are binned only on request, since their numbers may be codes.
    others = frozenset(selection.names) - {by, *selection.given}
    first = take_first_pass(source, replace(selection, may_bin=others), execution)
    selection, found = first.reader.selection, first.reader.profiles
    _check_groups(by, found[by], selection.missing)
    names = [by, *(name for name in selection.names if name != by and name not in selection.given)]
    if len(names) < 2:
        raise ValueError("there is no column to compare besides the groups; give it more columns")
    unfit = {
        name: replace(usage, expected=False)
        for name, usage in first.usages.items()
        if not usage.used and (len(found[name].labels) != 1 or not found[name].complete)
    }
    if reasons := left_out({name: one for name, one in unfit.items() if found[name].n_present}):
        warn(Message("only the gaps are compared of ", reasons))
    profiles = {
        name: _any_value(found[name])
        if name in unfit
        else in_rising_order(first.in_use.get(name, found[name]))
        for name in [*names, *selection.given]
    }
    first.advise_on_columns(())
    dataset = dataset_of(first.reader, names, profiles)
    assert isinstance(dataset.rows, SourceRows)
    places, dataset = dataset.rows.places(), dataset.narrowed(np.arange(len(names)))
    groups = dataset.codes().values[0]
    if lost := dataset.row_count - int(np.count_nonzero(groups >= 0)):
        needed = some_names([by, *selection.given])
        warn(f"left out {lost:,} row(s) that have no value in {needed}")
    return GroupedRows(dataset, selection, first.unbinned, places)


def reference_among(groups: list[str], reference: Any) -> int:
    if reference is None:
        return 0
    for spelling in (str(reference), plain_label(reference)):
        if spelling in groups:
            return groups.index(spelling)
    wanted = f" must be one of the groups {some_names(groups)}, got {reference!r}"
    raise ValueError(Message(subject("reference"), wanted))


def _check_groups(by: Any, profile: Profile, missing: str) -> None:
    count = profile.level_count(missing)
    if count < 2:
        raise ValueError(
            f"{some_names([by])} has {count} group(s), so there is nothing to compare; name a "
            "column with two or more"
        )
    if count > _MOST_GROUPS:
        raise ValueError(
            Message(
                f"{some_names([by])} has {count:,} groups, and a table holds at most "
                f"{_MOST_GROUPS}; merge them, bin them with ",
                Argument("bins"),
                ", or screen with ",
                Argument("target"),
            )
        )


def _any_value(profile: Profile) -> Profile:
    """Merge all of a column's values into one level.

    An ID or free text cannot be compared by value, but can differ in how often it is missing.
    """
    return profile._replace(labels={ANY_VALUE: profile.n_present}, declared_order=None)
