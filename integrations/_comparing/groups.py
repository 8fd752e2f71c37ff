"""Read the groups and every other column, with the summaries of measurements in each group."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._engine.workers import Execution
from ctgpu._support.keys import opens
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.records import taken
from ctgpu._support.threads import on_threads
from ctgpu._tables.codes import Codes

from .._columns.binning import values_under
from .._columns.coding import ANY_VALUE, SourceRows, dataset_of
from .._columns.items import by_subject
from .._columns.labels import with_labels
from .._columns.plan import Plan, select
from .._columns.readings import Reading
from .._columns.scales import Scale, scales_of
from .._columns.selection import Conventions, column_names
from .._columns.sources import Source
from .._columns.usage import Usage, listed_by_reason
from .._screening.checks import checked_plan
from .._screening.request import ScreenRequest
from .grouping import grouping
from .measurements import Sample, Summary, summarise

_VALUES_AT_ONCE = 2**25
_NAMES_AN_ID = re.compile(
    r"(?i:(?<![a-z])(id|rownames|rowid|seqn)|(^|_)(idx|key|row))$|[a-z]I[dD]$"
    r"|(?i:^((row.?)?index|unnamed: 0|column_1))$"
)
# A few rows may have been dropped or repeated.
_FEWEST_IDS, _NEARLY_ALL = 10, 0.9

_FLAG = Usage(
    "one label or nothing", Message("if a blank means no, use ", Argument("missing", "unticked"))
)
_ID = Usage("like an ID", Message("name in ", Argument("columns"), " to compare"))


class Measured(NamedTuple):
    summary: Summary
    distinct_values: int
    is_id: bool


@dataclass(frozen=True)
class GroupedRows:
    dataset: Dataset  # in memory, with the groups as its first column
    fine: Dataset | None  # the same rows, with the measurements binned `Finely`
    scales: dict[int, Scale]  # of the columns whose values are compared
    headings: list[str]  # of the groups
    reference: int
    plan: Plan
    source: Source
    measured: dict[Any, Measured]  # by column


def read_groups(
    source: Source,
    request: ScreenRequest,
    reference: Any,
    fine_bins: list[int],
    execution: Execution,
) -> GroupedRows:
    data = request.data
    source = by_subject(source, data.items, Conventions())
    by = [] if data.target is None else column_names(source, "by", data.target)
    data = replace(data, target=by or None, items=None)
    source, selection = select(source, data, "compare", Conventions())
    if split := [name for name in by if name not in selection.targets]:
        raise ValueError(f"column {split[0]!r} holds the groups, so it cannot be split too")
    source = with_labels(source, request.labels)
    plan, reader = checked_plan(source, selection, (), execution, fine_bins)
    others = [name for name in plan.columns if name not in by and name not in selection.given]
    # Any column brings the rows' weights and strata.
    of_groups = dataset_of(_with_every_column(plan, plan.left_out), by or others[:1], reader)
    readings = {name: bins.reading for name in others if (bins := plan.columns[name].bins)}
    measured = _measure(source, readings, of_groups, len(by), reference)
    unfit = _unfit_columns(plan, others, measured)
    _warn_of_gaps_alone(plan, others, unfit)
    plan = _with_every_column(plan, unfit)
    fine_names = [one for one in plan.finely if one.name not in unfit and one.name not in by]
    whole = dataset_of(plan, [*by, *others, *fine_names], reader).holding_rows()
    codes, shown = whole.codes(), slice(len(by), len(by) + len(others))
    groups = grouping(whole.variables[: len(by)], codes)
    dataset = whole.with_columns(
        [groups.variable, *whole.variables[shown]], np.vstack([groups.of_rows, codes.values[shown]])
    )
    fine = whole.narrowed(shown.stop + np.arange(len(fine_names))) if fine_names else None
    is_compared = [len(by) == 1, *(name in plan.in_use and name not in unfit for name in others)]
    scales = scales_of(plan, dataset, np.flatnonzero(is_compared))
    measured = {name: one for name, one in measured.items() if name not in unfit}
    place = groups.place_of(reference)
    return GroupedRows(dataset, fine, scales, groups.headings, place, plan, source, measured)


def _measure(
    source: Source, readings: dict[Any, Reading], of_groups: Dataset, by: int, reference: Any
) -> dict[Any, Measured]:
    """Measure the columns of `readings`. The first `by` columns of `of_groups` hold the groups."""
    rows = of_groups.rows
    assert isinstance(rows, SourceRows)
    names, found = list(readings), dict[Any, Measured]()
    step = max(_VALUES_AT_ONCE // max(of_groups.row_count, 1), 1)
    for first in range(0, len(names), step):
        some = {name: readings[name] for name in names[first : first + step]}
        # Values are matched to groups by their places, which a query may change from pass to pass.
        with rows.reader.in_step_with([*rows.names, *rows.given], source, list(some)) as reader:
            placed = replace(rows, reader=reader).places_and_codes()
            found |= _measure_some(source, some, of_groups.variables[:by], *placed, reference)
    return found


def _measure_some(
    source: Source,
    readings: dict[Any, Reading],
    by: list[Variable],
    places: np.ndarray,
    codes: Codes,
    reference: Any,
) -> dict[Any, Measured]:
    groups = grouping(by, codes)
    reference, codes = groups.place_of(reference), codes.with_consecutive_strata()[0]
    # The rows of each group, and last those of all groups.
    members = [np.flatnonzero(groups.of_rows == one) for one in range(len(groups.headings))]
    rows = [taken((places, codes.weights, codes.strata), own) for own in members]
    rows.append((places, codes.weights, codes.strata))
    # Whole-number weights are counts, by which values repeat.
    weights = codes.weights
    are_single_rows = weights is None or weights.dtype.kind == "f" or not (weights > 1).any()

    def of_column(job: tuple[Any, tuple[Any, ...]]) -> Measured:
        name, batches = job
        values = np.concatenate([values_under(readings[name], column) for column in batches])
        samples = [Sample.of_rows(values[own], *beside) for own, *beside in rows]
        scale = readings[name].scale
        is_id = scale == "number" and are_single_rows and _is_id(name, samples[:-1])
        distinct = int(np.count_nonzero(opens(samples[-1].values)))
        return Measured(summarise(samples, reference, scale), distinct, is_id)

    names = list(readings)
    batches = [list(batch) for part in source.parts for batch in part.batches(names)]
    jobs = zip(names, zip(*batches, strict=True), strict=True)
    return {job[0]: measured for job, measured in on_threads(of_column, jobs)}


def _is_id(name: Any, samples: list[Sample]) -> bool:
    """Whether whole numbers hardly repeat in a group, and are named as IDs or run on one by one."""
    present = [sample.values for sample in samples]
    are_runs = sum(map(len, present)) >= _FEWEST_IDS * len(present)
    for values in filter(len, present):
        if (values != np.floor(values)).any():
            return False
        distinct = values[opens(values)]
        if len(distinct) < _NEARLY_ALL * len(values):
            return False
        are_runs &= bool(len(distinct) > _NEARLY_ALL * np.ptp(distinct))
    return are_runs or _NAMES_AN_ID.search(str(name)) is not None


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
