"""Which tests the pairs of a screen get, and how their results become one family."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.screen import is_fourfold, screen, would_sieve
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.discrete import FourfoldMargins
from ctgpu._statistics.results import KeptPairs, Results
from ctgpu._support.records import taken
from ctgpu._tables.pairing import Pairing

from .by_order import FamilySize, OrderedColumns, tests_by_order, uses_order

# In strata with fewer observations on average, such as matched sets, only pooling them sees much.
_THIN_STRATUM = 10
# With more pairs, `explain` does not use order, which would need every pair's results in memory.
MOST_PAIRS_BY_ORDER = 2**17


class Choice(NamedTuple):
    """How `explain` chose a first test for each pair, beside the last, which all pairs get."""

    tests: tuple[str, ...]  # all that it chose from
    first_tests: np.ndarray  # [pair number]: a name, or None


class Tested(NamedTuple):
    dataset: Dataset
    kept: KeptPairs
    settings: Settings
    has_one_test: np.ndarray  # [kept pair]: whether its last test has all of any shared alpha
    choice: Choice | None = None
    margins: FourfoldMargins | None = None


class Job(NamedTuple):
    dataset: Dataset
    pairing: Pairing
    settings: Settings
    execution: Execution
    checkpoint: Checkpoint | None
    folder: Path | None  # of the checkpoint

    def as_shown(self) -> Tested:
        """Give every pair's table, as it is shown, all the tests."""
        dataset, kept, margins = screen(*self[:5])
        return Tested(dataset, kept, self.settings, is_fourfold(kept.results), margins=margins)

    def keeping_all(self, settings: Settings) -> tuple[Tested, Results]:
        """Also return the results in the order of the pairs."""
        tested = self._replace(settings=replace(settings, keep_all=True)).as_shown()
        return tested, taken(tested.kept.results, np.argsort(tested.kept.numbers))

    def as_asked(self, columns: OrderedColumns) -> Tested:
        """Run the caller's tests, of which some use order."""
        settings, count = self.settings, len(self.pairing)
        # The first group's pairs stand for those of all groups.
        pairs = self.pairing.columns(np.arange(count // len(columns.groups or [None])))
        shown, results = self.keeping_all(for_shown_tables(settings))
        results, family = with_room_for_order(results, settings), FamilySize(count)
        columns.warn_of_levels_left_out(tests_by_order(settings), "chi2 tests")
        for place, test in enumerate(settings.tests):
            if uses_order(test):
                found = columns.screen(test, pairs, settings, self.execution, family, self.folder)
                results.put_test(np.arange(count), place, found)
        return shown._replace(
            kept=KeptPairs.of_all(results), settings=settings, has_one_test=is_fourfold(results)
        )

    @property
    def can_explain_by_order(self) -> bool:
        saved = self.checkpoint
        lacks_pairs = saved is not None and saved.tests is not None and not saved.keeps_all
        is_wide = len(self.pairing) > MOST_PAIRS_BY_ORDER or would_sieve(*self[:3])
        return not (lacks_pairs or is_wide)

    def for_explain(self, columns: OrderedColumns) -> Tested:
        """`cumulative` takes the place of USP where a side has an order, and within strata.

        Where the shown tables have one test that pools the strata, it joins that test.
        """
        settings, pairs = self.settings, self.pairing.columns()
        has_usp, has_order = len(settings.tests) > 1, columns.has_order[pairs].any(axis=1)
        # A survey's USP pools the strata already.
        is_wanted = has_order | (has_usp and settings.stratified and not settings.by_design)
        if not is_wanted.any():
            return self.as_shown()
        shown, results = self.keeping_all(settings)
        has_one_test = (is_fourfold(results) | (not has_usp)) & ~has_order
        if not has_usp:
            settings = replace(settings, tests=("cumulative", *settings.tests))
        first_tests = np.where(is_wanted, "cumulative", settings.tests[0]).astype(object)
        results = results.of_tests([0, -1])
        # Tables of fine bins are costly, and a pair that the last test finds beyond doubt needs
        # none. Its p-value stands for both tests, and is still doubled.
        adjusted = adjust_pvalues(results.pvalues.pvalue[:, 1], settings.adjust)
        is_plain = is_wanted & (adjusted <= min(2 * settings.resolution, settings.level))
        plain = np.flatnonzero(is_plain)
        results.put_test(plain, 0, taken(results, plain).of_tests([1]))
        first_tests[is_plain | has_one_test] = None
        if len(ids := np.flatnonzero(first_tests == "cumulative")):
            is_found = is_plain | (results.pvalues.at_floor[:, 0] & ~is_wanted)
            family = FamilySize(len(pairs), int(np.count_nonzero(is_found)))
            found = columns.screen(
                "cumulative", pairs[ids], settings, self.execution, family, self.folder
            )
            results.put_test(ids, 0, found)
        offered = ["cumulative", *settings.tests[int(is_wanted.all()) :]]
        choice = Choice(tuple(dict.fromkeys(offered)), first_tests)
        return Tested(shown.dataset, KeptPairs.of_all(results), settings, has_one_test, choice)


def for_thin_strata(settings: Settings, dataset: Dataset) -> Settings:
    """Change to the test that pools the strata, if the others would see little in them."""
    if not (dataset.given and dataset.suited_tests.for_thin_strata):
        return settings
    strata = np.unique(np.asarray(dataset.narrowed(np.arange(1)).codes().strata))
    are_thin = dataset.observations < _THIN_STRATUM * len(strata)
    return replace(settings, tests=dataset.suited_tests.for_thin_strata) if are_thin else settings


def for_shown_tables(settings: Settings) -> Settings:
    """Keep the tests that do not use order. Without any, the tables still need describing."""
    if tests := tuple(test for test in settings.tests if not uses_order(test)):
        return replace(settings, tests=tests)
    return replace(settings, tests=("chi2",), method="asymptotic")


def with_room_for_order(results: Results, settings: Settings) -> Results:
    """From the results of `for_shown_tables` to a place for each test."""
    shown = for_shown_tables(settings).tests
    return results.of_tests([shown.index(test) if test in shown else 0 for test in settings.tests])
