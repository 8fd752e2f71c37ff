"""The plan, which says how each column of an input is read. It is made here, and only once."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.yes_no import leading_level

from .binning import Bins, Finely, find_bins
from .cluster_reading import ClusterReading
from .items import by_subject, check_width
from .multi_select import TickBoxes, find_tick_boxes, split_answers
from .order import FEWEST_RANKS, in_listed_order
from .profile import Profile, in_given_order
from .reader import Reader, SourceProfile
from .rules import with_rules
from .sampling_clues import RepeatedId, WeightColumns, repeated_id, weight_columns
from .selection import Conventions, DataRequest, Purpose, Selection, select_columns
from .sources import Source
from .survey import Sample, with_design
from .usage import Usage, usage_of


class ColumnPlan(NamedTuple):
    usage: Usage  # whether the column is used, and why
    profile: Profile  # with the order that the caller or the input declares
    levels: list[Any]  # the labels in the order of their codes, if the column is used
    bins: Bins | None


@dataclass(frozen=True)
class Plan:
    """A plain value. Coding follows it, and advice reads it."""

    selection: Selection
    tests: tuple[str, ...]  # that it is made for
    profile: SourceProfile
    columns: dict[Any, ColumnPlan]
    # What stands for the question of each option of a split column, and of each tick box.
    questions: dict[Any, Any] = field(default_factory=dict)
    sample: Sample | None = None  # of a survey
    weight_columns: WeightColumns = field(default_factory=lambda: WeightColumns([], []))
    repeated_id: RepeatedId | None = None
    finely: dict[Finely, ColumnPlan] = field(default_factory=dict)  # of the measurements in use

    @cached_property
    def in_use(self) -> dict[Any, ColumnPlan]:
        return {name: column for name, column in self.columns.items() if column.usage.used}

    @cached_property
    def left_out(self) -> dict[Any, Usage]:
        return {name: one.usage for name, one in self.columns.items() if not one.usage.used}

    @cached_property
    def tested(self) -> list[Any]:
        """The columns in use, apart from the given ones."""
        return [name for name in self.in_use if name not in self.selection.given]

    @cached_property
    def pairing(self) -> Pairing:
        """The pairs of a screen, as places in `tested`."""
        missing = self.selection.missing
        levels = [self.columns[name].profile.level_count(missing) for name in self.tested]
        return Pairing(np.array(levels), self._listed_pairs())

    def _listed_pairs(self) -> np.ndarray | None:
        """Return the pairs [pair, 2], or None for every pair."""
        names, selection = self.tested, self.selection
        places = {name: place for place, name in enumerate(names)}
        if selection.pairs is not None:
            return np.array([[places[x], places[y]] for x, y in selection.pairs], np.int64)
        if selection.targets:
            targets = np.array([places[name] for name in selection.targets])
            others = np.setdiff1d(np.arange(len(names)), targets)
            pairs = np.column_stack([targets.repeat(len(others)), np.tile(others, len(targets))])
        elif self.questions:
            pairs = np.column_stack(np.triu_indices(len(names), 1))
        else:
            return None
        firsts: dict[Any, int] = {}
        asked = [firsts.setdefault(self.questions.get(name, name), places[name]) for name in names]
        return pairs[np.not_equal(*np.array(asked)[pairs].T)]


def select(
    source: Source, request: DataRequest, purpose: Purpose, conventions: Conventions
) -> tuple[Source, Selection]:
    """Make the columns of `items` and `split`, and check the request against the names."""
    source = by_subject(source, request.items, conventions)
    source = split_answers(source, request.split, conventions)
    selection = select_columns(source, request, purpose, conventions)
    check_width(source, len(selection.names))
    return source, selection


def make_plan(
    source: Source,
    selection: Selection,
    tests: tuple[str, ...],
    execution: Execution,
    fine_bins: Collection[int],
) -> tuple[Plan, Reader]:
    """Profile the columns, and decide how each is read. Also return a reader of their rows.

    A survey's design, tick boxes and bins each take a pass before the columns are profiled.
    """
    sample = None
    if selection.survey and selection.names:
        source, sample = with_design(source, selection.survey, selection.names[0])
    uses_boxes = selection.missing == "unticked"
    tick_boxes = find_tick_boxes(source, selection.conventions) if uses_boxes else {}
    unbinned = with_rules(source, tick_boxes)
    cluster = ClusterReading.of(source, execution)
    bins = find_bins(unbinned, selection, fine_bins, execution.progress, cluster)
    source = with_rules(unbinned, bins)
    reader = Reader(source, selection, execution, cluster)
    names, fine_names = _profiled(source, selection), [one for one in bins if type(one) is Finely]
    with_fine = reader.first_pass([*names, *fine_names])
    seen = _with_one_spelling(with_fine.of_columns(names), source, selection)
    usages = usage_of(seen.columns, selection, source, bins)
    columns = {
        name: ColumnPlan(usages[name], profile, [], bins.get(name))
        for name, profile in seen.columns.items()
    }
    if selection.purpose == "inspect":
        return Plan(selection, tests, seen, columns), reader
    weights = weight_columns(unbinned, selection)
    subjects = repeated_id(seen.columns, usages, unbinned, bins, selection)
    reasons = dict.fromkeys([*weights.weights, *weights.replicates], "like a survey's weights")
    if subjects:
        reasons[subjects.name] = "like an ID that repeats"
    for name, column in columns.items():
        if column.usage.used:
            columns[name] = _with_levels(name, column, source, selection, tests)
        elif name in reasons and name not in selection.named:
            # The column gets advice of its own, so nobody would miss it.
            columns[name] = column._replace(usage=Usage(reasons[name], expected=True))
    questions = _questions(source, tick_boxes)
    finely = {
        fine: ColumnPlan(usages[fine.name], profile, profile.ordered_labels(), bins[fine])
        for fine, profile in with_fine.of_columns(fine_names).columns.items()
        if usages[fine.name].used
    }
    plan = Plan(selection, tests, seen, columns, questions, sample, weights, subjects, finely)
    return plan, reader


def _profiled(source: Source, selection: Selection) -> list[Any]:
    if selection.purpose != "inspect":
        return selection.names
    return [name for name in source.names if selection.weights is None or name != selection.weights]


def _with_one_spelling(seen: SourceProfile, source: Source, selection: Selection) -> SourceProfile:
    if not source.is_text:
        return seen
    usual_spellings = selection.conventions.usual_spellings
    is_transposed = bool(source.transposed_columns)
    columns = {
        name: one.with_one_spelling(usual_spellings(one.labels, of_mixed_types=is_transposed))
        for name, one in seen.columns.items()
    }
    return replace(seen, columns=columns)


def _with_levels(
    name: Any, column: ColumnPlan, source: Source, selection: Selection, tests: tuple[str, ...]
) -> ColumnPlan:
    """Put the levels in the caller's order, or else in the input's, if there is one."""
    profile = column.profile
    if name in selection.order and profile.complete:
        profile = in_given_order(name, profile, selection.order[name])
    elif name in source.orders and column.bins is None:
        levels, is_sure = source.orders[name]
        if set(levels).issuperset(profile.labels):
            profile = profile._replace(declared_order=levels, is_ordered=is_sure)
    # A screen's other tests keep the levels sorted, as their seeded results depend on that order.
    if "trend" in tests:
        profile = in_listed_order(profile, selection.conventions)
    # The orientation of one pair's 2×2 table, and its partition, follow the sorted labels.
    is_free = len(profile.labels) >= FEWEST_RANKS and "partitioned_chi2" not in tests
    is_for_people = selection.purpose == "compare" or (selection.purpose == "test" and is_free)
    listed = in_listed_order(profile, selection.conventions) if is_for_people else profile
    levels = listed.ordered_labels()
    if selection.is_directed and len(levels) == 2 and not profile.declared_order:
        levels = in_listed_order(profile, selection.conventions).ordered_labels()
        levels = levels[::-1] if leading_level(list(map(str, levels))) == 0 else levels
    return ColumnPlan(column.usage, profile, levels, column.bins)


def _questions(source: Source, tick_boxes: dict[Any, TickBoxes]) -> dict[Any, Any]:
    of_options = {option: name for name, options in source.options.items() for option in options}
    of_boxes = {name: boxes for name, boxes in tick_boxes.items() if len(boxes.labels) > 1}
    return of_options | of_boxes
