"""A row for each column of a source: would a screen use it, and why?"""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from ctgpu._display.frames import as_pandas, as_polars
from ctgpu._engine.workers import Execution, LocalWorkers

from .._columns.plan import select
from .._columns.selection import Conventions, DataRequest
from .._columns.sources import Source
from .checks import checked_plan


def describe_columns(
    source: Source, request: DataRequest, spell: Callable[[str], str] = str
) -> Any:
    """Return the frame of `inspect_columns`. `spell` words the reasons for their reader."""
    source, selection = select(source, request, "inspect", Conventions())
    plan, _ = checked_plan(source, selection, (), Execution(LocalWorkers(None), progress=None))

    def row(name: Any) -> tuple[Any, ...]:
        label = name if source.is_pandas else str(name)
        if name not in plan.columns:
            return label, np.nan, 0, False, "the weights"
        usage, profile = plan.columns[name].usage, plan.columns[name].profile
        levels = profile.level_count(selection.missing) if profile.complete else np.nan
        return label, levels, profile.n_missing, usage.used, spell(usage.message)

    rows = [row(name) for name in source.names]
    types = {
        "column": object,
        "levels": float,
        "n_missing": np.int64,
        "used": bool,
        "reason": object,
    }
    columns = {
        key: np.fromiter((row[place] for row in rows), dtype, len(rows))
        for place, (key, dtype) in enumerate(types.items())
    }
    if source.is_pandas:
        return as_pandas(columns).astype({"levels": "Int64"})
    return as_polars(columns).cast({"levels": pl.Int64})
