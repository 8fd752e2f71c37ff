"""Adjust a screen's p-values, and lay out the frame that it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._display.frames import Columns
from ctgpu._jobs.notes import warn_of_weak_tests
from ctgpu._jobs.result_columns import result_columns
from ctgpu._statistics.results import Adjusted, PairResults
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_among
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._tables.pairing import Pairing


@dataclass(frozen=True)
class Totals:
    """Counts of all pairs, kept or not. Lists have an entry for each test."""

    pairs: int
    tested: list[int]
    significant: list[int]
    besides: list[int]  # significant, though not by the first test


def adjust(pairs: PairResults, settings: Settings, count: int) -> tuple[Adjusted, Totals]:
    """Adjust the kept p-values among those of all `count` pairs."""
    kept, tested = pairs.kept, []
    values = np.empty_like(kept.pvalue)
    for test, others in enumerate(pairs.left_out):
        own = kept.pvalue[:, test]
        values[:, test] = adjust_among(own, others.values, others.repeats, settings.adjust)
        tested.append(int(others.repeats.sum()) + int(np.count_nonzero(~np.isnan(own))))
    # They may be many, and have served their purpose.
    pairs.left_out = ()
    significant = values <= settings.alpha
    if (kept.at_floor & ~significant).any():
        warn(
            "some pairs are at_floor yet not significant, so more draws could change their "
            'verdict; use n_resamples="auto" with its default resolution'
        )
    warn_of_weak_tests(kept, settings, "pair")
    besides = count_by_column(significant & ~significant[:, :1])
    return Adjusted(values, significant), Totals(
        count, tested, count_by_column(significant), besides
    )


def tidy(
    names: list[Any],
    pairing: Pairing,
    pairs: PairResults,
    adjusted: Adjusted,
    settings: Settings,
    order: np.ndarray,
) -> Columns:
    """This empties `pairs`, as `result_columns` does."""
    count, ends = len(settings.tests), pairing.columns(pairs.numbers[order]).astype(np.int32)
    for side, name in enumerate("xy"):
        yield name, Labelled(ends[:, side].repeat(count), names)
    yield "test", Labelled(np.tile(np.arange(count, dtype=np.int16), len(order)), settings.tests)
    rest = result_columns(pairs.kept, order, settings, adjusted)
    del ends, pairs, adjusted
    yield from rest


def result_order(pairs: PairResults, adjusted: Adjusted, keep_all: bool) -> np.ndarray:
    """By the first test: significant pairs by V, and then the others by p-value."""
    ids = np.flatnonzero(in_any_column(adjusted.significant) | keep_all)
    significant, pvalue = adjusted.significant[:, 0][ids], pairs.kept.pvalue[:, 0][ids]
    weakness = -pairs.kept.cramers_v_corrected[ids]
    first = np.where(significant, weakness, np.where(np.isnan(pvalue), 2, pvalue))
    second = np.nan_to_num(np.where(significant, pvalue, weakness), nan=1)
    # A sort by several keys is slow, so it gets only the pairs that one rounded key leaves tied.
    rounded = 4 * np.unique(first, return_inverse=True)[1] + second
    order = np.argsort(rounded)
    repeated = np.diff(rounded[order]) == 0
    tied = np.append(repeated, False)[: len(ids)] | np.append(False, repeated)[: len(ids)]
    some = order[tied]
    order[tied] = some[np.lexsort((pairs.numbers[ids[some]], second[some], first[some]))]
    return ids[order]
