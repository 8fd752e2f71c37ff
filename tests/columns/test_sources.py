"""Matrices, queries and Dask frames give the results of a frame. The data are simulated."""

import sqlite3

import dask.dataframe as dd
import duckdb
import ibis
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from support import assert_same

import ctgpu
from ctgpu._datasets import dataset

ODD_NAME = 'a "b".c'


def people(rows=600):
    rng = np.random.default_rng(0)
    arm = rng.integers(0, 2, rows)
    return pd.DataFrame(
        {
            "arm": arm,
            "ill": rng.random(rows) < 0.2 + 0.3 * arm,
            ODD_NAME: pd.Series(rng.choice([*"uvw"], rows)).mask(np.arange(rows) < 200),
            "size": rng.normal(arm).round(2),
            "site": np.arange(rows) // 200,
        }
    )


PEOPLE = people()


def as_dataset(df, folder):
    # Otherwise pandas 2 gives the first file's gaps no type.
    df = df.astype({ODD_NAME: "string"})
    for number in range(3):
        df[200 * number : 200 * (number + 1)].to_parquet(folder / f"{number}.parquet")
    return ds.dataset(folder)


SOURCES = {
    "duckdb": lambda df, _: duckdb.from_df(df),
    "ibis": lambda df, _: ibis.polars.connect().create_table("rows", df),
    "dataset": as_dataset,
    # The second partition is empty.
    "dask": lambda df, _: dd.concat(
        [dd.from_pandas(part, 1) for part in (df[:200], df[:0], df[200:])]
    ),
    "dask parquet": lambda df, folder: as_dataset(df, folder) and dd.read_parquet(folder),
    "records": lambda df, _: df.astype({ODD_NAME: object}).to_records(index=False),
}
CALLS = [
    lambda df: ctgpu.screen(df, by="site", bins=3, tests="chi2", method="asymptotic", effects=True),
    lambda df: ctgpu.screen(df, pl.selectors.integer(), tests="chi2", survey=ctgpu.Survey()),
    lambda df: ctgpu.report(df, bins=3, controls=1).findings[["x", "y", "link", "summary"]],
    lambda df: ctgpu.compare(df, "arm", ["ill", "size"], tests="usual").frame,
    lambda df: ctgpu.compare({"a": df, "b": df}, columns="ill").frame,
    ctgpu.inspect_columns,
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", SOURCES)
def test_every_function_gives_the_result_of_the_frame(kind, tmp_path, tune):
    source, expected = SOURCES[kind](PEOPLE, tmp_path), [call(PEOPLE) for call in CALLS]
    tune(batch_rows=250, held_bytes=0)
    for call, result in zip(CALLS, expected, strict=True):
        assert_same(call(source), result)


@pytest.mark.parametrize(
    "convert", [np.asarray, np.asfortranarray, jnp.asarray, np.ma.masked_invalid]
)
def test_a_matrix_has_a_variable_in_each_column(convert):
    matrix = PEOPLE[["arm", "ill", "site"]].to_numpy(np.float32)
    matrix[:5, 0] = np.nan
    frame = pl.DataFrame(matrix, ["0", "1", "2"])
    assert_same(ctgpu.screen(convert(matrix)), ctgpu.screen(frame))
    assert_same(ctgpu.compare(convert(matrix[5:]), 0).frame, ctgpu.compare(frame[5:], "0").frame)


def test_a_masked_genotype_is_missing():
    genotypes = np.ma.masked_equal(np.array([[0, 1, 2, -1] * 10] * 2, np.int8).T, -1)
    assert ctgpu.screen(genotypes)["n"].to_list() == [30, 30]


def test_a_query_computes_only_the_columns_in_use():
    relation = duckdb.sql("select i % 2 a, i % 4 b, error('read') c from range(40) t(i)")
    assert ctgpu.screen(relation, ["a", "b"], tests="chi2")["statistic"][0] == 40
    frame = dd.from_pandas(PEOPLE, 3)
    frame["bad"] = frame["arm"].map(lambda _: 1 / 0, meta=("bad", float))
    assert ctgpu.screen(frame, ["arm", "ill"])["n"][0] == 600


def test_a_dataset_keeps_the_order_of_its_levels():
    levels = pd.Categorical(["low", "mid", "high"] * 9, ["low", "mid", "high"], ordered=True)
    table = ds.dataset(pa.table({"x": levels}))
    assert ctgpu.compare(table).frame["level"].to_list() == ["low", "mid", "high"]


def test_rows_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(dataset, "memory_limit", lambda: 1000)
    with pytest.raises(ValueError, match="3 columns of 600 rows in memory.*sample the rows"):
        ctgpu.compare(dd.from_pandas(PEOPLE, 3), "arm", ["ill", "site"])


def test_anything_else_is_told_how_to_come():
    connection = sqlite3.connect(":memory:")
    PEOPLE.to_sql("name", connection, index=False)
    for other in (connection, np.ones(3), np.ones((2, 2, 2)), [[0, 1]]):
        with pytest.raises(TypeError, match=r"read_database\(.*cuDF, pass df.to_arrow") as refusal:
            ctgpu.screen(other)
    assert "independence_test" not in str(refusal.value)
    recipe = pl.read_database("SELECT * FROM name", connection, infer_schema_length=None)
    assert ctgpu.screen(recipe, ["arm", "ill"])["n"][0] == 600
    connection.close()


def test_an_enum_of_duckdb_keeps_its_order():
    relation = duckdb.sql("""select (['high', 'low'][i % 2 + 1])::enum('low', 'high') dose,
        (i % 2 = 0) != (i % 7 = 0) ill from range(196) t(i)""")
    assert ctgpu.screen(relation, effects=True)["odds_ratio"][0] == pytest.approx(36)


def test_categories_that_each_partition_found_are_sorted_together():
    df = PEOPLE.assign(arm=PEOPLE["arm"].map({0: "lo", 1: "hi"})).sort_values(
        "arm", ascending=False
    )
    frame = dd.from_pandas(df[["arm", "ill"]].reset_index(drop=True), 4).astype({"arm": "category"})
    assert_same(*(ctgpu.screen(one, ["arm", "ill"], effects=True) for one in (frame, df)))


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.shuffle("site"),
        lambda frame: frame.sort_values("size"),
        lambda frame: frame.repartition(partition_size="2kB"),
    ],
)
def test_a_frame_that_is_cut_anew_is_not_computed_for_each_of_its_partitions(change):
    computed = []
    frame = dd.from_pandas(PEOPLE, 12).map_partitions(
        lambda part: computed.append(1) or part, meta=PEOPLE
    )
    frame = change(frame)
    found = ctgpu.compare(frame, "arm", ["ill", "size"]).frame
    assert len(computed) < 12 * 12 * 2
    pd.testing.assert_frame_equal(found, ctgpu.compare(PEOPLE, "arm", ["ill", "size"]).frame)


def test_a_matrix_that_looks_like_counts_gets_a_warning():
    with pytest.warns(UserWarning, match="3 observations. If it is a table of counts"):
        ctgpu.screen(np.array([[10, 20], [30, 5], [4, 8]]))
