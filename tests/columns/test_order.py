"""The order of levels survives every format, and can be given."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet
from support import piped, save

import ctgpu

LEVELS = ["low", "mid", "high"]
DOSE = np.arange(90) // 30
ILL = (np.arange(90) % 30 < 5 + 10 * DOSE).astype(int)
ORDERED = pd.DataFrame({"dose": pd.Categorical.from_codes(DOSE, LEVELS, ordered=True), "ill": ILL})
TREND = {"tests": "trend", "method": "asymptotic"}
FLAGS = ("--tests", "trend", "--method", "asymptotic")
EXPECTED = pytest.approx(89 * np.corrcoef(DOSE, ILL)[0, 1] ** 2)


def write_stream(df, path):
    table = pa.table(df)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write(table)


@pytest.mark.parametrize(
    "write",
    [
        lambda df, path: parquet.write_table(pa.table(df), path, row_group_size=20),
        pd.DataFrame.to_feather,
        write_stream,
    ],
)
def test_ordered_categoricals_keep_their_order_in_files(write, cli):
    write(ORDERED[::-1].reset_index(drop=True), "data")
    for more in ([], ["--fold-case"]):
        done = cli("screen", "data", *FLAGS, *more)
        assert piped(done)["statistic"][0] == EXPECTED and "order" not in done.stderr


def test_they_keep_it_in_arrow_tables_and_arrays():
    table = pa.table(ORDERED)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for df in (table, columns, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert ctgpu.screen(df, **TREND)["statistic"][0] == EXPECTED


@pytest.mark.parametrize("suffix", ["sav", "parquet"])
def test_the_order_of_files_decides_nothing(suffix, cli):
    for name, rows in (("a", DOSE != 1), ("b", DOSE == 1)):
        if suffix == "sav":
            labels = {"dose": {0: "low", 2: "high"}}
            df = pd.DataFrame({"dose": DOSE[rows], "ill": ILL[rows]})
            pyreadstat.write_sav(df, f"{name}.sav", variable_value_labels=labels)
        else:
            levels = pl.Enum(LEVELS if name == "b" else LEVELS[::2])
            df = pl.DataFrame({"dose": np.array(LEVELS)[DOSE[rows]], "ill": ILL[rows]})
            df.cast({"dose": levels}).write_parquet(f"{name}.parquet")
    for names in ("ab", "ba"):
        done = cli("screen", *(f"{name}.{suffix}" for name in names), *FLAGS)
        assert piped(done)["statistic"][0] == EXPECTED


def test_an_order_can_be_given(frame, cli):
    labels = ["No, never", "Sometimes", "Always"]
    columns = {"dose": np.array(labels)[DOSE].tolist(), "ill": ILL}
    with pytest.warns(UserWarning, match="give the real one in order="):
        ctgpu.screen(frame(columns), **TREND)
    order = {"dose": [*labels, "unused"]}
    assert ctgpu.screen(frame(columns), order=order, **TREND)["statistic"][0] == EXPECTED
    assert frame(columns).ctgpu.test("dose", "ill", order=order).table.index.tolist() == labels
    save("data.csv", [list(columns), *zip(*columns.values(), strict=True)])
    done = cli("screen", "data.csv", *FLAGS, "--order", "dose", '"No, never", Sometimes,Always')
    assert piped(done)["statistic"][0] == EXPECTED


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({"dose": ["low", "high"]}, "lacks 'mid'"),
        ({"dose": [*LEVELS, "low"]}, "'low' twice"),
        ({"dose": "low,mid,high"}, "lists of their levels"),
        ({"does": LEVELS}, "unknown column"),
    ],
)
def test_a_bad_order_is_refused(order, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.screen(ORDERED, order=order)


def test_uneven_numbers_are_said_to_be_ranked():
    with pytest.warns(UserWarning, match="ranks the numbers in 'dose'"):
        ctgpu.screen({"dose": 10**DOSE, "ill": ILL}, **TREND)


def test_a_one_sided_test_names_its_cell():
    result = ORDERED[DOSE != 1].ctgpu.test("dose", "ill", alternative="less", order={"ill": [1, 0]})
    assert "fewer with dose = low and ill = 1 than expected" in repr(result)
    assert result["chi2"].pvalue < 1e-6
