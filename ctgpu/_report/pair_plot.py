"""Why this pair? Its residuals by cell, and its statistic within the null distribution."""

from typing import Any

import numpy as np

from ctgpu._report.canvas import label_cells, new_figure, plain_text
from ctgpu._report.pair_report import pvalue_text
from ctgpu._report.strata_view import strata_effects, table_residuals
from ctgpu._support.text import shorten
from ctgpu._tables.labels import LabelledStrata, LabelledTable

_LEVELS_SHOWN, _NUMBERED_CELLS, _BINS = 30, 100, 40
# From Okabe and Ito's palette for colour-blind readers.
_BLUE, _VERMILION = "#0072B2", "#D55E00"
# An observed value further out than this many ranges of the null is marked at the edge.
_MAX_RANGES_OUT = 3


def plot_pair(table: LabelledTable, test: str, outcome: Any, null: Any, ax: Any) -> Any:
    """Draw the residuals, and the strata or else `outcome` in its `null` distribution."""
    table = table.for_display()
    left, right = _two_axes(ax, table)
    _draw_residuals(left, table, table_residuals(table).adjusted)
    if table.strata:
        _draw_strata(right, table, table.strata, f"{test}, p {pvalue_text(outcome)}")
    else:
        _draw_null(right, test, outcome, null)
    return left, right


def _two_axes(ax: Any, table: LabelledTable) -> Any:
    if ax is None:
        rows, columns = np.minimum(table.counts.shape, _LEVELS_SHOWN)
        width = max(6.5, 4 + 0.2 * columns)
        figure = new_figure(width + 4.5, max(5, 3 + 0.2 * rows))
        return figure.subplots(1, 2, width_ratios=[width - 2.5, 4])
    axes = np.ravel(ax)
    if len(axes) == 2:
        return axes
    if len(axes) != 1 or axes[0].get_subplotspec() is None:
        raise ValueError("ax must be two matplotlib axes, or one subplot to split in two")
    halves, figure = axes[0].get_subplotspec().subgridspec(1, 2), axes[0].figure
    axes[0].set_subplotspec(halves[0])
    return axes[0], figure.add_subplot(halves[1])


def _draw_residuals(ax: Any, table: LabelledTable, adjusted: np.ndarray) -> None:
    rows, columns = table.largest_levels(_LEVELS_SHOWN, _LEVELS_SHOWN)
    adjusted = adjusted[np.ix_(rows, columns)]
    # A floor keeps mere noise pale.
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
    whole = adjusted.shape == table.counts.shape
    ax.set_title(
        "Departure from independence" + ("" if whole else f"\n(the {_LEVELS_SHOWN} largest levels)")
    )


def _draw_strata(ax: Any, table: LabelledTable, strata: LabelledStrata, verdict: str) -> None:
    effects = strata_effects(table, strata.cells, len(strata.labels))
    shown = effects.largest(_LEVELS_SHOWN)
    values = effects.cramers_v_corrected if effects.odds_ratio is None else effects.odds_ratio
    if effects.odds_ratio is not None:
        # An empty cell puts a ratio off any scale.
        values = np.where((values > 0) & np.isfinite(values), values, np.nan)
        ax.axvline(1, color="0.6", linewidth=1)
        ax.set_xscale("log")
    ax.plot(values[shown], range(len(shown)), "o", color=_BLUE)
    ax.axvline(values[-1], color=_VERMILION, linestyle="--", label="ignoring strata")
    labels = [f"{shorten(strata.labels[i], 26)} (n = {effects.n[i]:,.0f})" for i in shown]
    ax.set_yticks(range(len(shown)), labels, fontsize=9, **plain_text(labels))
    ax.set_ylim(len(shown) - 0.5, -1.2)
    ax.set_xlabel("corrected Cramér's V" if effects.odds_ratio is None else "odds ratio")
    ax.set_title(f"Within strata ({verdict})")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper right", fontsize=9)


def _draw_null(ax: Any, test: str, outcome: Any, null: Any) -> None:
    tail = null.probabilities[::-1].cumsum()[::-1]
    shown = np.isfinite(null.values) & (tail > 1e-5)
    values, probabilities = null.values[shown], null.probabilities[shown]
    if len(values) > _BINS:
        ax.hist(values, _BINS, weights=probabilities, color=_BLUE)
    else:
        ax.vlines(values, 0, probabilities, color=_BLUE, linewidth=4)
    label = f"observed {outcome.statistic:.3g}, p {pvalue_text(outcome)}"
    low, high = ax.get_xlim()
    if outcome.statistic <= high + _MAX_RANGES_OUT * (high - low):
        ax.axvline(outcome.statistic, color=_VERMILION, linestyle="--", label=label)
    else:
        edge = high + 0.1 * (high - low)
        ax.plot(
            edge,
            ax.get_ylim()[1] / 20,
            ">",
            color=_VERMILION,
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
