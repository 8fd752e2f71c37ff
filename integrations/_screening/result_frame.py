"""From a screen's findings to its verdicts, and to the rows of its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._jobs.analysis import Findings, result_columns
from ctgpu._jobs.block_results import Ledger
from ctgpu._jobs.notes import warn_of_weak_tests
from ctgpu._report.frames import Columns
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_among
from ctgpu._support.labelled import Labelled
from ctgpu._support.messages import warn
from ctgpu._tables.pairing import Pairing


@dataclass(frozen=True)
class Totals:
    """Counts of all pairs, kept or not. Lists have an entry for each test."""

    pairs: int
    tested: list[int]
    significant: list[int]
    besides: list[int]  # significant, though not by the first test


def adjusted(
    findings: Findings, ledger: Ledger, settings: Settings, pairs: int
) -> tuple[Findings, Totals]:
    """Move the findings into new ones that have the adjusted p-values and the verdicts."""
    pvalue, tested = findings["pvalue"], []
    values = np.empty_like(pvalue)
    for test in range(len(settings.tests)):
        others, repeats = ledger.take_left_out(test)
        values[:, test] = adjust_among(pvalue[:, test], others, repeats, settings.adjust)
        tested.append(int(repeats.sum()) + int(np.count_nonzero(~np.isnan(pvalue[:, test]))))
    significant = values <= settings.alpha
    if (findings["at_floor"] & ~significant).any():
        warn(
            "some pairs are at_floor yet not significant, so more draws could change their "
            'verdict; use n_resamples="auto" with its default resolution'
        )
    warn_of_weak_tests(findings, settings, "pair")
    verdicts = {name: findings.pop(name) for name in ("statistic", "pvalue")}
    verdicts |= {"pvalue_adjusted": values, "significant": significant} | findings
    findings.clear()
    counts = (
        found.sum(axis=0).tolist() for found in (significant, significant & ~significant[:, :1])
    )
    return verdicts, Totals(pairs, tested, *counts)


def result_order(verdicts: Findings, keep_all: bool) -> np.ndarray:
    return _ordered(verdicts, np.flatnonzero(verdicts["significant"].any(axis=1) | keep_all))


def tidy(
    names: list[Any], pairing: Pairing, verdicts: Findings, settings: Settings, order: np.ndarray
) -> Columns:
    count = len(settings.tests)
    pairs = pairing.columns(verdicts.pop("number")[order]).astype(np.int32)
    for side, name in enumerate("xy"):
        yield name, Labelled(pairs[:, side].repeat(count), names)
    del pairs
    yield "test", Labelled(np.tile(np.arange(count, dtype=np.int16), len(order)), settings.tests)
    yield from result_columns(verdicts, order, settings)


def _ordered(verdicts: Findings, ids: np.ndarray) -> np.ndarray:
    """By the first test: significant pairs by strength, and then the others by p-value."""
    significant, pvalue = (verdicts[name][:, 0][ids] for name in ("significant", "pvalue"))
    weakness = -verdicts["cramers_v_corrected"][ids]
    first = np.where(significant, weakness, np.where(np.isnan(pvalue), 2, pvalue))
    second = np.nan_to_num(np.where(significant, pvalue, weakness), nan=1)
    # A sort by several keys is slow, so it gets only the pairs that one rounded key leaves tied.
    rounded = 4 * np.unique(first, return_inverse=True)[1] + second
    order = np.argsort(rounded)
    repeated = np.diff(rounded[order]) == 0
    tied = np.append(repeated, False)[: len(ids)] | np.append(False, repeated)[: len(ids)]
    some = order[tied]
    order[tied] = some[np.lexsort((verdicts["number"][ids[some]], second[some], first[some]))]
    return ids[order]
