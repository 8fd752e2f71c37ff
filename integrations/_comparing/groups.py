"""Read the groups and every other column, even one that a screen would leave out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._support.messages import warn
from ctgpu._support.text import plain_label, plain_labels, some_names
from ctgpu._support.wording import Argument, Message, subject

from .._advice.columns import left_out
from .._columns.coding import ANY_VALUE
from .._columns.items import by_subject
from .._columns.profile import Profile, in_rising_order
from .._columns.selection import DataRequest, Selection, column_name
from .._columns.sources import Source
from .._columns.usage import Usage
from .._screening.choice import dataset_of, read_selection, take_first_pass
from .measurements import Quartiles, check_row_order, measure_groups

_MOST_GROUPS = 50
_FLAG = Usage(
    "one label or nothing", Message("if a blank means no, use ", Argument("missing", "unticked"))
)
_ID = Usage("like an ID", Message("name in ", Argument("columns"), " to compare"))


@dataclass(frozen=True)
class GroupedRows:
    dataset: Dataset  # in memory, with the groups as its first column
    groups: list[str]
    reference: int
    selection: Selection
    quartiles: dict[Any, Quartiles]  # by column


def read_groups(
    source: Source, request: DataRequest, reference: Any, execution: Execution
) -> GroupedRows:
    source = by_subject(source, request.items)
    by = column_name(source, "by", request.target)
    source, selection = read_selection(source, replace(request, target=[by], items=None))
    # Groups and strata are binned only on request, since their numbers may be codes.
    others = frozenset(selection.names) - {by, *selection.given}
    required = () if selection.missing == "level" else (by, *selection.given)
    first = take_first_pass(
        source, replace(selection, may_bin=others, required=required), execution
    )
    selection, found = first.reader.selection, first.reader.profiles
    if lost := first.reader.lacking_rows:
        if not found[by].rows and selection.given:
            raise ValueError(
                f"no row has a value in each of {some_names(required)}; leave out the empty column"
            )
        warn(f"left out {lost:,} row(s) that have no value in {some_names(required)}")
    _check_groups(by, found[by], selection.missing)
    first.check_named_columns()
    names = [by, *(name for name in selection.names if name != by and name not in selection.given)]
    if len(names) < 2:
        raise ValueError("there is no column to compare besides the groups; give it more columns")
    profiles = {
        name: in_rising_order(first.in_use[name]) if name in first.in_use else found[name]
        for name in [*names, *selection.given]
    }
    unfit = {
        name: replace(usage, expected=False)
        for name, usage in first.usages.items()
        if not usage.used and (len(found[name].labels) != 1 or not found[name].complete)
    }
    of_groups = dataset_of(
        first.reader, [by], {name: profiles[name] for name in (by, *selection.given)}
    )
    labels = of_groups.variables[0].labels[: of_groups.levels[0]]
    groups = plain_labels(labels)
    reference = _reference_among(groups, reference)
    binned = {name: how for name, how in selection.binned.items() if name in names}
    measured = measure_groups(first.unbinned, binned, of_groups)
    asked_for = {*selection.named, *(selection.bins if isinstance(selection.bins, dict) else ())}
    ids = [name for name, one in measured.items() if one.is_id] + [first.subject_id]
    unfit |= {name: _ID for name in ids if name in names and name not in {*asked_for, *unfit}}
    has_one_label = (
        name for name in names if len(found[name].labels) == 1 and found[name].n_missing
    )
    flags = dict.fromkeys(has_one_label if selection.missing != "level" else (), _FLAG)
    if reasons := left_out(
        {name: one for name, one in (unfit | flags).items() if found[name].n_present}
    ):
        warn(Message("only the gaps are compared of ", reasons))
    profiles |= {name: _any_value(found[name]) for name in unfit}
    first.advise_on_columns(())
    dataset = dataset_of(first.reader, names, profiles).narrowed(np.arange(len(names)))
    measured = {name: one for name, one in measured.items() if name not in unfit}
    check_row_order(measured, dataset)
    return GroupedRows(
        dataset,
        groups,
        reference,
        selection,
        {name: one.quartiles for name, one in measured.items()},
    )


def _reference_among(groups: list[str], reference: Any) -> int:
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
    if count > _MOST_GROUPS or not profile.complete:
        groups = f"{count:,}" if profile.complete else "very many"
        raise ValueError(
            Message(
                f"{some_names([by])} has {groups} groups, and a table holds at most "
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
    return profile._replace(
        labels={ANY_VALUE: profile.n_present}, declared_order=None, respelled={}
    )
