"""`df.ctgpu`, for pandas frames and for polars frames and lazy frames."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec

import pandas as pd
import polars as pl

from ctgpu._api.independence import test_one
from ctgpu._api.result import IndependenceResult
from ctgpu._engine.workers import LocalWorkers
from ctgpu._settings import Execution
from ctgpu._support.arguments import Default

from . import _functions
from ._columns.sources import Source, as_source
from ._columns.survey import Survey
from ._screening.one_pair import observe_pair
from ._screening.run import screen_settings

Rest = ParamSpec("Rest")
_DRAWS = Default(9999)


def _as_method(
    function: Callable[Concatenate[Any, Rest], Any],
) -> Callable[Concatenate["Accessor", Rest], Any]:
    """Bind a function to the frame. `help()` and editors still see its own signature."""

    @wraps(function)
    def method(self: "Accessor", /, *args: Rest.args, **kwargs: Rest.kwargs) -> Any:
        return function(self._df, *args, **kwargs)

    return method


def test_pair(source: Source, arguments: Mapping[str, Any]) -> IndependenceResult:
    """Do what `df.ctgpu.test` does with these arguments, which the command line gives too."""
    settings = screen_settings(arguments)
    execution = Execution(LocalWorkers(arguments["device"]), arguments["progress"])
    table, results = observe_pair(source, arguments, settings, execution)
    if results is None:
        return test_one(table, settings, execution)
    return IndependenceResult(results, (), settings, table)


class Accessor:
    """Tests of independence between this frame's columns."""

    def __init__(self, df: Any) -> None:
        self._df = df

    screen = _as_method(_functions.screen)
    explain = _as_method(_functions.explain)
    report = _as_method(_functions.report)
    inspect_columns = _as_method(_functions.inspect_columns)

    def test(
        self,
        x: Any,
        y: Any,
        *,
        given: Any = None,
        bins: Any = None,
        order: Mapping[Any, Iterable[Any]] | None = None,
        tests: str | Iterable[str] = ("usp", "chi2"),
        fixed: str = "both",
        method: str = "auto",
        n_resamples: int | Literal["auto"] = _DRAWS,
        resolution: float | None = None,
        alternative: str = "two-sided",
        ties: str = "count",
        missing: str = "drop",
        weights: Any = None,
        survey: Survey | None = None,
        seed: int | None = 0,
        device: Any = None,
        progress: bool | None = None,
    ) -> IndependenceResult:
        """Test one pair, with x as the table's rows. See `ctgpu.independence_test`.

        `given`, `bins`, `order`, `missing`, `weights` and `survey` are as in `ctgpu.screen`.
        Levels are in their declared order, or else sorted, which decides the cell that
        `alternative` refers to.
        """
        arguments = dict(locals())
        return test_pair(as_source(self._df), arguments)


def register_accessors() -> None:
    pd.api.extensions.register_dataframe_accessor("ctgpu")(Accessor)
    pl.api.register_dataframe_namespace("ctgpu")(Accessor)
    pl.api.register_lazyframe_namespace("ctgpu")(Accessor)
