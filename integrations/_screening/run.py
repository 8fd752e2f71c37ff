"""A whole screen, from a source to its ranked pairs, and the test of one pair."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._api.result import IndependenceResult
from ctgpu._datasets.dataset import Dataset
from ctgpu._datasets.independent_rows import IndependentRows
from ctgpu._display.frames import as_frame
from ctgpu._engine.cluster import choose_workers
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._jobs.adjusting import RankedPairs, adjust
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.checkpoint_folder import FORMAT_VERSION, open_folder
from ctgpu._jobs.screen import screen
from ctgpu._settings import Settings
from ctgpu._support.messages import advise

from .._columns.selection import Selection
from .._columns.shared_labels import advice_on_shared_labels
from .._columns.sources import Source
from .choice import Choice, choose, read_selection
from .identity import digest
from .request import RunRequest, ScreenRequest

# In strata with fewer observations on average, such as matched sets, only pooling them sees much.
_THIN_STRATUM = 10


@dataclass(frozen=True)
class Screened:
    selection: Selection
    choice: Choice
    ranked: RankedPairs
    execution: Execution

    def frame(self, is_pandas: bool) -> Any:
        names = self.choice.dataset.names
        columns = self.ranked.columns(names if is_pandas else list(map(str, names)))
        return as_frame(columns, is_pandas)


def run_screen(source: Source, request: ScreenRequest, *, needs_rows: bool = False) -> Screened:
    """Do what `screen` does.

    1. Read the source once, to choose its columns and pairs.
    2. Have their dataset test the pairs.
    3. Adjust the p-values, and put the pairs in order.

    With `needs_rows`, the input is read even if a checkpoint has its tables.
    """
    settings, run = request.settings(), request.run
    execution = Execution(choose_workers(run.device, run.client), run.progress)
    derived, selection = read_selection(source, request.data)
    with _open_checkpoint(run) as saved:
        stored = None
        if saved is not None:
            if request.testing.seed is None and saved.seed is not None:
                settings = replace(settings, seed=saved.seed)
            if request.pools_thin_strata and saved.tests == IndependentRows.pooling_tests:
                settings = replace(settings, tests=saved.tests)
            saved.check_settings(settings)
            if saved.format < FORMAT_VERSION:
                derived, selection = read_selection(source, request.data, saved.format)
            saved.source = digest(derived, selection)
            stored = None if needs_rows else saved.stored_data()
        selection = replace(selection, misses_measurements=request.misses_measurements)
        if stored is None:
            choice = choose(derived, selection, settings.tests, execution)
        else:
            choice = Choice(IndependentRows.of_stored(stored), stored.pairing, {}, {})
        is_begun = saved is not None and saved.tests is not None
        if request.pools_thin_strata and not is_begun:
            settings = for_thin_strata(settings, choice.dataset)
        dataset, kept = screen(choice.dataset, choice.pairing, settings, execution, saved)
    ranked = adjust(kept, choice.pairing, settings)
    if stored is None:
        significant = ranked.ends[ranked.is_significant]
        advise(advice_on_shared_labels(dataset, significant, is_file=bool(source.paths)))
    return Screened(selection, replace(choice, dataset=dataset), ranked, execution)


def for_thin_strata(settings: Settings, dataset: Dataset) -> Settings:
    """Change to the test that pools the strata, if the others would see little in them."""
    if not (dataset.given and dataset.pooling_tests):
        return settings
    strata = np.unique(np.asarray(dataset.narrowed(np.arange(1)).codes().strata))
    are_thin = dataset.observations < _THIN_STRATUM * len(strata)
    return replace(settings, tests=dataset.pooling_tests) if are_thin else settings


@contextmanager
def _open_checkpoint(run: RunRequest) -> Iterator[Checkpoint | None]:
    if run.checkpoint is None:
        yield None
        return
    if not isinstance(run.checkpoint, str | PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {run.checkpoint!r}")
    with open_folder(Path(run.checkpoint)) as folder:
        yield Checkpoint(folder, run.progress)


def test_pair(source: Source, request: ScreenRequest) -> IndependenceResult:
    """Do what `df.ctgpu.test` does. The request lists the one pair."""
    settings = request.settings()
    execution = Execution(LocalWorkers(request.run.device), request.run.progress)
    choice = choose(*read_selection(source, request.data), settings.tests, execution)
    table, results = choice.dataset.test_one(choice.pairing.columns()[0], settings, execution)
    return IndependenceResult(results, (), settings, table)
