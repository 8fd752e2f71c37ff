"""The data from which the page's script shows each pair: labels, counts and tests."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctgpu._statistics.effects import residuals_of
from ctgpu._support.text import shorten, shorten_apart

from .._columns.scales import Scale
from .._explaining.findings import KINDS, Explanation
from .seriation import along_diagonal

MOST_BYTES = 4_500_000
# If a side has more levels than this, its rarest levels are merged for display.
_MOST_LEVELS = 100
_LONGEST_NAME, _LONGEST_LABEL, _LONGEST_SUMMARY = 400, 200, 1200
# A cell is marked if its adjusted residual is at least `_STANDS_OUT` in size.
_STANDS_OUT, _MOST_MARKS = 2, 12


class PairViews(NamedTuple):
    scales: dict[int, Scale]  # by column
    pairs: list[dict[str, Any]]  # the leading findings

    def as_json(self) -> dict[str, Any]:
        columns = {column: _column_json(scale) for column, scale in self.scales.items()}
        return {"columns": columns, "pairs": self.pairs}


def pair_views(explanation: Explanation) -> PairViews:
    """Take findings in their order, until the page would grow too large."""
    views, size = PairViews({}, []), 0
    for place, table in enumerate(explanation.tables):
        ends = explanation.ends[place].tolist()
        for column in {*ends, *explanation.controls[place]}.difference(views.scales):
            views.scales[column] = _shortened(explanation.scales[column])
            size += _size(_column_json(views.scales[column]))
        scales = [views.scales[end] for end in ends]
        pair = _verdict_json(explanation, place) | _table_json(
            table.counts, scales, table.residuals
        )
        if table.example is not None:
            where = shorten(table.where, _LONGEST_NAME)
            pair["stratum"] = _table_json(table.example, scales) | {"where": where}
        if (size := size + _size(pair)) > MOST_BYTES and views.pairs:
            break
        views.pairs.append(pair)
    return views


def _shortened(scale: Scale) -> Scale:
    labels = shorten_apart(scale.labels, _LONGEST_LABEL)
    return scale._replace(name=shorten(scale.name, _LONGEST_NAME), labels=labels)


def _size(value: Any) -> int:
    """Estimate the bytes of a value's JSON in a notebook, where HTML's special characters are
    escaped.
    """
    text = json.dumps(value, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&'\""))


def _column_json(scale: Scale) -> dict[str, Any]:
    return {"name": scale.name, "labels": scale.labels, "ordered": scale.keeps_order}


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.6g}")


def _verdict_json(explanation: Explanation, place: int) -> dict[str, Any]:
    summary = explanation.summaries[place]
    return {
        "ends": explanation.ends[place].tolist(),
        "link": KINDS[explanation.kinds[place]],
        "n": int(explanation.n[place]),
        "strength": _rounded(explanation.strength[place]),
        "left": _rounded(explanation.strength_left[place]) if explanation.controls[place] else None,
        "controls": explanation.controls[place],
        "p": list(map(_rounded, explanation.pvalues[place])),
        "floor": explanation.at_floor[place].astype(int).tolist(),
        "pControlled": _rounded(explanation.pvalue_controlled[place]),
        "controlledFloor": int(explanation.controlled_at_floor[place]),
        "tests": [explanation.overview.tests.index(test) for test in explanation.tests[place]],
        "share": _rounded(explanation.share_explained[place]),
        "themes": (explanation.themes.of_columns[explanation.ends[place]] + 1).tolist(),
        "firm": int(explanation.is_firm[place]),
        "sign": summary.direction,
        "summary": shorten(summary.text, _LONGEST_SUMMARY),
        "outcome": 0 if summary.x_is_outcome else 1,
    }


def _table_json(
    counts: np.ndarray, scales: list[Scale], residuals: np.ndarray | None = None
) -> dict[str, Any]:
    """Describe counts [x, y] for the page. Level −1 stands for the merged rarest levels."""
    levels = []
    for axis, scale in enumerate(scales):
        counts, kept = _listed(counts, axis, scale.order)
        levels.append(kept)
    rows, columns = along_diagonal(counts, [scale.keeps_order for scale in scales])
    counts, levels = counts[np.ix_(rows, columns)], [levels[0][rows], levels[1][columns]]
    if residuals is None:
        residuals = residuals_of(counts).adjusted
    else:
        # The rarest levels together get no mark.
        residuals = np.pad(residuals, (0, 1))[np.ix_(*levels)]
    return {
        "levels": [side.tolist() for side in levels],
        "counts": counts.round(2).tolist(),
        "marks": list(_marks(residuals)),
    }


def _listed(counts: np.ndarray, axis: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the levels along an axis that occur, in this order."""
    totals = counts.sum(axis=1 - axis)
    kept = order[np.isin(order, np.flatnonzero(totals))]
    if len(kept) <= _MOST_LEVELS:
        return counts.take(kept, axis), kept
    is_common = np.isin(kept, np.argsort(-totals, kind="stable")[: _MOST_LEVELS - 1])
    rest = counts.take(kept[~is_common], axis).sum(axis, keepdims=True)
    kept = kept[is_common]
    return np.concatenate([counts.take(kept, axis), rest], axis), np.append(kept, -1)


def _marks(residuals: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """The cells furthest from independence, with their adjusted residuals."""
    residuals = np.nan_to_num(residuals).round(1)
    for cell in np.argsort(-abs(residuals), axis=None, kind="stable")[:_MOST_MARKS].tolist():
        if abs(residual := float(residuals.flat[cell])) >= _STANDS_OUT:
            row, column = divmod(cell, residuals.shape[1])
            yield row, column, residual
