"""`df.ctgpu`, for pandas frames and for polars frames and lazy frames."""

from collections.abc import Iterable
from os import PathLike
from typing import Any, Literal

import pandas as pd
import polars as pl

from ctgpu._api.independence import independence_test
from ctgpu._api.result import IndependenceResult

from .functions import inspect_columns, pair_table, screen


class Accessor:
    """Tests of independence between this frame's columns."""

    def __init__(self, df: Any) -> None:
        self._df = df

    def screen(
        self,
        columns: Any = None,
        *,
        target: Any = None,
        pairs: Iterable[tuple[Any, Any]] | None = None,
        tests: str | Iterable[str] = ("usp", "chi2"),
        fixed: str = "both",
        method: str = "auto",
        n_resamples: int | Literal["auto"] = "auto",
        resolution: float | None = None,
        adjust: str = "bh",
        alpha: float = 0.05,
        missing: str = "drop",
        weights: Any = None,
        max_levels: int = 100,
        share_draws: bool = True,
        seed: int | None = 0,
        device: Any = None,
        progress: bool | None = None,
        checkpoint: str | PathLike[str] | None = None,
        client: Any = None,
    ) -> Any:
        """Test pairs of categorical columns for independence. See `ctgpu.screen`."""
        return screen(
            self._df,
            columns,
            target=target,
            pairs=pairs,
            tests=tests,
            fixed=fixed,
            method=method,
            n_resamples=n_resamples,
            resolution=resolution,
            adjust=adjust,
            alpha=alpha,
            missing=missing,
            weights=weights,
            max_levels=max_levels,
            share_draws=share_draws,
            seed=seed,
            device=device,
            progress=progress,
            checkpoint=checkpoint,
            client=client,
        )

    def test(
        self,
        x: Any,
        y: Any,
        *,
        tests: str | Iterable[str] = ("usp", "chi2"),
        fixed: str = "both",
        method: str = "auto",
        n_resamples: int | Literal["auto"] = 9999,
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
        return independence_test(
            pair_table(self._df, x, y, missing, weights, device),
            tests=tests,
            fixed=fixed,
            method=method,
            n_resamples=n_resamples,
            alternative=alternative,
            ties=ties,
            seed=seed,
            device=device,
            progress=progress,
        )

    def inspect_columns(
        self,
        columns: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        max_levels: int = 100,
    ) -> Any:
        """Show which columns `screen` would use, and why. See `ctgpu.inspect_columns`."""
        return inspect_columns(
            self._df, columns, missing=missing, weights=weights, max_levels=max_levels
        )


def register_accessors() -> None:
    pd.api.extensions.register_dataframe_accessor("ctgpu")(Accessor)
    pl.api.register_dataframe_namespace("ctgpu")(Accessor)
    pl.api.register_lazyframe_namespace("ctgpu")(Accessor)
