"""The test of one pair of columns."""

from ctgpu._api.result import IndependenceResult
from ctgpu._engine.workers import Execution, LocalWorkers

from .._columns.sources import Source
from .choice import choose, read_selection
from .request import ScreenRequest


def test_pair(source: Source, request: ScreenRequest) -> IndependenceResult:
    """Do what `df.ctgpu.test` does. The request lists the one pair."""
    settings = request.settings()
    execution = Execution(LocalWorkers(request.run.device), request.run.progress)
    choice = choose(*read_selection(source, request.data), settings.tests, execution)
    table, results = choice.dataset.test_one(choice.pairing.columns()[0], settings, execution)
    return IndependenceResult(results, (), settings, table)
