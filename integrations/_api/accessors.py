"""`df.ctgpu`, for pandas frames and for polars frames and lazy frames."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec

import pandas as pd
import polars as pl

from ctgpu._api.independence import independence_test
from ctgpu._api.result import IndependenceResult
from ctgpu._support.arguments import taken_by

from .._screening.one_pair import pair_table
from .._sources.frames import as_source
from . import functions

Rest = ParamSpec("Rest")


def _as_method(
    function: Callable[Concatenate[Any, Rest], Any],
) -> Callable[Concatenate["Accessor", Rest], Any]:
    """Bind a function to the frame. `help()` and editors still see its own signature."""

    @wraps(function)
    def method(self: "Accessor", /, *args: Rest.args, **kwargs: Rest.kwargs) -> Any:
        return function(self._df, *args, **kwargs)

    return method


class Accessor:
    """Tests of independence between this frame's columns."""

    def __init__(self, df: Any) -> None:
        self._df = df

    screen = _as_method(functions.screen)
    inspect_columns = _as_method(functions.inspect_columns)

    def test(
        self,
        x: Any,
        y: Any,
        *,
        tests: str | Iterable[str] = ("usp", "chi2"),
        fixed: str = "both",
        method: str = "auto",
        n_resamples: int | Literal["auto"] = 9999,
        resolution: float | None = None,
        alternative: str = "two-sided",
        ties: str = "count",
        missing: str = "drop",
        weights: Any = None,
        seed: int | None = 0,
        device: Any = None,
        progress: bool | None = None,
    ) -> IndependenceResult:
        """Test one pair, with x as the table's rows. See `ctgpu.independence_test`.

        `missing` and `weights` are as in `ctgpu.screen`. Levels are in their declared order, or
        else sorted, which decides the top-left cell that `alternative` refers to.
        """
        arguments = dict(locals())
        table = pair_table(as_source(self._df), x, y, arguments)
        return independence_test(table, **taken_by(independence_test, arguments))


def register_accessors() -> None:
    pd.api.extensions.register_dataframe_accessor("ctgpu")(Accessor)
    pl.api.register_dataframe_namespace("ctgpu")(Accessor)
    pl.api.register_lazyframe_namespace("ctgpu")(Accessor)
