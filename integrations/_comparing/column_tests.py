"""Choose each column's test by the shape of its table, and test all columns as one family."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._display.result_columns import warn_of_weak_tests
from ctgpu._engine.workers import Execution
from ctgpu._jobs.screen import screen
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.cmh_and_trend import MAX_CMH_DOF
from ctgpu._tables.pairing import Pairing


class ColumnTests(NamedTuple):
    """Arrays are [pair]."""

    tests: list[tuple[str, ...]]  # several tests share alpha
    pvalue: np.ndarray
    adjusted: np.ndarray
    at_floor: np.ndarray


def test_columns(
    dataset: Dataset, pairs: np.ndarray, dof: list[int], settings: Settings, execution: Execution
) -> ColumnTests:
    """`dof` has the degrees of freedom of each pair's table, with all its strata together."""
    chosen = [_tests_for(one, dataset, settings) for one in dof]
    pvalue, at_floor = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    for tests in dict.fromkeys(chosen):
        ids = np.flatnonzero([own == tests for own in chosen])
        # Each part of the family must reach p-values that are small enough for the whole.
        own = replace(settings, tests=tests, resolution=settings.resolution * len(ids) / len(pairs))
        own = replace(own, method="exact") if tests == ("fisher",) else own
        _, kept = screen(dataset, Pairing(dataset.levels, pairs[ids]), own, execution)
        warn_of_weak_tests(kept.results, own, "pair")
        found, places = kept.results.pvalues, ids[kept.numbers]
        pvalue[places] = (len(tests) * np.fmin.reduce(found.pvalue, axis=1)).clip(max=1)
        at_floor[places] = found.at_floor.any(axis=1)
    return ColumnTests(chosen, pvalue, adjust_pvalues(pvalue, settings.adjust), at_floor)


def _tests_for(dof: int, dataset: Dataset, settings: Settings) -> tuple[str, ...]:
    """The differences beside a p-value are pooled over any strata, so its test is pooled too."""
    if dataset.given and dof <= MAX_CMH_DOF:
        return (dataset.suited_tests.pooled,)
    return (dataset.suited_tests.fourfold,) if dof == 1 else settings.tests
