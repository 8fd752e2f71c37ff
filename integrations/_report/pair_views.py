"""The data from which the page's script shows each pair: labels, counts and tests."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._display.pair_effects import table_residuals
from ctgpu._support.text import plain_label, printable, shorten
from ctgpu._tables.labels import LabelledStrata, LabelledTable
from ctgpu._tables.strata import Occupied

from .._columns.ordering import in_rising_order
from .._columns.profile import Profile
from .._columns.sources import Source
from .._explaining.explanation import KINDS, Explanation
from .._explaining.pair_tables import counted
from .._screening.one_pair import level_labels
from .seriation import along_diagonal

MOST_BYTES = 4 * 10**6
# Beyond so many, the rarest levels of a side are shown as one.
_MOST_LEVELS = 100
_LONGEST_NAME, _LONGEST_LABEL, _LONGEST_SUMMARY = 400, 200, 1200
# Cells are marked from this adjusted residual on.
_STANDS_OUT, _MOST_MARKS = 2, 12
_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")


class Scale(NamedTuple):
    """A column as the page shows it."""

    name: str
    labels: list[str]  # by level
    order: np.ndarray  # the levels as they are listed
    is_ordered: bool

    @classmethod
    def of(cls, title: str, profile: Profile) -> "Scale":
        labels, rising = level_labels(profile), in_rising_order(profile)
        places = {label: place for place, label in enumerate(profile.ordered_labels())}
        order, is_ordered = [places[label] for label in rising.ordered_labels()], rising.is_ordered
        numbers = [_numbers_in(label) for label in labels[: len(order)]]
        if not is_ordered and all(numbers):
            # Such as "$0 - $24,999", whose numbers give their order.
            order, is_ordered = sorted(order, key=numbers.__getitem__), True
        if len(set(plain := list(map(plain_label, labels)))) == len(labels):
            labels = plain
        return cls(
            shorten(title, _LONGEST_NAME),
            [shorten(label, _LONGEST_LABEL) for label in labels],
            np.append(order, np.arange(len(order), len(labels))).astype(int),
            is_ordered,
        )


class PairViews(NamedTuple):
    scales: dict[int, Scale]  # by column
    pairs: list[dict[str, Any]]  # the leading findings

    def as_json(self) -> dict[str, Any]:
        columns = {column: _column_json(scale) for column, scale in self.scales.items()}
        return {"columns": columns, "pairs": self.pairs}


def pair_views(found: Explanation, source: Source) -> PairViews:
    """Take findings in their order, until the page would grow too large."""
    screened, views, size = found.screened, PairViews({}, []), 0
    assert screened.tabulation is not None
    for place, by_stratum in enumerate(counted(screened, found.numbers)):
        ends = found.ends[place].tolist()
        for column in {*ends, *found.controls[place]}.difference(views.scales):
            name = screened.data.names[column]
            views.scales[column] = Scale.of(source.title(name), screened.tabulation.profiles[name])
            size += _size(_column_json(views.scales[column]))
        counts = np.array(list(by_stratum.values()))
        scales = [views.scales[end] for end in ends]
        pair = _verdict_json(found, place) | _table_json(counts, scales)
        if quoted := found.summaries[place].stratum:
            table = _table_json(by_stratum[quoted[0]][None], scales)
            pair["stratum"] = table | {"where": shorten(quoted[1], _LONGEST_NAME)}
        if (size := size + _size(pair)) > MOST_BYTES and views.pairs:
            break
        views.pairs.append(pair)
    return views


def _numbers_in(label: str) -> list[float]:
    return [float(number.replace(",", "")) for number in _NUMBER.findall(label)]


def _size(value: Any) -> int:
    """In the page, where the characters that mean something to HTML are spelled out."""
    text = json.dumps(value, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&'"))


def _column_json(scale: Scale) -> dict[str, Any]:
    return {"name": scale.name, "labels": scale.labels, "ordered": scale.is_ordered}


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.6g}")


def _verdict_json(found: Explanation, place: int) -> dict[str, Any]:
    summary = found.summaries[place]
    return {
        "ends": found.ends[place].tolist(),
        "link": KINDS[found.kinds[place]],
        "n": int(found.n[place]),
        "strength": _rounded(found.strength[place]),
        "left": _rounded(found.strength_left[place]),
        "controls": found.controls[place],
        "p": list(map(_rounded, found.pvalues[place])),
        "floor": found.at_floor[place].astype(int).tolist(),
        "pControlled": _rounded(found.pvalue_controlled[place]),
        "summary": shorten(printable(summary.text), _LONGEST_SUMMARY),
        "outcome": 0 if summary.x_is_outcome else 1,
    }


def _table_json(counts: np.ndarray, scales: list[Scale]) -> dict[str, Any]:
    """From counts [stratum, x, y]. Level −1 stands for the rarest ones together."""
    levels = []
    for axis, scale in enumerate(scales, 1):
        counts, kept = _listed(counts, axis, scale.order)
        levels.append(kept)
    rows, columns = along_diagonal(counts.sum(axis=0), [scale.is_ordered for scale in scales])
    counts = counts[:, rows][:, :, columns]
    return {
        "levels": [levels[0][rows].tolist(), levels[1][columns].tolist()],
        "counts": counts.sum(axis=0).round(2).tolist(),
        "marks": list(_marks(counts)),
    }


def _listed(counts: np.ndarray, axis: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the levels along an axis that occur, in this order."""
    totals = counts.sum(axis=(0, 3 - axis))
    kept = order[np.isin(order, np.flatnonzero(totals))]
    if len(kept) <= _MOST_LEVELS:
        return counts.take(kept, axis), kept
    is_common = np.isin(kept, np.argsort(-totals, kind="stable")[: _MOST_LEVELS - 1])
    rest = counts.take(kept[~is_common], axis).sum(axis, keepdims=True)
    kept = kept[is_common]
    return np.concatenate([counts.take(kept, axis), rest], axis), np.append(kept, -1)


def _marks(counts: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """The cells furthest from independence within the strata, with their adjusted residuals."""
    strata = LabelledStrata(Occupied.of(counts[None]), [""] * len(counts), "")
    table = LabelledTable(counts.sum(axis=0), [], [], "", "", strata if len(counts) > 1 else None)
    residuals = np.nan_to_num(table_residuals(table).adjusted).round(1)
    for cell in np.argsort(-abs(residuals), axis=None, kind="stable")[:_MOST_MARKS].tolist():
        if abs(residual := float(residuals.flat[cell])) >= _STANDS_OUT:
            row, column = divmod(cell, residuals.shape[1])
            yield row, column, residual
