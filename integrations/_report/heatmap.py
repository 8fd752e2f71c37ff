"""What goes with what? A screen's result as a heatmap."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._display.canvas import check_matplotlib, label_cells, new_figure
from ctgpu._support.checks import check_integer
from ctgpu._support.text import text_width

from .._explaining.sentences import plain_direction
from .seriation import by_theme

_NEEDED = ("x", "y", "test", "pvalue", "significant", "cramers_v_corrected")
_NEEDED_OF_FINDINGS = ("x", "y", "link", "strength")
_MAX_COLUMNS, _LABEL_WIDTH = 60, 40


class _Marks(NamedTuple):
    significant: np.ndarray  # by some test
    ringed: np.ndarray  # significant by a test other than the first only, or explained
    untestable: np.ndarray
    copy: np.ndarray
    rising: np.ndarray  # a direct pair of scales, with a plain direction
    falling: np.ndarray


class _Pairs(NamedTuple):
    """Arrays are [pair], and the fields as in `_Matrix`."""

    tests: list[str]
    x: np.ndarray
    y: np.ndarray
    strength: np.ndarray
    marks: _Marks


@dataclass(frozen=True)
class _Matrix:
    """Arrays are [column, column]."""

    tests: list[str]  # none for the result of `explain`
    names: np.ndarray
    strength: np.ndarray  # NaN where there is no p-value
    marks: _Marks
    rows: np.ndarray  # the columns to show down the side, in order
    columns: np.ndarray
    total: int  # columns in the result


def plot_screen(
    result: Any, *, test: str | None = None, max_columns: int = _MAX_COLUMNS, ax: Any = None
) -> Any:
    """Draw the result of `screen` or `explain` as a heatmap, with related columns side by side.

    Significant pairs have the colour of their corrected Cramér's V, and the others are white. A
    ring marks one that the first test does not find, and a cross one that could not be tested.
    Pairs that the result does not hold, as after keep="significant", are grey. For `explain`,
    the colour is the strength, a ring marks an explained pair, and a square a copy. A plus
    or a minus gives the direction of a direct pair of ordered columns.

    Args:
        result: A frame from `screen` or `explain`, or some of its rows.
        test: Show this test's verdicts alone. By default, those of all tests.
        max_columns: Show only this many columns, the most strongly associated ones.
        ax: The matplotlib axes to draw on. By default, a new figure.

    Returns:
        The axes.
    """
    check_matplotlib()
    matrix = _arrange(result, test, check_integer("max_columns", max_columns, 2))
    return _draw(matrix, new_figure(*_figure_size(matrix)).subplots() if ax is None else ax)


def _pairs_of(result: Any, test: str | None) -> _Pairs:
    has = set(result.columns) if isinstance(result, pd.DataFrame | pl.DataFrame) else set()
    if not has.issuperset(_NEEDED) and not has.issuperset(_NEEDED_OF_FINDINGS):
        raise ValueError(
            f"result must be a frame from ctgpu.screen, with columns {', '.join(_NEEDED)}, or "
            "from ctgpu.explain"
        )
    if not len(result):
        raise ValueError("result has no rows, so there is nothing to plot")
    if "group" in has and len(set(result["group"])) > 1:
        raise ValueError("result has several groups, and a heatmap shows one; pass its rows alone")
    if has.issuperset(_NEEDED):
        return _one_test(result, test)
    if test is not None:
        raise ValueError("the result of explain has one verdict for both tests; leave out test=")
    x, y, link, strength = (result[name].to_numpy() for name in _NEEDED_OF_FINDINGS)
    everyone = np.ones(len(result), bool)
    signs = np.zeros(len(result))
    # A result of an earlier release has no rank correlations.
    if has.issuperset(("rank_correlation", "n")):
        correlation, n = (
            result[name].to_numpy().astype(float) for name in ("rank_correlation", "n")
        )
        signs = plain_direction(correlation, n) * (link == "direct")
    marks = _Marks(everyone, link == "explained", ~everyone, link == "copy", signs > 0, signs < 0)
    return _Pairs([], x, y, strength.astype(float), marks)


def _one_test(result: Any, test: str | None) -> _Pairs:
    x, y, tests, pvalue, significant, strength = (result[name].to_numpy() for name in _NEEDED)
    chosen, significant = tests == (tests[0] if test is None else test), significant.astype(bool)
    if not chosen.any():
        raise ValueError(f"result has no test {test!r}; it has {', '.join(pd.unique(tests))}")
    others = significant & ~chosen & (test is None)
    found = set(zip(x[others], y[others], strict=True))
    by_others = np.array([pair in found for pair in zip(x[chosen], y[chosen], strict=True)])
    by_any = significant[chosen] | by_others
    marks = _Marks(
        significant=by_any,
        ringed=by_others & ~significant[chosen],
        untestable=pd.isna(pvalue[chosen]) & ~by_any,
        copy=np.zeros_like(by_any),
        rising=np.zeros_like(by_any),
        falling=np.zeros_like(by_any),
    )
    shown = np.where(marks.untestable, np.nan, strength[chosen].astype(float))
    return _Pairs([test] if test else list(pd.unique(tests)), x[chosen], y[chosen], shown, marks)


def _arrange(result: Any, test: str | None, max_columns: int) -> _Matrix:
    pairs = _pairs_of(result, test)
    codes, names = pd.factorize(np.concatenate([pairs.x, pairs.y]), use_na_sentinel=False)
    x, y = codes.reshape(2, -1)
    # A significant pair outranks any other, however large its V is by chance.
    best = np.zeros(len(names))
    np.maximum.at(best, codes, np.tile(np.nan_to_num(pairs.strength) + pairs.marks.significant, 2))
    # With a target, no column is both an x and a y, and a strip says all that a square would.
    sides = [np.unique(x), np.unique(y)] if set(x).isdisjoint(y) else [np.arange(len(names))] * 2
    sides = [side[np.argsort(-best[side], kind="stable")[:max_columns]] for side in sides]
    kept = np.union1d(*sides)
    shown = np.isin(x, kept) & np.isin(y, kept)
    i, j = np.searchsorted(kept, x[shown]), np.searchsorted(kept, y[shown])

    def square(values: np.ndarray, fill: Any) -> np.ndarray:
        matrix = np.full((len(kept), len(kept)), fill)
        matrix[i, j] = matrix[j, i] = values[shown]
        return matrix

    strength = square(pairs.strength, fill=np.nan)
    marks = _Marks(*(square(mark, fill=False) for mark in pairs.marks))
    columns, rows = (np.searchsorted(kept, side) for side in sides)
    if np.array_equal(rows, columns):
        rows = columns = by_theme(strength * marks.significant, _themes(result, codes)[kept])
    return _Matrix(pairs.tests, names[kept], strength, marks, rows, columns, len(names))


def _themes(result: Any, codes: np.ndarray) -> np.ndarray:
    """Each column's theme, or −1. A screen has none, nor has a result of an earlier release."""
    themes = np.full(codes.max() + 1, -1.0)
    if {"x_theme", "y_theme", "link"}.issubset(result.columns):
        numbers = [*result["x_theme"].to_list(), *result["y_theme"].to_list()]
        themes[codes] = pd.array(numbers, "Float64").to_numpy(float, na_value=-1)
    return themes


def _figure_size(matrix: _Matrix) -> tuple[float, float]:
    def margin(side: np.ndarray) -> float:
        return 0.07 * min(max(text_width(str(name)) for name in matrix.names[side]), _LABEL_WIDTH)

    cell = float(np.clip(8 / max(len(matrix.rows), len(matrix.columns)), 0.15, 0.4))
    width = max(cell * len(matrix.columns), 3) + margin(matrix.rows) + 1.5
    return width, max(cell * len(matrix.rows), 2) + margin(matrix.columns) + 1


def _draw(matrix: _Matrix, ax: Any) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    cells = np.ix_(matrix.rows, matrix.columns)
    strength, marks = matrix.strength[cells], _Marks(*(mark[cells] for mark in matrix.marks))
    colours = colormaps["YlGnBu"](np.linspace(0.18, 1, 256))
    # Noise from rare levels can have any V, so only what is significant gets a colour.
    ax.imshow(
        np.where(np.isnan(strength), np.nan, 0), cmap=ListedColormap(["white"]), aspect="auto"
    )
    shown = np.where(marks.significant, strength, np.nan)
    top = max(np.nan_to_num(shown).max(), 0.3)
    image = ax.imshow(shown, cmap=ListedColormap(colours), vmin=0, vmax=top, aspect="auto")
    measure = "corrected Cramér's V" if matrix.tests else "strength"
    ax.figure.colorbar(image, ax=ax, label=measure, shrink=0.7, aspect=30)
    ax.set_facecolor("0.88")
    crowding = max(strength.shape)
    rows, columns = (
        [str(name) for name in matrix.names[side]] for side in (matrix.rows, matrix.columns)
    )
    label_cells(ax, rows, columns, _LABEL_WIDTH, 9 if crowding <= 30 else 7)
    area = float(np.clip(600 / crowding, 10, 36))
    by = " or ".join(matrix.tests) if len(matrix.tests) < 4 else "a test"
    keys = [f"colour = significant by {by}" if by else "colour = significant"]
    keys += ["white = not"] * bool((~marks.significant & ~np.isnan(strength)).any())

    def scatter(marked: np.ndarray, key: str, size: float, ink: Any, **style: Any) -> None:
        if marked.any():
            i, j = np.nonzero(marked)
            ax.scatter(j, i, size, ink, **style)
            keys.append(key)

    outlined = {"edgecolors": "black", "linewidths": 0.4}
    ring = f"○ = not by {matrix.tests[0]}" if by else "○ = explained"
    scatter(marks.ringed, ring, area / 2, "white", label="disputed", **outlined)
    scatter(marks.copy, "□ = copy", area / 2, "white", marker="s", label="copy", **outlined)
    for marked, marker, label in (
        (marks.rising, "+", "+ = same way"),
        (marks.falling, "_", "− = opposite ways"),
    ):
        ink = np.where(strength[marked] > top / 2, "white", "black")
        scatter(marked, label, area * 1.5, ink, marker=marker, linewidths=1, label=label)
    cross = {"marker": "x", "linewidths": 0.6, "label": "untestable"}
    scatter(marks.untestable, "× = could not be tested", area / 2, "0.5", **cross)
    absent = np.isnan(strength) & ~marks.untestable
    if (absent & np.not_equal.outer(matrix.rows, matrix.columns)).any():
        keys.append("grey = left out of this result")
    key = "\n".join(filter(None, ("    ".join(keys[:2]), "    ".join(keys[2:]))))
    if len(matrix.names) < matrix.total:
        key = f"The {len(matrix.names)} most associated of {matrix.total:,} columns\n{key}"
    ax.set_title(key, fontsize=10, parse_math=False, usetex=False)
    return ax
