"""From a source and the caller's arguments to the columns and pairs that are tested."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ctgpu._settings import Execution
from ctgpu._support.arguments import taken_by
from ctgpu._support.messages import advise
from ctgpu._tables.pairing import Pairing

from .._advice.counts import advice_on_counts
from .._advice.labels import advice_on_labels
from .._advice.left_out import advice_on_left_out, left_out
from .._advice.multiple_answers import advice_on_options
from .._advice.stray_rows import advice_on_stray_rows
from .._advice.unfit_columns import advice_on_unfit_columns
from .._columns.binning import bin_columns
from .._columns.multi_select import split_answers
from .._columns.ordering import in_declared_order, in_rising_order
from .._columns.selection import Selection, select_columns
from .._columns.sources import Source
from .._columns.tick_boxes import fill_tick_boxes
from .._columns.usage import usage_of
from .sampling import Sampled, with_design
from .tabulation import Tabulation


def read_selection(
    source: Source, arguments: Mapping[str, Any], as_in_0_2: bool = False
) -> tuple[Source, Selection]:
    source = split_answers(source, arguments.get("split"), keep_brackets=not as_in_0_2)
    selection = select_columns(source, **taken_by(select_columns, arguments))
    if selection.survey is not None and selection.names:
        source, design = with_design(source, selection.survey, selection.names[0])
        selection = replace(selection, weights=Sampled.IS_IN, design=design)
    return source, replace(selection, as_in_0_2=as_in_0_2)


def _advise_on_shape(tabulation: Tabulation, source: Source, selection: Selection) -> None:
    """Warn if the input may not have one observation in each row, and one answer in each cell."""
    if profiles := tabulation.profiles:
        first, least_weight = tabulation.first_batch, tabulation.least_weight
        advise(advice_on_stray_rows(profiles, tabulation.part_rows, source))
        advise(advice_on_counts(profiles, first, least_weight, source, selection))
        advise(advice_on_options(profiles))


def choose_pairs(
    source: Source, selection: Selection, tests: tuple[str, ...], execution: Execution
) -> tuple[Tabulation, list[Any], Pairing]:
    """Return the columns to test and their pairs, and warn of what was left out or looks wrong."""
    source, selection = bin_columns(*fill_tick_boxes(source, selection), execution.progress)
    tabulation = Tabulation(source, selection, execution)
    tabulation.usages = usages = usage_of(tabulation.profiles, selection, source)
    _advise_on_shape(tabulation, source, selection)
    for name in selection.named:
        if not usages[name].used:
            raise ValueError(f"column {name!r} cannot be tested: it has {usages[name]}")
    in_use = {
        name: in_declared_order(name, tabulation.profiles[name], source, selection)
        for name, usage in usages.items()
        if usage.used
    }
    if "trend" in tests:
        # Other tests keep the order of the tables in released checkpoints.
        in_use = {name: in_rising_order(profile) for name, profile in in_use.items()}
    tabulation.profiles |= in_use
    used = [name for name in in_use if name not in selection.given]
    if not used or not len(pairing := tabulation.pairing(used)):
        wanted = "a usable column besides the target" if selection.targets else "two usable columns"
        found = len(
            {selection.questions.get(name, name) for name in used if name not in selection.targets}
        )
        reasons = left_out(usages, everything=True)
        advice = f"Left out: {reasons}" if reasons else "Give it more columns"
        raise ValueError(f"a screen needs at least {wanted}, and found {found}. {advice}")
    advise(advice_on_left_out(usages))
    if source.paths:
        advise(advice_on_labels(in_use))
    advise(advice_on_unfit_columns(in_use, selection, tests))
    return tabulation, used, pairing
