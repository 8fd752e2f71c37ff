"""Read the groups and every other column, even one that a screen would leave out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._support.messages import warn
from ctgpu._support.text import plain_label, plain_labels, some_names
from ctgpu._support.wording import Argument, Message, subject

from .._columns.coding import ANY_VALUE, dataset_of
from .._columns.items import by_subject
from .._columns.plan import Plan, select
from .._columns.selection import Conventions, DataRequest, Selection, column_name
from .._columns.sources import Source
from .._columns.usage import Usage, listed_by_reason
from .._screening.checks import checked_plan
from .measurements import Measured, Quartiles, check_row_order, measure_groups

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
    source = by_subject(source, request.items, Conventions())
    by = column_name(source, "by", request.target)
    request = replace(request, target=[by], items=None)
    source, selection = select(source, request, "compare", Conventions())
    if selection.targets != [by]:
        raise ValueError(f"column {by!r} holds the groups, so it cannot be split too")
    plan, reader = checked_plan(source, selection, (), execution)
    others = [name for name in plan.columns if name != by and name not in selection.given]
    of_groups = dataset_of(plan, [by], reader)
    groups = plain_labels(of_groups.variables[0].labels[: of_groups.levels[0]])
    reference = _reference_among(groups, reference)
    readings = {name: bins.reading for name in others if (bins := plan.columns[name].bins)}
    measured = measure_groups(source, readings, of_groups)
    unfit = _unfit_columns(plan, others, measured)
    _warn_of_gaps_alone(plan, others, unfit)
    dataset = dataset_of(_with_every_column(plan, unfit), [by, *others], reader)
    dataset = dataset.narrowed(np.arange(len(dataset.variables)))
    measured = {name: one for name, one in measured.items() if name not in unfit}
    check_row_order(measured, dataset)
    quartiles = {name: one.quartiles for name, one in measured.items()}
    return GroupedRows(dataset, groups, reference, selection, quartiles)


def _unfit_columns(plan: Plan, names: list[Any], measured: dict[Any, Measured]) -> dict[Any, Usage]:
    """Return the columns whose values cannot be compared, such as IDs and free text, and why."""
    unfit = {}
    for name, usage in plan.left_out.items():
        profile = plan.columns[name].profile
        if len(profile.labels) != 1 or not profile.complete:
            unfit[name] = usage
    ids = [name for name, one in measured.items() if one.is_id]
    if plan.repeated_id and plan.repeated_id.name in names:
        ids.append(plan.repeated_id.name)
    settled = {*plan.selection.named, *plan.selection.bins, *unfit}
    return unfit | {name: _ID for name in ids if name not in settled}


def _warn_of_gaps_alone(plan: Plan, names: list[Any], unfit: dict[Any, Usage]) -> None:
    profiles, reasons = plan.profile.columns, unfit.copy()
    for name in names if plan.selection.missing != "level" else ():
        if len(profiles[name].labels) == 1 and profiles[name].n_missing:
            reasons[name] = _FLAG
    if with_values := {name: usage for name, usage in reasons.items() if profiles[name].n_present}:
        warn(Message("only the gaps are compared of ", listed_by_reason(with_values)))


def _with_every_column(plan: Plan, unfit: dict[Any, Usage]) -> Plan:
    """Give one level to each column that is constant or unfit, since its gaps may still differ."""
    constant = {
        name: list(plan.columns[name].profile.labels) for name in plan.left_out if name not in unfit
    }
    levels = constant | {name: [ANY_VALUE] for name in unfit}
    added = {name: plan.columns[name]._replace(levels=own) for name, own in levels.items()}
    return replace(plan, columns=plan.columns | added)


def _reference_among(groups: list[str], reference: Any) -> int:
    if reference is None:
        return 0
    for spelling in (str(reference), plain_label(reference)):
        if spelling in groups:
            return groups.index(spelling)
    wanted = f" must be one of the groups {some_names(groups)}, got {reference!r}"
    raise ValueError(Message(subject("reference"), wanted))
