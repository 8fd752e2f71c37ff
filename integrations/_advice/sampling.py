"""Point out a survey's design that the call ignores or misreads, and subjects that repeat."""

import re
from collections.abc import Iterator
from typing import Any

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import percentage, some_names
from ctgpu._surveys.design_tests import FEWEST_EFFECTIVE_ROWS

from .._columns.sampling_clues import RepeatedId, WeightColumns
from .._columns.selection import Selection
from .._columns.sources import Source
from .._columns.survey import Sample, Survey

_CLUSTERS, _STRATA = re.compile(r"psu(?![a-z])|cluster"), re.compile(r"strat(a|um)|stra$")


def advice_on_sample(survey: Survey, sample: Sample) -> Iterator[str]:
    # Name the largest weight if it halves the precision, or if a few rows hold most weight.
    weights, rows = sample.weights, sample.analysed_rows
    effective_n = (weights.total / weights.root_of_squares) ** 2
    is_dominant = 2 * (weights.largest / weights.root_of_squares) ** 2 > 1
    if (is_dominant or effective_n < FEWEST_EFFECTIVE_ROWS) and 2 * effective_n < rows:
        yield (
            f"the survey weight {weights.largest:.12g} in row {weights.row_of_largest + 1:,} of "
            f"{survey.weights!r} is {percentage(weights.largest / weights.total)} of all the "
            f"weight, and the {rows:,} rows are worth {effective_n:,.1f} of equal weight. If it is "
            "a code for a missing weight, give such rows 0; otherwise trim the largest weights"
        )
    for part, merged in sample.merged_labels.items():
        yield (
            f"the {part} {some_names(merged)} in {getattr(survey, part)!r} are taken for one, as "
            "they spell the same. If they are one, store the column with one type; if not, "
            "rename one"
        )


def advice_on_design(found: WeightColumns, source: Source, selection: Selection) -> Iterator[str]:
    survey = selection.survey
    is_weighted = (survey.weights if survey else selection.weights) is not None
    has_clusters = survey is not None and survey.clusters is not None
    if found.weights and not is_weighted and source.declared_weights is None:
        fixes = [Argument("weights", found.weights[0], form="survey")]
        for part, pattern in (("clusters", _CLUSTERS), ("strata", _STRATA)):
            if (name := _first_titled(pattern, source)) is not None:
                fixes.append(Argument(part, name, form="more of survey"))
        yield Message(
            f"{some_names(found.weights)} looks like a survey's sampling weight. Without it, each "
            "row counts once, and the design can make links that the population lacks; use ",
            Message.joined(" with ", fixes),
        )
    elif is_weighted and survey and not has_clusters:
        name = _first_titled(_CLUSTERS, source)
        if name is not None:
            yield Message(
                f"{some_names([name])} looks like the survey's clusters. The p-values ignore them, "
                "and may be far too small; add ",
                Argument("clusters", name, form="more of survey"),
            )
    if found.replicates and not has_clusters:
        yield Message(
            f"{some_names(found.replicates)} look like replicate weights, which stand for the "
            "survey's clusters. The p-values ignore those, and may be far too small; if the data "
            "have the clusters too, use ",
            Argument("clusters", "psu", form="survey"),
        )


def _first_titled(pattern: re.Pattern[str], source: Source) -> Any:
    matching = (
        name for name in source.names if pattern.search(source.description(name).casefold())
    )
    return next(matching, None)


def advice_on_repeated_id(found: RepeatedId) -> Iterator[str]:
    name, sizes, traits, items = found
    if items:
        yield Message(
            f"this looks like a list of the {some_names(items[:1])} of each {some_names([name])}; "
            "to find which go together, use ",
            Argument("items", [name, items[0]]),
        )
        return
    rows = f"{sizes[sizes > 0].mean():,.1f} rows on average"
    if sizes.min() < sizes.max():
        rows += f" and up to {sizes.max():,}"
    yield Message(
        f"each value of {some_names([name])} has {rows}, and fixes "
        f"{len(traits)} columns ({some_names(traits)}). Such rows are not independent, so the "
        "p-values are far too small; if it stands for a subject or a cluster, use ",
        Argument("clusters", name, form="survey"),
    )
