"""Which tests each column of a comparison gets, and the one p-value that they give it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._display.result_columns import warn_of_weak_tests
from ctgpu._engine.workers import Execution
from ctgpu._jobs.screen import screen
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.pooling import MAX_CMH_DOF
from ctgpu._support.records import taken
from ctgpu._tables.pairing import Pairing

from .._screening.by_order import FamilySize, OrderedColumns, uses_order

# A table that is short enough for a paper has its p-values read digit by digit.
_MOST_PRINTED, _DRAWS_FOR_PRINT = 100, 4095


class ColumnTests(NamedTuple):
    """Arrays are [pair]."""

    tests: list[tuple[str, ...]]  # several tests share alpha
    pvalue: np.ndarray
    adjusted: np.ndarray
    at_floor: np.ndarray

    @classmethod
    def none(cls, pairs: int) -> "ColumnTests":
        untested = np.full(pairs, np.nan)
        return cls([()] * pairs, untested, untested, np.zeros(pairs, bool))


def best_tests(shape: tuple[int, int], has_order: bool, dataset: Dataset) -> tuple[str, ...]:
    """The differences beside a p-value are pooled over any strata, so its tests are pooled too.

    `shape` counts the groups and the levels that occur.
    """
    dof, suited = (shape[0] - 1) * (shape[1] - 1), dataset.suited_tests
    if dataset.given and dof > MAX_CMH_DOF:
        return ("cumulative",)
    if has_order:
        # The second test finds what has no direction, as where numbers are only codes.
        return "cumulative", suited.pooled if dataset.given else "chi2"
    if dataset.given:
        return (suited.pooled,)
    return (suited.fourfold,) if dof == 1 else ("usp", "chi2")


def usual_test(shape: tuple[int, int], has_order: bool, dataset: Dataset) -> tuple[str, ...]:
    """The one test that journals expect."""
    if has_order:
        return ("rank",)
    if dataset.given:
        return best_tests(shape, has_order, dataset)
    return (dataset.suited_tests.fourfold if shape[1] == 2 else "chi2",)


def test_columns(
    dataset: Dataset,
    columns: OrderedColumns,
    pairs: np.ndarray,
    shapes: list[tuple[int, int]],
    is_usual: bool,
    settings: Settings,
    execution: Execution,
) -> ColumnTests:
    rule, has_order = usual_test if is_usual else best_tests, columns.has_order[pairs].any(axis=1)
    chosen = [rule(*traits, dataset) for traits in zip(shapes, has_order, strict=True)]
    least, at_floor = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    # Tests of the same table run together, and an exact test runs apart from the others.
    parts: dict[tuple[tuple[str, ...], bool], list[int]] = {}
    for place, (tests, shape) in enumerate(zip(chosen, shapes, strict=True)):
        for some in [tests[:1], tests[1:]] if uses_order(tests[0]) else [tests]:
            is_exact = some == ("fisher",) and max(shape) <= 2
            parts.setdefault((some, is_exact), []).append(place)
    family = FamilySize(len(pairs))
    if len(pairs) <= _MOST_PRINTED:
        settings = replace(settings, least_draws=_DRAWS_FOR_PRINT)
    for (tests, is_exact), ids in parts.items():
        if not tests:
            continue
        own = family.settings_for(tests, len(ids), settings)
        if uses_order(tests[0]):
            results = columns.screen(tests[0], pairs[ids], settings, execution, family)
        else:
            own = replace(own, method="exact") if is_exact else own
            kept = screen(dataset, Pairing(dataset.levels, pairs[ids]), own, execution).kept
            results = taken(kept.results, np.argsort(kept.numbers))
        warn_of_weak_tests(results, replace(own, tests_share_alpha=True), "pair")
        least[ids] = np.fmin(least[ids], np.fmin.reduce(results.pvalues.pvalue, axis=1))
        at_floor[ids] |= results.pvalues.at_floor.any(axis=1)
    pvalue = (least * list(map(len, chosen))).clip(max=1)
    return ColumnTests(chosen, pvalue, adjust_pvalues(pvalue, settings.adjust), at_floor)
