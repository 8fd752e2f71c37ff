"""Point out a survey's weights and design among the columns, which their names give away."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import some_names

from .._columns.readings import read
from .._columns.selection import Selection
from .._columns.sources import Column, Source
from .._columns.survey import columns_of
from .first_rows import first_rows

# A column called "weight" is often in kilograms, so its values must look like sampling weights too.
_WEIGHT = re.compile(
    r"weight|wgh?t|(?<![a-z])wt|wt(?![a-z])|gewicht|(?<![a-z])pond|peso|poids|expan"
)
_OF_SAMPLING = re.compile(
    r"sampl|survey|design|final|post.?strat|probab|expansion|analysis|rak(ed|ing)|replicat"
    r"|^(p|d|an|per|hh|psp|fin|fnl|samp?|smp)_?(weight|wgh?t|wt)|^wt(mec|int|ss|fa)"
)
_CLUSTERS, _STRATA = re.compile(r"psu(?![a-z])|cluster"), re.compile(r"strat(a|um)|stra$")
_REPLICATE = re.compile(r"rep|brr|jk|jack|boot|bsw")
_NUMBERED = re.compile(r"(.*?)\d+")
_FEWEST_REPLICATES, _FEWEST_ROWS, _FEWEST_VALUES = 8, 100, 4


class DesignColumns(NamedTuple):
    """Columns that look like sampling or replicate weights, and that the caller has not named."""

    weights: list[Any]
    replicates: list[Any]


def design_columns(source: Source, selection: Selection) -> DesignColumns:
    taken = {selection.weights, *selection.named, *selection.excluded}
    taken |= set(columns_of(selection.survey).values()) if selection.survey else set()
    words = {name: _words(source, name) for name in source.names if name not in taken}
    hinted = [
        name for name, text in words.items() if _WEIGHT.search(text) or _REPLICATE.search(text)
    ]
    hinted = [name for name in hinted if name not in source.flags and source.names.count(name) == 1]
    series = defaultdict(list)
    for name in hinted:
        if numbered := _NUMBERED.fullmatch(str(name)):
            series[numbered[1]].append(name)
    long_series = [names for names in series.values() if len(names) >= _FEWEST_REPLICATES]
    in_series = {name for names in long_series for name in names}
    single = [name for name in hinted if name not in in_series and _WEIGHT.search(words[name])]
    columns = first_rows(source, [*single, *(name for names in long_series for name in names[:2])])
    values = {name: _as_weights(column) for name, column in columns.items()}
    return DesignColumns(
        [name for name in single if _is_sampling_weight(words[name], values.get(name))],
        [
            name
            for names in long_series
            if _are_replicates(values.get(names[0]), values.get(names[1]))
            for name in names
        ],
    )


def advice_on_design(found: DesignColumns, source: Source, selection: Selection) -> Iterator[str]:
    survey = selection.survey
    is_weighted = (survey.weights if survey else selection.weights) is not None
    has_clusters = survey is not None and survey.clusters is not None
    if found.weights and not is_weighted and source.declared_weights is None:
        fixes = [Argument("weights", found.weights[0], form="survey")]
        for part, pattern in (("clusters", _CLUSTERS), ("strata", _STRATA)):
            named = (name for name in source.names if pattern.search(_words(source, name)))
            if (name := next(named, None)) is not None:
                fixes.append(Argument(part, name, form="more of survey"))
        yield Message(
            f"{some_names(found.weights)} looks like a survey's sampling weight. Without it, each "
            "row counts once, and the design can make links that the population lacks; use ",
            Message.joined(" with ", fixes),
        )
    elif is_weighted and survey and not has_clusters:
        named = (name for name in source.names if _CLUSTERS.search(_words(source, name)))
        if (name := next(named, None)) is not None:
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


def _words(source: Source, name: Any) -> str:
    return source.title(name).casefold()


def _as_weights(column: Column) -> np.ndarray | None:
    """A column's values, if it is complete and could hold weights."""
    values = next((values for how, values in read(column) if how.scale == "number"), np.zeros(0))
    if len(values) < _FEWEST_ROWS or not (np.isfinite(values) & (values >= 0)).all():
        return None
    return values if len(np.unique(values)) >= _FEWEST_VALUES else None


def _is_sampling_weight(words: str, values: np.ndarray | None) -> bool:
    """Judge by the column's name or label, by a mean of 1, or by large values that vary widely."""
    if values is None:
        return False
    mean, spread = values.mean(), values.std() / values.mean()
    is_scaled = abs(mean - 1) < 0.02
    is_spread = (mean > 1000 and spread > 0.5) or (mean > 50 and spread > 1.5)
    is_expanding = is_spread and len(values) >= 10 * _FEWEST_ROWS
    return bool(_OF_SAMPLING.search(words) or is_scaled or is_expanding)


def _are_replicates(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    """Whether two columns have about the same total, as replicate weights do."""
    return one is not None and other is not None and abs(one.sum() - other.sum()) < one.sum() / 4
