"""The columns that say how a sample was drawn, and the design that they give."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._support.checks import check_choice
from ctgpu._support.keys import distinct_combinations
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.text import plain_label, some_names
from ctgpu._surveys.sums import Design

from .encoding import encode
from .from_pandas import by_values
from .readings import NUMBER_SPELLINGS, Reading, read
from .rules import with_rules
from .sources import Column, Source, is_missing

SINGLE_CLUSTER = ("refuse", "centre")

# The labels of a stratum and of a cluster within it.
Group = tuple[str, str]
_YES_OR_NO = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)


@dataclass(frozen=True)
class Survey:
    """The columns that say how a sample was drawn, for `survey=`. Each is optional.

    The p-values that allow for them are approximate, unlike ctgpu's others.

    Args:
        weights: Sampling weights, on any scale. A weight of 0 leaves its row out.
        clusters: The first-stage clusters, such as schools, households or patients. They are
            numbered within strata. Without them, each row is a cluster.
        strata: The sampling strata, each with at least two clusters.
        subset: A yes/no column. Only the "yes" rows are analysed, within the whole design.
        single_cluster: For a stratum with just one cluster: "refuse", or "centre" to take that
            cluster's deviation from the grand mean, as R's `survey.lonely.psu="adjust"` does.

    >>> Survey(weights="weight", clusters="school").clusters
    'school'
    """

    weights: Any = None
    clusters: Any = None
    strata: Any = None
    subset: Any = None
    single_cluster: str = "refuse"

    def __post_init__(self) -> None:
        check_choice("single_cluster", self.single_cluster, SINGLE_CLUSTER)
        for part, name in columns_of(self).items():
            if isinstance(name, pl.Expr) or not isinstance(name, Hashable):
                fix = {"clusters": ". Of several stages of clusters, name the first"}
                fix["subset"] = ". Add a condition to the frame as a yes/no column"
                raise TypeError(
                    f"{part} of a Survey must name one column, got {type(name).__name__}; pass "
                    f"its name{fix.get(part, '')}"
                )


def columns_of(survey: Survey) -> dict[str, Any]:
    """Return the names of the survey's columns, by the role that each column plays."""
    parts = {part: getattr(survey, part) for part in ("weights", "clusters", "strata", "subset")}
    return {part: name for part, name in parts.items() if name is not None}


class SurveyColumn(Enum):
    """The columns that `with_design` adds. These names cannot clash with a user's columns."""

    IS_IN = 1  # 1 or 0, to stand for frequency weights
    WEIGHT = 2  # as a share of the largest
    GROUP = 3  # as in `Design`


class WeightSummary(NamedTuple):
    """A summary of the survey weights in the rows read so far."""

    rows: int = 0
    total: float = 0
    root_of_squares: float = 0  # the sum of the squares itself could overflow
    largest: float = 0
    row_of_largest: int = 0

    def followed_by(self, weights: np.ndarray) -> "WeightSummary":
        if not len(weights):
            return self
        place = int(weights.argmax())
        return WeightSummary(
            rows=self.rows + len(weights),
            total=self.total + float(weights.sum()),
            root_of_squares=float(np.hypot.reduce(weights, initial=self.root_of_squares)),
            largest=max(self.largest, float(weights[place])),
            row_of_largest=(
                self.rows + place if weights[place] > self.largest else self.row_of_largest
            ),
        )


class Sample(NamedTuple):
    """What a pass over a survey's columns finds."""

    design: Design
    weights: WeightSummary
    analysed_rows: int
    merged_labels: dict[str, list[Any]]  # the "strata" or "clusters" that differ, but spell alike


@dataclass(frozen=True, eq=False)
class _SurveyRule:
    survey: Survey
    inputs: list[Any]  # the survey's columns, or else any one for its length
    spelling: str
    largest: float
    groups: dict[Group, int]

    def apply(self, columns: Mapping[Any, Column], names: Sequence[Any]) -> list[Column]:
        weights = _weights(self.survey, columns)[self.spelling] * _in_subset(self.survey, columns)
        added = {
            SurveyColumn.IS_IN: (weights > 0).astype(np.int8),
            SurveyColumn.WEIGHT: weights / self.largest,
        }
        if SurveyColumn.GROUP in names:
            labels, places, _ = _groups(self.survey, columns, weights > 0)
            numbers = np.array([self.groups[group] for group in labels], np.int64)
            added[SurveyColumn.GROUP] = np.zeros(len(weights), np.int64)
            added[SurveyColumn.GROUP][weights > 0] = numbers[places]
        return [pl.Series(added[name]) for name in names]


def with_design(source: Source, survey: Survey, any_name: Any) -> tuple[Source, Sample]:
    """Take a pass over the survey's columns, and add each `SurveyColumn` to a source."""
    names = list(dict.fromkeys(columns_of(survey).values()))
    names, sizes, clashes = names or [any_name], Counter[Group](), dict[str, list[Any]]()
    summaries, analysed_rows = dict.fromkeys(NUMBER_SPELLINGS, WeightSummary()), 0
    for columns in (batch for part in source.parts for batch in part.batches(names)):
        found = dict(zip(names, columns, strict=True))
        ways, in_subset = _weights(survey, found), _in_subset(survey, found)
        summaries = {
            spelling: summaries[spelling].followed_by(weights * in_subset)
            for spelling, weights in ways.items()
            if spelling in summaries
        }
        if not summaries:
            raise ValueError(
                f"the weights in {survey.weights!r} mix decimal points and commas; use one"
            )
        is_in = next(iter(ways.values())) > 0
        # The design is that of the whole sample, with the rows outside a subset.
        labels, places, merged = _groups(survey, found, is_in)
        analysed_rows += int(np.count_nonzero(is_in & in_subset))
        sizes.update(dict(zip(labels, np.bincount(places).tolist(), strict=True)))
        clashes = merged | clashes
    if not sizes:
        raise ValueError("no row has a positive survey weight, so there is nothing to test")
    if not analysed_rows:
        raise ValueError(f"the subset {survey.subset!r} is yes in no row of the sample; widen it")
    groups = {group: number for number, group in enumerate(sorted(sizes))}
    spelling, summary = next(iter(summaries.items()))
    if summary.largest > min(other.largest for other in summaries.values()):
        warn(
            f"the survey weights in {survey.weights!r} were read as {spelling}; if they have "
            "decimal commas, convert them to numbers first"
        )
    design = _design(survey, {group: sizes[group] for group in groups})
    rule = _SurveyRule(survey, names, spelling, summary.largest, groups)
    sample = Sample(design, summary, analysed_rows, clashes)
    return with_rules(source, dict.fromkeys(SurveyColumn, rule)), sample


def _weights(survey: Survey, found: Mapping[Any, Column]) -> dict[str, np.ndarray]:
    """Return a batch's weights under each number spelling that fits, the likeliest first."""
    if survey.weights is None:
        return dict.fromkeys(NUMBER_SPELLINGS, np.ones(len(next(iter(found.values())))))
    column, which = found[survey.weights], f"the survey weights in {survey.weights!r}"
    if is_missing(column).any():
        raise ValueError(f"{which} have a missing value; fill it, or give 0 to leave its row out")
    # Numbers that need no parsing fit any spelling in the other files.
    ways = {
        spelling: values.astype(np.float64)
        for how, values in read(by_values(column))
        for spelling in NUMBER_SPELLINGS
        if how in (Reading("number", spelling), Reading("number", None))
    }
    if not ways:
        raise ValueError(f"{which} are not all numbers; convert them, or remove any value labels")
    values = next(iter(ways.values()))
    if len(bad := values[(values < 0) | np.isinf(values)]):
        raise ValueError(
            f"{which} must be finite and not negative, got {bad[0]:g}; correct it, or give 0 to "
            "leave its row out"
        )
    return ways


def _in_subset(survey: Survey, found: Mapping[Any, Column]) -> np.ndarray:
    """Return whether each row is in the subset. A row with a missing value is not, as in R."""
    if survey.subset is None:
        return np.ones(len(next(iter(found.values()))), bool)
    encoded = encode(found[survey.subset])
    answers = [_YES_OR_NO.get(plain_label(label).strip().casefold()) for label in encoded.labels]
    if encoded.codes is None or None in answers:
        raise ValueError(
            f"the subset {survey.subset!r} must be a yes/no column, and has "
            f"{some_names(encoded.labels)}; add a column that is true or 1 for the rows to analyse"
        )
    return np.array([*answers, False])[encoded.codes]


def _groups(
    survey: Survey, found: Mapping[Any, Column], is_in: np.ndarray
) -> tuple[list[Group], np.ndarray, dict[str, list[Any]]]:
    """The groups of a batch's rows that are in the sample, and each row's place among them.

    Also return, for the strata and the clusters, any different labels that were taken for one.
    """
    strata = _labels("strata", survey.strata, found, is_in)
    clusters = _labels("clusters", survey.clusters, found, is_in)
    (rows, columns), places = distinct_combinations(strata.places, clusters.places)
    both = zip(rows.tolist(), columns.tolist(), strict=True)
    merged = {"strata": strata.merged, "clusters": clusters.merged}
    groups = [(strata.texts[i], clusters.texts[j]) for i, j in both]
    return groups, places, {part: labels for part, labels in merged.items() if labels}


class _Labels(NamedTuple):
    texts: list[str]
    places: np.ndarray  # [row in the sample]
    merged: list[Any]  # the first labels that differ but share a text, as 1 and "1" do


def _labels(part: str, name: Any, found: Mapping[Any, Column], is_in: np.ndarray) -> _Labels:
    if name is None:
        return _Labels([""], np.zeros(np.count_nonzero(is_in), np.int64), [])
    encoded = encode(found[name])
    if encoded.codes is None:
        raise ValueError(f"the {part} in {name!r} are lists or records; give each a plain label")
    if encoded.missing[is_in].any():
        raise ValueError(f"the {part} in {name!r} have a missing value; fill it, or drop its row")
    # As text, so that a frame and a file number their groups alike.
    labels, places = np.unique(list(map(plain_label, encoded.labels)), return_inverse=True)
    shared_texts = np.flatnonzero(np.bincount(places) > 1)
    merged = [encoded.labels[code] for code in np.flatnonzero(np.isin(places, shared_texts[:1]))]
    return _Labels(labels.tolist(), places[encoded.codes[is_in]], merged)


def _design(survey: Survey, sizes: dict[Group, int]) -> Design:
    """Build the design from `sizes`, which has each group's row count in the groups' order."""
    labels, strata = np.unique([stratum for stratum, _ in sizes], return_inverse=True)
    has_clusters = survey.clusters is not None
    clusters = np.bincount(strata, None if has_clusters else list(sizes.values())).astype(np.int64)
    unit = "cluster" if has_clusters else "row"
    if clusters.max() < 2 and survey.strata is None:
        raise ValueError(f"the sample has a single {unit}, which gives no variance; use more")
    if len(lonely := labels[clusters < 2]) and survey.single_cluster == "refuse":
        raise ValueError(
            Message(
                f"stratum {some_names(lonely.tolist())} of {survey.strata!r} has a single {unit}, "
                "which gives no variance. If you have filtered the rows, keep them all and name a "
                "yes/no column, as in ",
                Argument("subset", "chosen", form="survey"),
                ". If the design has such strata, merge them with similar ones, or use ",
                Argument("single_cluster", "centre", form="survey"),
            )
        )
    return Design(strata, clusters, has_clusters, sum(sizes.values()))
