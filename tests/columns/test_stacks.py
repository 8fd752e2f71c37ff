"""Columns that are encoded together give what each gives alone."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ctgpu.integrations._columns.encoding import encode
from ctgpu.integrations._columns.profile import Profile
from ctgpu.integrations._columns.sources import as_source
from ctgpu.integrations._columns.stacks import encode_all

ROWS = 40
POOLS = {
    "Int8": [[0, 1], [1, 2], [5], [-128, 127, 0], [0, 2, None], [None]],
    "Int16": [[0, 1], list(range(-9, 30)), [-999, 1, 9999, None], [3]],
    "Int64": [[2**63 - 1, 2**63 - 2, None], [-(2**63), 2**53 + 1, 2**53], [0, 1]],
    "UInt64": [[2**64 - 1, 2**64 - 2], [2**64 - 1], [2**64 - 3, None]],
    "Float32": [[0.1, 2.0, None], [0.0, np.nan, np.inf], [None], [1.0, 2.0]],
    "Float64": [[-0.0, 1.0], [0.0, 1.0], [-0.0, None], [1e300, np.nan]],
    "Boolean": [[True, False], [True], [False], [True, None], [None]],
    "String": [["a", "b"], ["b", "", None], [None]],
}


def frame_of(library):
    rng, columns = np.random.default_rng(0), []
    for dtype, pools in POOLS.items():
        for pool in pools:
            values = [pool[place] for place in rng.integers(len(pool), size=ROWS)]
            if library == "polars":
                columns.append(pl.Series(values, dtype=getattr(pl, dtype)))
            elif library == "nullable" or dtype == "String":
                columns.append(
                    pd.Series(values, dtype=dtype if dtype[-1].isdigit() else dtype.lower())
                )
            elif None not in pool or dtype.startswith("Float"):
                columns.append(pd.Series(values, dtype=dtype.lower().replace("boolean", "bool")))
    shuffled = {f"c{place}": columns[place] for place in rng.permutation(len(columns))}
    return (pl if library == "polars" else pd).DataFrame(shuffled)


def summary(column, weights, kept):
    """Labels are spelled out, to tell 1 from 1.0 and 0.0 from -0.0."""
    profile = Profile.of("c", column, weights, kept)
    cells = [repr([*column.labels, None][code]) for code in column.codes]
    return cells, column.missing.tolist(), profile, repr(profile.ordered_labels())


@pytest.mark.parametrize("library", ["numpy", "nullable", "polars"])
@pytest.mark.parametrize("pattern", [None, [2, 0, 1], [0] * 19 + [3], [0]])
def test_a_stack_gives_what_its_columns_give_alone(library, pattern):
    df, untouched = frame_of(library), frame_of(library)
    weights = None if pattern is None else np.resize(pattern, ROWS)
    kept = np.ones(ROWS, bool) if weights is None else weights > 0
    weights = None if weights is None else weights[kept]
    source = as_source(df)
    (columns,) = source.parts[0].batches(source.names)
    together = encode_all(columns, [ROWS] * len(columns), kept)
    for name, stacked in zip(source.names, together, strict=True):
        alone = encode(df[name].filter(kept) if library == "polars" else df[name][kept], ROWS)
        assert summary(stacked, weights, kept) == summary(alone, weights, kept)
    assert any(column.counts is not None for column in together) == kept.any()
    assert df.equals(untouched)
