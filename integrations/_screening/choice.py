"""From a source and the caller's request to a dataset, and the pairs of it that are tested."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctgpu._datasets.dataset import Dataset, Variable
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._datasets.survey_sample import SurveySample
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint_folder import FORMAT_VERSION
from ctgpu._support.keys import Combinations
from ctgpu._support.limits import MAX_CELLS, MAX_N
from ctgpu._support.messages import advise
from ctgpu._support.wording import Message
from ctgpu._tables.pairing import Pairing

from .._advice.columns import advice_on_left_out, advice_on_unfit_columns, left_out
from .._advice.labels import advice_on_labels, advice_on_options
from .._advice.rows import advice_on_counts, advice_on_stray_rows
from .._columns.binning import bin_columns
from .._columns.coding import Coding, SourceRows
from .._columns.items import by_subject, check_width
from .._columns.multi_select import fill_tick_boxes, split_answers
from .._columns.profile import Profile, in_declared_order, in_rising_order
from .._columns.reader import Reader
from .._columns.sampling_clues import advice_on_design, design_columns, repeated_id
from .._columns.selection import DataRequest, Selection, select_columns
from .._columns.sources import Source
from .._columns.spellings import has_newer_spelling
from .._columns.survey import Sampled, with_design
from .._columns.usage import Usage, usage_of

_MISSING_LABEL = "(missing)"


@dataclass(frozen=True)
class Choice:
    """What the first pass over a source has settled."""

    dataset: Dataset
    pairing: Pairing
    profiles: dict[Any, Profile]  # of the columns in use
    usages: dict[Any, Usage]  # of all that were looked at


def read_selection(
    source: Source, request: DataRequest, checkpoint_format: int = FORMAT_VERSION
) -> tuple[Source, Selection]:
    """Check a request against a source. Also return the source with the columns that it adds.

    An older `checkpoint_format` has the input read as the version that wrote it did.
    """
    as_in_0_2, as_in_0_4 = checkpoint_format <= 2, checkpoint_format <= 4
    source = by_subject(source, request.items, as_in_0_4=as_in_0_4)
    source = split_answers(source, request.split, keep_brackets=not as_in_0_2)
    selection = select_columns(source, request)
    check_width(source, len(selection.names))
    if selection.survey is not None and selection.names:
        source, design = with_design(source, selection.survey, selection.names[0])
        selection = replace(selection, weights=Sampled.IS_IN, design=design)
    return source, replace(selection, as_in_0_2=as_in_0_2, as_in_0_4=as_in_0_4)


@dataclass(frozen=True)
class FirstPass:
    reader: Reader
    unbinned: Source  # as it was before its measurements were binned
    usages: dict[Any, Usage]
    in_use: dict[Any, Profile]
    subject_id: Any  # the name of an ID that repeats, or None

    def check_named_columns(self) -> None:
        for name in self.reader.selection.named:
            if not (usage := self.usages[name]).used:
                raise ValueError(f"column {name!r} cannot be tested: it has " + usage.message)

    def advise_on_columns(self, tests: tuple[str, ...]) -> None:
        advise(advice_on_labels(self.in_use, self.reader.source))
        advise(advice_on_unfit_columns(self.in_use, self.reader.selection, tests))


def take_first_pass(source: Source, selection: Selection, execution: Execution) -> FirstPass:
    """Learn each column's levels, and whether it can be used."""
    unbinned, selection = fill_tick_boxes(source, selection)
    source, selection = bin_columns(unbinned, selection, execution.progress)
    reader = Reader(source, selection, execution)
    usages = usage_of(reader.profiles, selection, source)
    _advise_on_shape(reader)
    explained, subject_id = _advise_on_design(reader, unbinned, usages)
    usages |= explained
    in_use = {
        name: in_declared_order(name, reader.profiles[name], source, selection)
        for name, usage in usages.items()
        if usage.used
    }
    return FirstPass(reader, unbinned, usages, in_use, subject_id)


def choose(
    source: Source, selection: Selection, tests: tuple[str, ...], execution: Execution
) -> Choice:
    """Read the source once, and warn of what is left out or looks wrong."""
    first = take_first_pass(source, selection, execution)
    first.check_named_columns()
    if "trend" in tests:
        # Only `trend` reorders levels. Other tests must match the tables in released checkpoints.
        rising = {
            name: in_rising_order(profile)
            for name, profile in first.in_use.items()
            if not (selection.as_in_0_4 and has_newer_spelling(profile.labels))
        }
        first = replace(first, in_use=first.in_use | rising)
    selection, usages, in_use = first.reader.selection, first.usages, first.in_use
    names = [name for name in in_use if name not in selection.given]
    if not names or not len(pairing := _pairing(names, in_use, selection)):
        raise _too_few_columns(names, usages, selection)
    advise(advice_on_left_out(usages))
    first.advise_on_columns(tests)
    return Choice(dataset_of(first.reader, names, in_use), pairing, in_use, usages)


def _advise_on_shape(reader: Reader) -> None:
    """Warn if the input may not have one observation in each row, and one answer in each cell."""
    if profiles := reader.profiles:
        first, source = reader.take_first_batch(), reader.source
        advise(advice_on_stray_rows(profiles, reader.part_rows, source))
        advise(advice_on_counts(profiles, first, reader.least_weight, source, reader.selection))
        advise(advice_on_options(profiles))


def _advise_on_design(
    reader: Reader, unbinned: Source, usages: dict[Any, Usage]
) -> tuple[dict[Any, Usage], Any]:
    """Warn of columns that look like survey weights or like IDs that repeat.

    Return usages that mark the unused ones as expected, so that they get no second warning. Also
    return the name of the ID, or None.
    """
    selection = reader.selection
    design = design_columns(unbinned, selection)
    advise(advice_on_design(design, unbinned, selection))
    reasons = dict.fromkeys([*design.weights, *design.replicates], "like a survey's weights")
    subject_id = None
    if found := repeated_id(reader.profiles, usages, reader.source, selection):
        subject_id, advice = found
        advise([advice])
        reasons[subject_id] = "like an ID that repeats"
    return {
        name: Usage(reason, expected=True)
        for name, reason in reasons.items()
        if name in usages and not usages[name].used and name not in selection.named
    }, subject_id


def _pairing(names: list[Any], profiles: dict[Any, Profile], selection: Selection) -> Pairing:
    """Return the pairs to test among `names`, and refuse what is too large."""
    if (total := profiles[names[0]].n_present + profiles[names[0]].n_missing) > MAX_N:
        raise ValueError(f"the weights add up to {total:,}, and the limit is {MAX_N:,}")
    levels = np.array([profiles[name].level_count(selection.missing) for name in names])
    pairing = Pairing(levels, selection.pairs_among(names))
    if len(pairing) and levels[pairing.largest()].prod() > MAX_CELLS:
        x, y = pairing.largest()
        raise ValueError(
            f"{names[x]!r} and {names[y]!r} make a table of {levels[x]:,} × {levels[y]:,} "
            f"cells, and the limit is {MAX_CELLS:,}; merge rare levels, or leave one column out"
        )
    return pairing


def _too_few_columns(
    names: list[Any], usages: dict[Any, Usage], selection: Selection
) -> ValueError:
    wanted = "a usable column besides the target" if selection.targets else "two usable columns"
    others = (name for name in names if name not in selection.targets)
    questions = {selection.questions.get(name, name) for name in others}
    reasons = left_out(usages, everything=True)
    advice = "Left out: " + reasons if reasons else "Give it more columns"
    return ValueError(
        Message(f"a screen needs at least {wanted}, and found {len(questions)}. ", advice)
    )


def dataset_of(reader: Reader, names: list[Any], profiles: dict[Any, Profile]) -> Dataset:
    selection, ordered = (
        reader.selection,
        {name: one.ordered_labels() for name, one in profiles.items()},
    )
    gaps_are_level = selection.missing == "level"

    def variable(name: Any) -> Variable:
        profile, labels = profiles[name], ordered[name]
        gaps = [profile.n_missing] if profile.n_missing else []
        shown = [*map(str, labels), *[_MISSING_LABEL] * len(gaps)]
        if len(set(shown)) < len(shown):
            # Quotes tell "1" from 1.
            shown[: len(labels)] = map(repr, labels)
        totals = [profile.labels[label] for label in labels] + gaps * gaps_are_level
        has_gaps, is_declared = bool(gaps) and not gaps_are_level, bool(profile.declared_order)
        is_level = bool(gaps) and gaps_are_level
        return Variable(
            name, reader.source.title(name), shown, totals, has_gaps, is_declared, is_level
        )

    given = list(map(variable, selection.given))
    coding = Coding(
        ordered,
        frozenset(name for name in profiles if gaps_are_level and profiles[name].n_missing),
        Combinations(tuple(len(one.totals) for one in given)),
        {name: one.respelled for name, one in profiles.items() if one.respelled},
    )
    if coding.strata.would_overflow:
        coding = replace(coding, strata=_listed_strata(reader, coding.of_columns(selection.given)))
    kind: Any = (
        partial(SurveySample, design=selection.design) if selection.design else IndependentRows
    )
    first = profiles[names[0]]
    return kind(
        variables=list(map(variable, names)),
        given=given,
        strata=coding.strata,
        rows=SourceRows(reader, names, coding),
        row_count=first.rows,
        observations=first.n_present + first.n_missing,
    )


def _listed_strata(reader: Reader, of_given: Coding) -> Combinations:
    batches = reader.again(reader.selection.given)
    in_batches = [np.unique(of_given.levels(batch), axis=1) for batch in batches]
    listed = np.unique(np.hstack(in_batches), axis=1).T
    return replace(of_given.strata, listed=listed[(listed >= 0).all(axis=1)])
