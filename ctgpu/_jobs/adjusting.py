"""The last stage of a screen: adjust its p-values, and put its pairs in order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._display.frames import Labelled
from ctgpu._display.result_columns import result_columns
from ctgpu._methods.stages import KeptPairs, warn_of_weak_tests
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_among
from ctgpu._statistics.results import Results
from ctgpu._support.messages import Argument, Message, warn
from ctgpu._support.numerics import count_by_column, in_any_column
from ctgpu._support.records import taken
from ctgpu._tables.pairing import Pairing


@dataclass(frozen=True)
class FamilyCounts:
    """Counts of all pairs, kept or not. Lists have an entry for each test."""

    pairs: int
    tested: list[int]
    significant: list[int]
    besides: list[int]  # significant, though not by the first test


@dataclass(frozen=True)
class RankedPairs:
    """A screen's result. Arrays are [pair] or [pair, test], in the order of the frame."""

    ends: np.ndarray  # [pair, 2]: the columns
    results: Results
    adjusted: np.ndarray
    totals: FamilyCounts
    settings: Settings

    @property
    def is_significant(self) -> np.ndarray:
        """For each pair, whether some test finds it."""
        return in_any_column(self.adjusted <= self.settings.level)

    def columns(self, names: list[Any]) -> dict[str, np.ndarray | Labelled]:
        tests, (x, y) = self.settings.tests, self.ends.T
        return {
            "x": Labelled(x.repeat(len(tests)), names),
            "y": Labelled(y.repeat(len(tests)), names),
            "test": Labelled(np.tile(np.arange(len(tests), dtype=np.int16), len(x)), tests),
            **result_columns(self.results, self.settings, self.adjusted),
        }


def adjust(kept: KeptPairs, pairing: Pairing, settings: Settings) -> RankedPairs:
    """Adjust the kept p-values, in a family that also holds the pairs that were left out."""
    if settings.tests_share_alpha:
        kept = replace(kept, results=_with_one_test_for_fourfold(kept.results))
    pvalues, tested = kept.results.pvalues, []
    adjusted = np.empty_like(pvalues.pvalue)
    for test, others in enumerate(kept.left_out):
        of_test = pvalues.pvalue[:, test]
        adjusted[:, test] = adjust_among(of_test, others.values, others.repeats, settings.adjust)
        tested.append(int(others.repeats.sum()) + int(np.count_nonzero(~np.isnan(of_test))))
    significant = adjusted <= settings.level
    if (pvalues.at_floor & ~significant).any():
        unsure = "some pairs are at_floor yet not significant, so more draws could change their "
        fix = Message("use ", Argument("n_resamples", "auto"), " with its default resolution")
        warn(Message(unsure, "verdict; ", fix))
    warn_of_weak_tests(kept.results, settings, "pair")
    besides = count_by_column(significant & ~significant[:, :1])
    totals = FamilyCounts(len(pairing), tested, count_by_column(significant), besides)
    order = _ranking(kept, significant, settings.keep_all)
    ends = pairing.columns(kept.numbers[order]).astype(np.int32)
    return RankedPairs(ends, taken(kept.results, order), adjusted.take(order, 0), totals, settings)


def is_fourfold(results: Results) -> np.ndarray:
    """Whether each table is 2×2, so that its tests would all ask the same question."""
    return results.description.dof[:, -1] == 1


def _with_one_test_for_fourfold(results: Results) -> Results:
    """Give a 2×2 table's last test all of alpha.

    Its p-value is divided among the families of all tests. That undoes the sharing of alpha, and
    lets the table raise the threshold of each family.
    """
    pvalues, is_single = results.pvalues, is_fourfold(results)[:, None]
    divided = pvalues.pvalue[:, -1:] / pvalues.pvalue.shape[1]
    pvalue = np.where(is_single, divided, pvalues.pvalue)
    at_floor = np.where(is_single, pvalues.at_floor[:, -1:], pvalues.at_floor)
    return replace(results, pvalues=replace(pvalues, pvalue=pvalue, at_floor=at_floor))


def _ranking(kept: KeptPairs, significant: np.ndarray, keep_all: bool) -> np.ndarray:
    """Order the pairs by the first test: significant pairs by corrected V, the rest by p-value."""
    ids = np.flatnonzero(in_any_column(significant) | keep_all)
    leads, pvalue = significant[:, 0][ids], kept.results.pvalues.pvalue[:, 0][ids]
    weakness = -kept.results.description.cramers_v_corrected[ids]
    first = np.where(leads, weakness, np.where(np.isnan(pvalue), 2, pvalue))
    second = np.nan_to_num(np.where(leads, pvalue, weakness), nan=1)
    # Sorting by several keys is slow. So sort by one combined key first, and use all the keys only
    # for the pairs that tie on the combined key, which is rounded.
    rounded = 4 * np.unique(first, return_inverse=True)[1] + second
    order = np.argsort(rounded)
    repeated = np.diff(rounded[order]) == 0
    is_tied = np.append(repeated, False)[: len(ids)] | np.append(False, repeated)[: len(ids)]
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort((kept.numbers[ids[tied]], second[tied], first[tied]))]
    return ids[order]
