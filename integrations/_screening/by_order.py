"""Run the tests that use order, which need other tables than those that are shown.

In their tables, levels are in the order of their scale, levels without a rank are left out, and a
measurement has many bins.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ctgpu._datasets.by_group import Groups
from ctgpu._datasets.dataset import Dataset
from ctgpu._engine.workers import Execution
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.checkpoint_formats import open_checkpoint
from ctgpu._jobs.screen import screen
from ctgpu._settings import Settings
from ctgpu._statistics.names import lookup
from ctgpu._statistics.results import Results
from ctgpu._support.messages import warn
from ctgpu._support.records import joined, taken
from ctgpu._support.text import some_names
from ctgpu._tables.pairing import Pairing

from .._columns.binning import Finely
from .._columns.coding import dataset_of
from .._columns.order import FEWEST_RANKS
from .._columns.plan import Plan
from .._columns.reader import Reader
from .._columns.scales import Scale

_BINS = 40
# With k bins, the root of `rank` is off by about 1/k. Bins cost little where nothing is drawn.
_BINS_FOR_RANKS, _BINS_WITHOUT_DRAWS = 256, 1024


def uses_order(test: str) -> bool:
    return lookup(test).contrasts is not None


def tests_by_order(settings: Settings) -> list[str]:
    # A one-sided test goes by the corner of the 2×2 table that is shown, whatever its statistic.
    return list(filter(uses_order, settings.tests)) if settings.alternative == "two-sided" else []


def checkpoint_in(
    folder: Path | None, progress: bool | None
) -> AbstractContextManager[Checkpoint | None]:
    return nullcontext() if folder is None else open_checkpoint(folder, progress)


def fine_bins(tests: Iterable[str], settings: Settings) -> list[int]:
    """The numbers of bins that measurements need for these tests, which all use order."""
    return sorted({_bins(test, count, settings) for test in tests for count in (1, 2)})


def _bins(test: str, measurements: int, settings: Settings) -> int:
    """The number of bins, in a pair that has one or two measurements."""
    if test != "rank" or settings.by_design:
        return _BINS
    most = _BINS_WITHOUT_DRAWS if settings.method == "asymptotic" else _BINS_FOR_RANKS
    return most // measurements


@dataclass(frozen=True)
class OrderedColumns:
    """The columns of a dataset, as the tests that use order see them."""

    dataset: Dataset  # those columns, and after them the measurements, binned `Finely`
    scales: dict[int, Scale]  # a column without one has no order
    groups: Groups | None = None  # in each of which every pair is tested

    @classmethod
    def of(
        cls, plan: Plan, reader: Reader, scales: dict[int, Scale], groups: Groups | None = None
    ) -> "OrderedColumns":
        return cls(dataset_of(plan, [*plan.tested, *plan.finely], reader), scales, groups)

    @cached_property
    def _fine_columns(self) -> dict[int, dict[int, int]]:
        """For each measurement, its column for each number of bins."""
        places = {name: place for place, name in enumerate(self.dataset.names)}
        found: dict[int, dict[int, int]] = {}
        for name, place in places.items():
            if isinstance(name, Finely) and places[name.name] in self.scales:
                found.setdefault(places[name.name], {})[name.bins] = place
        return found

    @cached_property
    def _shown(self) -> list[int]:
        return [place for place, name in enumerate(self.dataset.names) if type(name) is not Finely]

    @cached_property
    def has_order(self) -> np.ndarray:
        """[column]: whether it has an order, and enough levels for that to matter."""
        return np.array([self._ranked(column)[1] is not None for column in self._shown])

    def _ranked(self, column: int, bins: int = _BINS) -> tuple[int, list[int] | None]:
        """Return the column that is tested, and its levels in order if it has an order."""
        levels, scale = [], self.scales.get(column)
        if by_bins := self._fine_columns.get(column):
            column = by_bins.get(bins, min(by_bins.values()))
            variable = self.dataset.variables[column]
            levels = list(range(len(variable.totals) - variable.gaps_are_level))
        elif scale and scale.is_ordered:
            levels = scale.ranked
        return column, levels if len(levels) >= FEWEST_RANKS else None

    def off_scale(self) -> dict[str, list[str]]:
        """The labels whose rows the tests leave out, by the title of their column."""
        found = {}
        for column in np.flatnonzero(self.has_order).tolist():
            scale, levels = self.scales[column], self.dataset.levels[column]
            if labels := [scale.labels[level] for level in scale.off_scale if level < levels]:
                found[scale.name] = labels
        return found

    def warn_of_levels_left_out(self, tests: Iterable[str], what_tests_all: str) -> None:
        if off_scale := self.off_scale():
            title, labels = next(iter(off_scale.items()))
            warn(
                f"some levels of {some_names(list(off_scale))} have no place on a scale, such as "
                f"{some_names(labels)} of {title!r}, so their rows are left out of "
                f"{' and '.join(tests)}; {what_tests_all} every level"
            )

    def datasets(
        self, test: str, pairs: np.ndarray, settings: Settings
    ) -> Iterator[tuple[int, np.ndarray, Dataset]]:
        """Yield each number of bins, with the places of the pairs that get it and their dataset."""
        measurements = np.isin(pairs, list(self._fine_columns)).sum(axis=1)
        of_pairs = np.where(measurements < 2, *(_bins(test, count, settings) for count in (1, 2)))
        for bins in np.unique(of_pairs).tolist():
            sources, ranked = zip(*(self._ranked(one, bins) for one in self._shown), strict=True)
            dataset = self.dataset.on_scales(list(sources), list(ranked))
            named = zip(dataset.variables, self.dataset.names, strict=False)
            variables = [variable._replace(name=name) for variable, name in named]
            yield bins, np.flatnonzero(of_pairs == bins), replace(dataset, variables=variables)

    def screen(
        self,
        test: str,
        pairs: np.ndarray,
        settings: Settings,
        execution: Execution,
        family: "FamilySize",
        folder: Path | None = None,
    ) -> Results:
        """Test some pairs of a family. Each dataset keeps its checkpoint within `folder`."""
        found = []
        for bins, ids, dataset in self.datasets(test, pairs, settings):
            pairing = Pairing(dataset.levels)
            if self.groups:
                listed = self.groups.pairs(pairs[ids], len(dataset.variables))
                dataset = self.groups.dataset(dataset)
                pairing = Pairing(dataset.levels, listed)
                ids = (len(pairs) * np.arange(len(self.groups))[:, None] + ids).ravel()
            elif len(ids) < len(pairing) or not np.array_equal(pairs[ids], pairing.columns()):
                pairing = Pairing(dataset.levels, pairs[ids])
            own = family.settings_for((test,), len(ids), settings)
            with checkpoint_in(folder and folder / f"{test}-{bins}", execution.progress) as saved:
                if saved:
                    saved.check_settings(own)
                kept = screen(dataset, pairing, own, execution, saved, warns=False).kept
            found.append((ids[kept.numbers], kept.results))
        ids, results = joined(found)
        return taken(results, np.argsort(ids))


@dataclass(frozen=True)
class FamilySize:
    """A family of tests that is run in parts."""

    tests: int
    at_floor: int = 0  # in the parts that are done

    def settings_for(self, tests: tuple[str, ...], pairs: int, settings: Settings) -> Settings:
        """A part must reach p-values that are small enough for the whole family."""
        share = 1 if settings.adjust == "none" else pairs / self.tests
        return replace(
            settings,
            tests=tests,
            alpha=settings.level,
            tests_share_alpha=False,
            keep_all=True,
            resolution=settings.resolution * share,
            found_elsewhere=self.at_floor,
        )
