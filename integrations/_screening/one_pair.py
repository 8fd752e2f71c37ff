"""The labelled table of one pair of columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ctgpu._engine.workers import LocalWorkers
from ctgpu._inference.settings import Execution
from ctgpu._support.arguments import taken_by

from .._columns.request import make_request
from .._sources.frames import Source
from .run import choose_pairs
from .tabulation import Tabulation

_MISSING_LABEL = "(missing)"


def pair_table(source: Source, x: Any, y: Any, arguments: Mapping[str, Any]) -> pd.DataFrame:
    """Cross-tabulate two columns, with labels and without empty levels."""
    request = make_request(source, pairs=[(x, y)], **taken_by(make_request, arguments))
    execution = Execution(LocalWorkers(arguments["device"]), progress=None)
    tabulation = Tabulation(source, request, execution)
    counts = tabulation.tables(*choose_pairs(source, request, tabulation))[0]
    axes = []
    for name, size in zip(request.names, counts.shape, strict=True):
        labels = tabulation.profiles[name].ordered_labels()
        shown = [*map(str, labels), _MISSING_LABEL][:size]
        if len(set(shown)) < size:
            # Quotes tell "1" from 1.
            shown[: len(labels)] = map(repr, labels)
        axes.append(pd.Index(shown, name=str(name)))
    return pd.DataFrame(counts, *axes).iloc[counts.any(axis=1), counts.any(axis=0)]
