"""Read the groups and every other column, with the quartiles of measurements in each group."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._support.messages import Argument, Message, subject, warn
from ctgpu._support.text import plain_label, plain_labels, some_names
from ctgpu._support.threads import on_threads

from .._columns.binning import values_under
from .._columns.coding import ANY_VALUE, SourceRows, dataset_of
from .._columns.items import by_subject
from .._columns.plan import Plan, select
from .._columns.readings import Reading
from .._columns.readings import Scale as ValueScale
from .._columns.reruns import ChangedInputError
from .._columns.scales import Scale, scales_of
from .._columns.selection import Conventions, DataRequest, Selection, column_name
from .._columns.sources import Source
from .._columns.usage import Usage, listed_by_reason
from .._screening.checks import checked_plan

_QUARTERS = np.array([0.25, 0.5, 0.75])
_VALUES_AT_ONCE, _ROWS_CHECKED = 2**25, 1000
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


class Quartiles(NamedTuple):
    values: np.ndarray  # [group, 3], with NaN for a group that has none
    scale: ValueScale


class Measured(NamedTuple):
    quartiles: Quartiles
    is_id: bool
    first_values: np.ndarray  # of the first group's first rows


def measure_groups(
    source: Source, readings: dict[Any, Reading], of_groups: Dataset
) -> dict[Any, Measured]:
    """Measure the columns of `readings`. `of_groups` is a dataset of just the groups."""
    if not readings:
        return {}
    assert isinstance(of_groups.rows, SourceRows)
    rows, weights = zip(*of_groups.rows.places_and_weights_by_level(), strict=True)
    # Whole-number weights are counts, by which values repeat.
    are_single_rows = not any(
        own is not None and own.dtype.kind != "f" and (own > 1).any() for own in weights
    )
    names, found = list(readings), dict[Any, Measured]()

    def of_column(job: tuple[Any, tuple[Any, ...]]) -> Measured:
        name, batches = job
        values = np.concatenate([values_under(readings[name], column) for column in batches])
        by_group, scale = [values[own] for own in rows], readings[name].scale
        quartiles = Quartiles(np.array(list(map(_quartiles, by_group, weights))), scale)
        is_id = scale == "number" and are_single_rows and _is_id(name, by_group)
        return Measured(quartiles, is_id, by_group[0][:_ROWS_CHECKED].copy())

    step = max(_VALUES_AT_ONCE // max(sum(map(len, rows)), 1), 1)
    for first in range(0, len(names), step):
        some = names[first : first + step]
        batches = [list(batch) for part in source.parts for batch in part.batches(some)]
        jobs = zip(some, zip(*batches, strict=True), strict=True)
        found |= {job[0]: measured for job, measured in on_threads(of_column, jobs)}
    return found


def check_row_order(measured: dict[Any, Measured], dataset: Dataset) -> None:
    """Values are matched to groups by their places, which a query may change from pass to pass."""
    codes = dataset.codes().values
    first_rows = np.flatnonzero(codes[0] == 0)[:_ROWS_CHECKED]
    for name, column in zip(dataset.names, codes, strict=True):
        if name in measured:
            rising_bins = column[first_rows][np.argsort(measured[name].first_values)]
            if (np.diff(rising_bins[rising_bins >= 0]) < 0).any():
                raise ChangedInputError("its rows came in another order later")


def _is_id(name: Any, by_group: list[np.ndarray]) -> bool:
    """Whether whole numbers hardly repeat in a group, and are named as IDs or run on one by one."""
    present = [values[~np.isnan(values)] for values in by_group]
    are_runs = sum(map(len, present)) >= _FEWEST_IDS * len(present)
    for values in filter(len, present):
        if (values != np.floor(values)).any():
            return False
        distinct = np.unique(values)
        if len(distinct) < _NEARLY_ALL * len(values):
            return False
        are_runs &= bool(len(distinct) > _NEARLY_ALL * np.ptp(distinct))
    return are_runs or _NAMES_AN_ID.search(str(name)) is not None


def _quartiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Interpolate quartiles as pandas does, or follow R's `svyquantile` for a survey."""
    is_present = ~np.isnan(values)
    if not is_present.any():
        return np.full(len(_QUARTERS), np.nan)
    if weights is None:
        rising = np.sort(values[is_present])
        cumulative = np.arange(1, len(rising) + 1)
    else:
        order = np.argsort(values[is_present])
        rising, cumulative = values[is_present][order], weights[is_present][order].cumsum()
    if cumulative.dtype.kind == "f":
        return rising[np.searchsorted(cumulative, _QUARTERS * cumulative[-1] * (1 - 1e-12))]
    places = _QUARTERS * (cumulative[-1] - 1)
    ranks = np.array([np.floor(places), np.ceil(places)], cumulative.dtype)
    low, high = rising[np.searchsorted(cumulative, ranks, "right")].astype(float)
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (high - low) * (places % 1))


@dataclass(frozen=True)
class GroupedRows:
    dataset: Dataset  # in memory, with the groups as its first column
    fine: Dataset | None  # the same rows, with the measurements binned `Finely`
    scales: dict[int, Scale]  # of the columns whose values are compared
    groups: list[str]
    reference: int
    selection: Selection
    quartiles: dict[Any, Quartiles]  # by column


def read_groups(
    source: Source, request: DataRequest, reference: Any, fine_bins: list[int], execution: Execution
) -> GroupedRows:
    source = by_subject(source, request.items, Conventions())
    by = column_name(source, "by", request.target)
    request = replace(request, target=[by], items=None)
    source, selection = select(source, request, "compare", Conventions())
    if selection.targets != [by]:
        raise ValueError(f"column {by!r} holds the groups, so it cannot be split too")
    plan, reader = checked_plan(source, selection, (), execution, fine_bins)
    others = [name for name in plan.columns if name != by and name not in selection.given]
    of_groups = dataset_of(plan, [by], reader)
    groups = plain_labels(of_groups.variables[0].labels[: of_groups.levels[0]])
    reference = _reference_among(groups, reference)
    readings = {name: bins.reading for name in others if (bins := plan.columns[name].bins)}
    measured = measure_groups(source, readings, of_groups)
    unfit = _unfit_columns(plan, others, measured)
    _warn_of_gaps_alone(plan, others, unfit)
    fine_names = [one for one in plan.finely if one.name not in unfit]
    dataset = dataset_of(_with_every_column(plan, unfit), [by, *others, *fine_names], reader)
    whole, count = dataset.holding_rows(), 1 + len(others)
    dataset = whole.narrowed(np.arange(count))
    fine = whole.narrowed(count + np.arange(len(fine_names))) if fine_names else None
    is_compared = [name in plan.in_use and name not in unfit for name in dataset.names]
    scales = scales_of(plan, dataset, np.flatnonzero(is_compared))
    measured = {name: one for name, one in measured.items() if name not in unfit}
    check_row_order(measured, dataset)
    quartiles = {name: one.quartiles for name, one in measured.items()}
    return GroupedRows(dataset, fine, scales, groups, reference, selection, quartiles)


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
