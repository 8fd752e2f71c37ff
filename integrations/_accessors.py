"""`df.ctgpu`, for pandas frames and for polars frames and lazy frames."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec

from ctgpu._api.result import IndependenceResult
from ctgpu._support.checks import Default
from ctgpu._support.heap import releasing_memory

from . import _functions
from ._columns.survey import Survey
from ._files.file_scan import FileScan, source_of
from ._screening.request import ScreenRequest
from ._screening.run import test_pair

Rest = ParamSpec("Rest")
_DRAWS = Default(9999)


def _as_method(
    function: Callable[Concatenate[Any, Rest], Any],
) -> Callable[Concatenate["Accessor", Rest], Any]:
    """Make a method that passes the frame to `function`.

    `help()` and editors still see the function's signature.
    """

    @wraps(function)
    def method(self: "Accessor", /, *args: Rest.args, **kwargs: Rest.kwargs) -> Any:
        return function(self._df, *args, **kwargs)

    return method


class Accessor:
    """Tests of independence between this frame's columns."""

    def __init__(self, df: Any) -> None:
        self._df = df

    screen = _as_method(_functions.screen)
    explain = _as_method(_functions.explain)
    report = _as_method(_functions.report)
    compare = _as_method(_functions.compare)
    inspect_columns = _as_method(_functions.inspect_columns)

    @releasing_memory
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
        request = ScreenRequest.of(locals() | {"pairs": [(x, y)]})
        return test_pair(source_of(self._df), request)


FileScan.ctgpu = property(Accessor)
