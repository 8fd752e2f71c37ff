"""A row for each column of a source: would a screen use it, and why?"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ctgpu._display.frames import as_pandas, as_polars
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._support.messages import advise

from .._advice.rows import advice_on_stray_rows
from .._columns.binning import bin_columns
from .._columns.multi_select import fill_tick_boxes
from .._columns.reader import Reader
from .._columns.selection import DataRequest
from .._columns.sources import Source
from .._columns.usage import usage_of
from .choice import read_selection


def describe_columns(
    source: Source, request: DataRequest, spell: Callable[[str], str] = str
) -> Any:
    """Return the frame of `inspect_columns`. `spell` words the reasons for their reader."""
    source, selection = read_selection(source, request)
    source, selection = bin_columns(*fill_tick_boxes(source, selection), None)
    everything = [
        name for name in source.names if selection.weights is None or name != selection.weights
    ]
    execution = Execution(LocalWorkers(None), progress=None)
    reader = Reader(source, replace(selection, names=everything), execution)
    profiles = reader.profiles
    if source.paths:
        advise(advice_on_stray_rows(profiles, reader.part_rows, source))
    usages, chosen = usage_of(profiles, selection, source), set(selection.names)

    def row(name: Any) -> tuple[Any, ...]:
        label = name if source.is_pandas else str(name)
        if name not in profiles:
            return label, np.nan, 0, False, "the weights"
        profile = profiles[name]
        levels = profile.level_count(selection.missing) if profile.complete else np.nan
        if name not in chosen:
            unchosen = "excluded" if name in selection.excluded else "not named"
            return label, levels, profile.n_missing, False, unchosen
        return label, levels, profile.n_missing, usages[name].used, spell(usages[name].message)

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
