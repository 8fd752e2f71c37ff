"""Short columns of one type, which are encoded together, each keep their own labels."""

from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import rows

import ctgpu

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
            elif library == "arrow":
                columns.append(
                    pl.Series(values, dtype=getattr(pl, dtype)).to_pandas(
                        use_pyarrow_extension_array=True
                    )
                )
            elif library == "nullable" or dtype == "String":
                columns.append(
                    pd.Series(values, dtype=dtype if dtype[-1].isdigit() else dtype.lower())
                )
            elif None not in pool or dtype.startswith("Float"):
                columns.append(pd.Series(values, dtype=dtype.lower().replace("boolean", "bool")))
    shuffled = {f"c{place}": columns[place] for place in rng.permutation(len(columns))}
    return (pl if library == "polars" else pd).DataFrame(shuffled)


def counted_by_hand(values, weights):
    """Labels are spelled out, to tell 0.0 from -0.0 and large integers from their neighbours."""
    counts = Counter()
    for value, weight in zip(values, weights, strict=True):
        if weight and not pd.isna(value):
            counts[str(value).removesuffix(".0")] += weight
    return counts


def counted_by_compare(df, **options):
    counts = {name: Counter() for name in df.columns}
    for row in rows(ctgpu.compare(df, "group", bins=None, **options).frame):
        if row["level"] is not None:
            counts[row["column"]][row["level"]] += row["count"]
    return counts


def with_columns(df, **columns):
    if isinstance(df, pd.DataFrame):
        return df.assign(**columns)
    return df.with_columns(pl.Series(name, values) for name, values in columns.items())


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "nullable", "arrow", "polars"])
@pytest.mark.parametrize("pattern", [[1], [2, 0, 1], [0] * 6 + [3], [0]])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stack_gives_what_its_columns_give_alone(library, pattern):
    df, untouched = frame_of(library), frame_of(library)
    weights = np.resize(pattern, ROWS).tolist()
    weighted = with_columns(df, group=["u", "v"] * (ROWS // 2), n=weights)
    together = rows(ctgpu.inspect_columns(weighted, weights="n"))
    for name, stacked in zip(df.columns, together, strict=False):
        assert stacked == rows(ctgpu.inspect_columns(weighted[[name, "n"]], weights="n"))[0]
    if any(weights):
        expected = {name: counted_by_hand(df[name].to_list(), weights) for name in df.columns}
        named = [name for name in df.columns if expected[name]]
        found = counted_by_compare(weighted, columns=named, weights="n")
        assert {name: found[name] for name in df.columns} == expected
    assert all(repr(df[name].to_list()) == repr(untouched[name].to_list()) for name in df.columns)


SHORT_TEXT = st.lists(st.sampled_from([None, "", *"abc"]), min_size=5, max_size=5)


@pytest.mark.slow
@given(st.lists(SHORT_TEXT, min_size=2, max_size=5))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_text_and_categories_are_encoded_together_as_each_alone(columns):
    kinds = (pl.String, pl.Categorical)
    df = pl.DataFrame(
        pl.Series(f"c{place}", values, kinds[len(set(values)) % 2])
        for place, values in enumerate(columns)
    )
    # With a group for each row, the counts show every cell.
    df = df.with_columns(group=pl.int_range(5), other=pl.Series(list("uvuvu")))
    found = ctgpu.compare(df, "group", columns=df.drop("group").columns).frame
    cells = found.filter(pl.col("count") > 0, pl.col("level").is_not_null())
    for place, values in enumerate(columns):
        own = cells.filter(column=f"c{place}").select("group", "level").rows()
        assert dict(own) == {str(row): one for row, one in enumerate(values) if one is not None}
