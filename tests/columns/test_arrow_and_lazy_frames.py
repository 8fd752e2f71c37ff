"""Arrow tables and lazy frames."""

import decimal
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from bikes import QUICK

import ctgpu


@pytest.mark.parametrize(
    "values",
    [
        pa.array([decimal.Decimal(1), decimal.Decimal(2)] * 20, pa.decimal256(50, 0)),
        pa.array([decimal.Decimal(1), decimal.Decimal(2)] * 20, pa.decimal32(5, 0)),
        pa.array([uuid.UUID(int=1).bytes, uuid.UUID(int=2).bytes] * 20, pa.uuid()),
        pa.RunEndEncodedArray.from_arrays(np.arange(1, 41), ["a", "b"] * 20),
    ],
    ids=lambda values: str(values.type),
)
def test_rare_arrow_types_are_labels(values):
    table = pa.table({"x": values, "y": ["u", "v"] * 20})
    for df in (
        table,
        pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(values), "y": ["u", "v"] * 20}),
    ):
        assert ctgpu.screen(df, tests="chi2")["statistic"][0] == 40


def test_repeated_names_in_an_arrow_table_are_refused():
    wide = pa.array([decimal.Decimal(1), decimal.Decimal(2)], pa.decimal256(50, 0))
    with pytest.raises(ValueError, match="several are called 'a'"):
        ctgpu.screen(pa.table([wide, pa.array([1, 2]), pa.array([1, 1])], ["w", "a", "a"]))


def test_an_error_late_in_a_lazy_frame_is_not_swallowed():
    numbers = pl.LazyFrame({"a": ["1", "2"] * 200_000 + ["x"]}).cast(pl.Int64)
    with pytest.raises(pl.exceptions.PolarsError):
        ctgpu.screen(numbers.with_columns(b="a"), **QUICK)


def test_string_views_in_pandas_can_be_filtered():
    views = pd.arrays.ArrowExtensionArray(pa.array(["p", "q"] * 20, pa.string_view()))
    df = pd.DataFrame({"x": views, "y": ["u", "v"] * 20, "count": [0] * 10 + [1] * 30})
    assert ctgpu.screen(df, weights="count", tests="chi2")["statistic"][0] == 30
