"""Plot a pair's percentages, its residuals, and its statistic in the null distribution."""

import textwrap
from typing import Any

import numpy as np

from ctgpu._display.canvas import label_cells, new_figure, plain_text
from ctgpu._display.forest import Forest
from ctgpu._display.pair_effects import (
    fourfold_effects,
    leading_contrast,
    strata_effects,
    table_homogeneity,
    table_residuals,
)
from ctgpu._display.pair_report import pvalue_text
from ctgpu._display.palette import BLUE, UNORDERED, VERMILION, ink_on
from ctgpu._support.text import percentage, shorten, shorten_apart
from ctgpu._tables.labels import LabelledStrata, LabelledTable

_LEVELS_SHOWN, _NUMBERED_CELLS, _BINS = 30, 100, 40
_LEAST_LABELLED = 0.05
# An observed value is marked at the edge if it lies beyond the null distribution by more than this
# many times that distribution's width.
_MAX_RANGES_OUT = 3


def plot_pair(table: LabelledTable, test: str, outcome: Any, null: Any, ax: Any) -> Any:
    """Draw percentages and residuals, and either the strata or `outcome` in its `null`."""
    table = table.for_display()
    top, left, right = _three_axes(ax, table)
    if top is not None:
        _draw_percentages(top, table)
    _draw_residuals(left, table, table_residuals(table).adjusted)
    if table.strata:
        _draw_strata(right, table, table.strata, f"{test}, p {pvalue_text(outcome)}")
    elif table.is_weighted:
        # A survey's test makes no null tables.
        verdict = f"{test}, for the survey's design:\np ≈ {pvalue_text(outcome)} (approximate)"
        right.text(0.5, 0.5, verdict, ha="center", va="center", transform=right.transAxes)
        right.set_axis_off()
    else:
        _draw_null(right, test, outcome, null)
    return left, right


def _three_axes(ax: Any, table: LabelledTable) -> tuple[Any, Any, Any]:
    """Return the top, left and right axes.

    The top is None if the caller's axes are not part of a grid that can be divided.
    """
    if ax is None:
        rows, columns = np.minimum(table.counts.shape, _LEVELS_SHOWN)
        strata = min(len(table.strata.labels), _LEVELS_SHOWN) if table.strata else 0
        width, heights = (
            max(6.5, 4 + 0.2 * columns),
            [1.6 + 0.25 * rows, 3 + 0.2 * max(rows, strata)],
        )
        figure = new_figure(width + 4.5, sum(heights))
        grid = figure.add_gridspec(2, 2, height_ratios=heights, width_ratios=[width - 2.5, 4])
        left, right = figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1])
        return figure.add_subplot(grid[0, :]), left, right
    left, *others = np.ravel(ax)
    place = left.get_subplotspec()
    if len(others) > 1 or (place is None and not others):
        raise ValueError("ax must be two matplotlib axes, or one subplot to split in two")
    if place is None:
        return None, left, others[0]
    grid = place.subgridspec(2, 1 if others else 2)
    left.set_subplotspec(grid[1, 0])
    right = others[0] if others else left.figure.add_subplot(grid[1, 1])
    return left.figure.add_subplot(grid[0, :]), left, right


def _draw_percentages(ax: Any, table: LabelledTable) -> None:
    rows, columns = table.largest_levels(_LEVELS_SHOWN, len(UNORDERED) - 1)
    counts, labels = table.counts[rows], [table.column_labels[j] for j in columns]
    shares = counts[:, columns] / counts.sum(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    if len(columns) < counts.shape[1]:
        shares = np.column_stack([shares, counts.any(axis=1) - shares.sum(axis=1)])
        labels.append("(others)")
    starts, bars = shares.cumsum(axis=1) - shares, []
    for level_shares, left, colour in zip(shares.T, starts.T, UNORDERED, strict=False):
        bars.append(
            ax.barh(range(len(rows)), level_shares, left=left, color=colour, edgecolor="white")
        )
        texts = [percentage(share) if share >= _LEAST_LABELLED else "" for share in level_shares]
        ax.bar_label(bars[-1], texts, label_type="center", color=ink_on(colour), fontsize=9)
    groups = shorten_apart([table.row_labels[i] for i in rows], 26)
    ax.set_yticks(range(len(rows)), groups, fontsize=9, **plain_text(groups))
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xticks=[])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = f"{shorten(table.column_name, 48)}, by {shorten(table.row_name, 48)}"
    ax.set_title(title + ", all strata together" * bool(table.strata), **plain_text([title]))
    # Labels are set afterwards, since a legend passes over those that start with an underscore.
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 5, "frameon": False}
    key = ax.legend(bars, ["-"] * len(bars), **place)
    for text, label in zip(key.get_texts(), shorten_apart(labels, 26), strict=True):
        text.set(text=label, fontsize=9, **plain_text([label]))


def _draw_residuals(ax: Any, table: LabelledTable, adjusted: np.ndarray) -> None:
    rows, columns = table.largest_levels(_LEVELS_SHOWN, _LEVELS_SHOWN)
    adjusted = adjusted[np.ix_(rows, columns)]
    # The colour scale reaches at least ±4, so that residuals which are only noise stay pale.
    limit = max(np.nanmax(np.abs(adjusted)), 4)
    image = ax.imshow(adjusted, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="adjusted residual")
    label_cells(
        ax, [table.row_labels[i] for i in rows], [table.column_labels[j] for j in columns], 26, 9
    )
    if adjusted.size <= _NUMBERED_CELLS and len(columns) <= 10:
        for (i, j), value in np.ndenumerate(adjusted):
            if np.isfinite(value):
                colour = "white" if abs(value) > 0.6 * limit else "black"
                ax.text(j, i, f"{value:+.1f}", ha="center", va="center", color=colour, fontsize=8)
    names = [shorten(name, 48) for name in (table.row_name, table.column_name)]
    ax.set_ylabel(names[0], fontsize=9, **plain_text(names))
    ax.set_xlabel(names[1], fontsize=9, **plain_text(names))
    title = "Departure from independence" + " within strata" * bool(table.strata)
    whole = adjusted.shape == table.counts.shape
    ax.set_title(title + ("" if whole else f"\n(the {_LEVELS_SHOWN} largest levels)"))


def _draw_strata(ax: Any, table: LabelledTable, strata: LabelledStrata, verdict: str) -> None:
    effects = strata_effects(table, strata.cells, len(strata.labels))
    shown = effects.largest(_LEVELS_SHOWN)
    common = fourfold_effects(table, table.leading_cell).odds_ratio
    labels = [f"{shorten(strata.labels[i], 26)} (n = {effects.n[i]:,.0f})" for i in shown]
    if common and effects.odds_ratios is not None:
        _draw_forest(ax, Forest(np.array([*effects.odds_ratios[shown], common])))
        labels.append("Mantel–Haenszel")
        together = effects.odds_ratios[-1, 0]
        measure = textwrap.fill(shorten(f"odds ratio of {leading_contrast(table)}", 135), 48)
    else:
        ax.plot(effects.cramers_v_corrected[shown], range(len(shown)), "o", color=BLUE)
        together, measure = effects.cramers_v_corrected[-1], "corrected Cramér's V"
    if not common or 0 < together < np.inf:
        ax.axvline(together, color=VERMILION, linestyle="--", label="ignoring strata")
        ax.legend(loc="upper right", fontsize=9)
    ax.set_yticks(range(len(labels)), labels, fontsize=9, **plain_text(labels))
    ax.set_ylim(len(labels) - 0.5, -1.2)
    ax.set_xlabel(measure, fontsize=9, **plain_text([measure]))
    test = table_homogeneity(table)
    sameness = f"\nThe same link in all: p ≈ {test.pvalue:.2g}" if test else ""
    ax.set_title(f"Within strata ({verdict}){sameness}")
    ax.spines[["top", "right"]].set_visible(False)


def _draw_forest(ax: Any, forest: Forest) -> None:
    """Plot odds ratios with their intervals.

    The last ratio is the common odds ratio. The interval of a table with an empty cell runs off the
    scale.
    """
    ratios, limits = forest.ratios, forest.limits
    estimates, lows, highs = ratios.T
    estimates = np.where((estimates > 0) & np.isfinite(estimates), estimates, np.nan)
    ax.axvline(1, color="0.6", linewidth=1)
    ax.hlines(range(len(ratios)), lows.clip(*limits), highs.clip(*limits), color=BLUE)
    ax.plot(estimates[:-1], range(len(ratios) - 1), "o", color=BLUE)
    ax.plot(estimates[-1], len(ratios) - 1, "D", color="black")
    ax.set(xscale="log", xlim=limits)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(
        lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" and limits[1] < 300 * limits[0] else ""
    )


def _draw_null(ax: Any, test: str, outcome: Any, null: Any) -> None:
    tail = null.probabilities[::-1].cumsum()[::-1]
    shown = np.isfinite(null.values) & (tail > 1e-5)
    values, probabilities = null.values[shown], null.probabilities[shown]
    if len(values) > _BINS:
        ax.hist(values, _BINS, weights=probabilities, color=BLUE)
    else:
        ax.vlines(values, 0, probabilities, color=BLUE, linewidth=4)
    label = f"observed {outcome.statistic:.3g}, p {pvalue_text(outcome)}"
    low, high = ax.get_xlim()
    if outcome.statistic <= high + _MAX_RANGES_OUT * (high - low):
        ax.axvline(outcome.statistic, color=VERMILION, linestyle="--", label=label)
    else:
        edge = high + 0.1 * (high - low)
        ax.plot(
            edge,
            ax.get_ylim()[1] / 20,
            ">",
            color=VERMILION,
            markersize=10,
            label=f"{label} (off the scale)",
        )
    infinite = null.probabilities[np.isinf(null.values)].sum()
    ax.set_xlabel(test + (f" (infinite in {infinite:.1%} of null tables)" if infinite else ""))
    ax.set_ylabel("probability")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.locator_params(axis="x", nbins=5)
    ax.set_title(f"Null distribution ({'exact' if null.method == 'exact' else 'resampled'})")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper right", fontsize=9)
