"""Measurements, dates and times as ordered bins, which come from each column's own values."""

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.messages import warn
from ctgpu._support.progress import progress_bar

from .cluster_reading import ClusterReading
from .from_pandas import as_pandas, to_polars
from .quantiles import Histogram, cut_around_heavy
from .readings import Reading, Scale, fitting_text, read
from .selection import Conventions, Selection
from .sources import Column, Part, Source, is_missing
from .usage import MAX_NUMERIC_LEVELS, is_saved_index
from .weights import row_counts

_FEWEST_AUTO_BINS, _MOST_AUTO_BINS = 2, 10
_WITH_COMMAS = Reading("number", "1.234,5")


@dataclass(frozen=True)
class Finely:
    """The name of a column that holds a measurement in many bins, for the tests that use order."""

    name: Any
    bins: int


@dataclass(frozen=True, eq=False)
class Bins:
    name: Any
    reading: Reading
    cuts: tuple[float, ...]  # where each bin but the first starts
    labels: tuple[str, ...]
    # For whole numbers, the rows of each value or bucket. They show whether it may be an ID.
    value_rows: np.ndarray | None = None

    @property
    def inputs(self) -> list[Any]:
        return [self.name]

    def apply(self, columns: Mapping[Any, Column], names: Sequence[Any]) -> list[Column]:
        values = values_under(self.reading, columns[self.name])
        places = np.where(
            np.isnan(values), len(self.labels), np.searchsorted(self.cuts, values, "right")
        )
        return [pl.Series([*self.labels, None], dtype=pl.Enum(self.labels)).gather(places)]


def values_under(reading: Reading, column: Column) -> np.ndarray:
    parsed = next(read(column, reading if reading.spelling else None), None)
    return np.full(len(column), np.nan) if parsed is None else parsed[1]


def find_bins(
    source: Source,
    selection: Selection,
    fine_bins: Collection[int],
    progress: bool | None,
    cluster: ClusterReading | None,
) -> dict[Any, Bins]:
    """Return the bins of the columns that get any, which takes a pass over the source.

    Each such column is also binned `Finely`, once for each number in `fine_bins`.
    """
    specs = selection.bins_if_measured | selection.bins
    if not specs:
        return {}
    names = [name for name in selection.names if name in specs]
    found = _histograms(source, names, selection, progress, cluster)
    bins: dict[Any, Bins] = {}
    for name, readings in found.by_column.items():
        if not all(len(histogram.counts) for histogram in readings.values()):
            continue
        is_asked_for = name in selection.bins
        if not readings and is_asked_for:
            raise ValueError(
                f"column {name!r} is in bins, but not all its values are numbers, dates or times; "
                "make the others missing"
            )
        if not readings:
            continue
        may_have_commas = _WITH_COMMAS in readings and name in found.disputed_values
        has_commas = may_have_commas and source.has_decimal_commas
        reading = _WITH_COMMAS if has_commas else next(iter(readings))
        if is_asked_for or _is_measured(name, reading, readings[reading], source, selection):
            histogram = readings[reading]
            bins[name] = _bins(name, reading, histogram, specs[name], selection.conventions)
            if reading.scale == "number" and histogram.all_whole:
                bins[name] = replace(bins[name], value_rows=histogram.counts)
            for count in fine_bins if name not in selection.given else ():
                bins[Finely(name, count)] = _fine_bins(name, reading, histogram, count)
            if len(readings) > 1:
                _note_guess(name, readings, has_commas, name in found.disputed_orders)
    return bins


def _note_guess(
    name: Any, readings: dict[Reading, Histogram], has_commas: bool, decides_order: bool
) -> None:
    if has_commas and readings[_WITH_COMMAS].all_whole:
        warn(
            f"the points in column {name!r} were read as thousands marks, because the file has "
            "decimal commas; if they are decimal points, convert the column to numbers first"
        )
    elif decides_order and not has_commas:
        taken, other, *_ = (reading.spelling for reading in readings)
        warn(
            f"column {name!r} was binned as {taken}, but could be {other}, which orders it "
            "differently; if so, convert it to numbers or dates first"
        )


@dataclass
class _Histograms:
    """Each non-empty column's histogram under every reading that fits all its values so far."""

    by_column: dict[Any, dict[Reading, Histogram]] = field(default_factory=dict)
    # The columns in which two readings gave different values, and different orders.
    disputed_values: set[Any] = field(default_factory=set)
    disputed_orders: set[Any] = field(default_factory=set)

    def add(self, name: Any, new: dict[Reading, Histogram]) -> None:
        if (known := self.by_column.get(name)) is not None:
            new = {how: old.merged(new[how]) for how, old in known.items() if how in new}
        self.by_column[name] = new


def _histograms(
    source: Source,
    names: list[Any],
    selection: Selection,
    progress: bool | None,
    cluster: ClusterReading | None,
) -> _Histograms:
    weights = [selection.weights] * (selection.weights is not None)
    needed = list(dict.fromkeys([*names, *selection.required, *weights]))
    of_part = partial(_of_part, names, needed, selection, source.is_text)
    parts, whole = source.parts if names else [], _Histograms()
    with progress_bar(progress, "finding bins", "rows", None) as bar:
        found = (
            cluster.map(parts, needed, partial(of_part, None))
            if cluster
            else (of_part(bar, part) for part in parts)
        )
        for one in found:
            for name, by_reading in one.by_column.items():
                whole.add(name, by_reading)
            whole.disputed_values |= one.disputed_values
            whole.disputed_orders |= one.disputed_orders
    return whole


def _of_part(
    names: list[Any],
    needed: list[Any],
    selection: Selection,
    is_text: bool,
    bar: Any,
    part: Part,
    _device: Any = None,
) -> _Histograms:
    found = _Histograms()
    for columns in part.batches(needed):
        counts = row_counts(columns, needed, selection, is_text)
        for name, column in zip(names, columns[: len(names)], strict=True):
            if found.by_column.get(name) == {} or is_missing(column).all():
                continue
            ways = _ways(column, is_text, selection.conventions)
            first, *others = ways.values() or [np.zeros(0)]
            if not all(np.array_equal(first, one, equal_nan=True) for one in others):
                found.disputed_values.add(name)
                if _orders_differ([first, *others]):
                    found.disputed_orders.add(name)
            found.add(name, {how: Histogram.of(values, counts) for how, values in ways.items()})
        if bar is not None:
            bar.update(len(columns[0]))
    return found


def _ways(column: Column, is_text: bool, conventions: Conventions) -> dict[Reading, np.ndarray]:
    ways = dict(conventions.read(column))
    # Another file of the source may hold the same column as text.
    return {how: ways[own] for own in ways for how in fitting_text(own)} if is_text else ways


def _orders_differ(ways: list[np.ndarray]) -> bool:
    in_order = (other[np.argsort(ways[0])] for other in ways[1:])
    return any((values[1:] < values[:-1]).any() for values in in_order)


def _is_measured(
    name: Any, reading: Reading, histogram: Histogram, source: Source, selection: Selection
) -> bool:
    """Whether the column holds measurements or times that a screen uses only if binned."""
    has_many = len(histogram.counts) > min(MAX_NUMERIC_LEVELS, selection.max_levels)
    if reading.scale != "number":
        return has_many or not reading.spelling
    is_number = (source.is_text or not reading.spelling) and not is_saved_index(name)
    return is_number and (has_many or not histogram.all_whole)


def _bins(
    name: Any, reading: Reading, histogram: Histogram, spec: Any, conventions: Conventions
) -> Bins:
    if isinstance(spec, list):
        return _between_edges(name, reading, histogram, spec)
    if spec == "auto":
        spec = int(
            np.clip(round(histogram.counts.sum() ** 0.25), _FEWEST_AUTO_BINS, _MOST_AUTO_BINS)
        )
    lows, highs = histogram.ranges(conventions.cut_into_bins(histogram.counts, spec))
    shown = shown_apart(np.append(lows, highs), reading.scale)
    ends = zip(shown[: len(lows)], shown[len(lows) :], strict=True)
    labels = [low if low == high else f"{low} to {high}" for low, high in ends]
    return Bins(name, reading, tuple(lows[1:].tolist()), tuple(labels))


def _fine_bins(name: Any, reading: Reading, histogram: Histogram, count: int) -> Bins:
    lows, _ = histogram.ranges(cut_around_heavy(histogram.counts, count))
    return Bins(name, reading, tuple(lows[1:].tolist()), tuple(map(str, range(len(lows)))))


def _between_edges(name: Any, reading: Reading, histogram: Histogram, given: list[Any]) -> Bins:
    column = to_polars(as_pandas(given))
    ways = {how: values for how, values in read(column) if how.scale == reading.scale}
    # Edges are most likely spelled as the values are.
    edges = ways.get(reading, next(iter(ways.values()), np.full(1, np.nan)))
    if np.isnan(edges).any() or (edges[1:] <= edges[:-1]).any():
        raise ValueError(
            f"the edges in bins for {name!r} must rise, and each be a {reading.scale} as its "
            f"values are, got {given!r}"
        )
    # In float32, the value 0.7 is below the float64 edge 0.7.
    with np.errstate(over="ignore"):
        shown, cuts = shown_apart(edges, reading.scale), edges.astype(histogram.precision).tolist()
    labels = [f"< {shown[0]}", *(f"{a} to < {b}" for a, b in pairwise(shown)), f"≥ {shown[-1]}"]
    # Edges that span all values close their last bin, as in a histogram.
    if len(cuts) > 1 and cuts[0] <= histogram.lows[0] and histogram.highs[-1] <= cuts[-1]:
        cuts, labels = cuts[:-1], [*labels[:-2], f"{shown[-2]} to {shown[-1]}"]
    return Bins(name, reading, tuple(cuts), tuple(labels))


def shown_apart(values: np.ndarray, scale: Scale) -> list[str]:
    """Write values in the shortest form that keeps different values apart."""
    forms: list[list[str]]
    if scale == "number":
        # 17 significant digits tell any two floats apart.
        forms = [[_number(value, digits) for value in values.tolist()] for digits in range(3, 18)]
    elif scale == "duration":
        forms = [
            [
                str(datetime.timedelta(microseconds=value // unit * unit))
                for value in values.tolist()
            ]
            for unit in (10**6, 1)
        ]
    else:
        times = np.nan_to_num(values, posinf=0, neginf=0).astype(np.int64).astype("M8[us]")
        start = 11 * (scale == "clock")
        forms = [
            [
                text[start:].replace("T", " ") if math.isfinite(value) else str(value)
                for text, value in zip(
                    times.astype(f"M8[{unit}]").astype(str).tolist(), values, strict=True
                )
            ]
            for unit in ("D", "m", "s", "us")[scale == "clock" :]
        ]
    return next((form for form in forms if len(set(form)) == len(set(values.tolist()))), forms[-1])


def _number(value: float, digits: int) -> str:
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"
