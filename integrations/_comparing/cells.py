"""Figures as the text of a table's cells."""

import math
from collections.abc import Callable

import numpy as np

from .._columns.binning import shown_apart
from .measurements import Summary

NOTHING = "–"
_SMALLEST_PVALUE = 0.001
_MOST_DECIMALS, _LARGEST_IN_FULL = 6, 1e15
# Thousands get commas from here on, so that a year gets none.
_WITH_COMMAS = 10_000


def count_and_share(count: int, share: np.ndarray, *, with_interval: bool) -> str:
    estimate, low, high = share.tolist()
    if math.isnan(estimate):
        return NOTHING
    interval = f"; {100 * low:.1f}–{100 * high:.1f}" * (with_interval and not math.isnan(low))
    return f"{count:,} ({_percentage(estimate)}{interval})"


def _percentage(share: float) -> str:
    """Format a share. Only a share of 0 shows as 0.0%, and only a share of 1 as 100.0%."""
    if 1e-12 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def difference(figures: np.ndarray) -> str:
    return _with_interval(figures, lambda value: _signed(f"{100 * value:z.1f}"), " to ")


def ratio(figures: np.ndarray) -> str:
    def text(value: float) -> str:
        if 0 < value < 0.1:
            return np.format_float_positional(value, 2, fractional=False)
        return _signed(f"{value:.{2 if 0 < value < 10 else 1 if 0 < value < 100 else 0}f}")

    return _with_interval(figures, text, "–")


def _with_interval(figures: np.ndarray, text: Callable[[float], str], joint: str) -> str:
    estimate, low, high = figures.tolist()
    if math.isnan(estimate):
        return NOTHING
    return text(estimate) + f" ({text(low)}{joint}{text(high)})" * (not math.isnan(low))


def _signed(text: str) -> str:
    return text.replace("-", "−").replace("inf", "∞").replace("nan", NOTHING)


def pvalue(value: float, at_floor: bool = False) -> str:
    if math.isnan(value):
        return NOTHING
    if value < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE}"
    return "≤" * at_floor + format(value, ".3f" if value < 0.1 else ".2f")


def largest_smd(smd: np.ndarray) -> str:
    return _signed(f"{np.fmax.reduce(smd):.2f}")


def means(summary: Summary) -> list[str]:
    """Each group's mean and SD."""
    figures = summary.figures[:, :2]
    form = _form(figures[:, 0], figures[:, 1])
    return [
        NOTHING if math.isnan(mean) else _signed(f"{mean:{form}} ({sd:{form}})")
        for mean, sd in figures.tolist()
    ]


def medians(summary: Summary) -> list[str]:
    """Each group's median and quartiles."""
    quartiles = summary.figures[:, 2:]
    has_values = ~np.isnan(quartiles).any(axis=1)
    values = quartiles[has_values].ravel()
    if summary.scale == "number":
        with np.errstate(invalid="ignore"):
            form = _form(quartiles[:, 0], quartiles[:, 2] - quartiles[:, 1], exact=values)
        shown = [_signed(format(value, form)) for value in values.tolist()]
    else:
        shown = shown_apart(values, summary.scale)
    # A dash would run into a minus, or into the dashes of a date.
    joint = " to " if any("−" in text or "-" in text for text in shown) else "–"
    texts = iter(shown)
    return [
        f"{next(texts)} ({next(texts)}{joint}{next(texts)})" if has_value else NOTHING
        for has_value in has_values
    ]


def _form(middles: np.ndarray, spreads: np.ndarray, exact: np.ndarray | None = None) -> str:
    """The format that gives a measurement three digits, and its spread at least two.

    Decimals that all of the values `exact` can do without are dropped.
    """
    middle, spread = (abs(one[np.isfinite(one)]).max(initial=0) for one in (middles, spreads))
    size = max(middle, spread) or 1
    decimals = max(2 - math.floor(math.log10(size)), 1 - math.floor(math.log10(spread or size)), 0)
    decimals = min(decimals, max(_MOST_DECIMALS - math.floor(math.log10(size)), 0))
    if decimals > _MOST_DECIMALS or size >= _LARGEST_IN_FULL:
        return ".3g"
    while decimals and exact is not None and _fit(exact, decimals - 1, decimals):
        decimals -= 1
    return f"z{',' * bool(size >= _WITH_COMMAS)}.{decimals}f"


def _fit(values: np.ndarray, fewer: int, decimals: int) -> bool:
    return np.array_equal(values.round(fewer), values.round(decimals))
