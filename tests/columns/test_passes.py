"""Every pass over an input sees the rows of the first, or the call stops with the cause."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from scipy import sparse
from support import assert_same

import ctgpu
from ctgpu.integrations.sklearn import IndependenceSelector

QUICK = {"tests": "chi2", "method": "asymptotic"}
_rng = np.random.default_rng(0)
FRAME = pl.DataFrame({"a": _rng.integers(0, 2, 600), "b": _rng.integers(0, 30, 600) // 10})
SIZED = FRAME.with_columns(size=_rng.normal(size=600))


def lazy(passes):
    """A lazy frame that gives the next of these frames whenever it is read."""
    waiting = iter(passes)

    def source(columns, *_):
        yield next(waiting, passes[0].clear()).select(columns or pl.all())

    return register_io_source(source, schema=passes[0].schema)


def test_a_stream_that_one_pass_serves_gives_its_result():
    assert_same(ctgpu.screen(lazy([FRAME]), **QUICK), ctgpu.screen(FRAME, **QUICK))


@pytest.mark.slow
def test_a_long_stream_is_refused():
    long = pl.DataFrame({f"c{place}": np.arange(10**6) % 2 == 0 for place in range(80)})
    with pytest.raises(ValueError, match="1,000,000 rows at first but 0 later.*only once"):
        ctgpu.screen(lazy([long]), **QUICK)


@pytest.mark.parametrize(
    ("later", "change"),
    [
        ([], "600 rows at first but 0 later"),
        ([pl.concat([SIZED] * 2)], "600 rows at first but more later"),
        ([SIZED.with_columns(a=1 - pl.col("a") * pl.col("b").sign())], "values of 'a' changed"),
    ],
)
def test_a_second_pass_that_differs_is_refused(later, change):
    with pytest.raises(ValueError, match=change):
        ctgpu.screen(lazy([SIZED, *later]), bins=3, **QUICK)
    with pytest.raises(ValueError, match=change):
        ctgpu.compare({"x": lazy([SIZED, *later]), "y": SIZED})


def test_rows_may_come_in_another_order():
    passes = [SIZED.sample(fraction=1, shuffle=True, seed=seed) for seed in range(9)]
    assert_same(ctgpu.screen(lazy(passes), bins=3, **QUICK), ctgpu.screen(SIZED, bins=3, **QUICK))
    assert_same(ctgpu.compare(lazy(passes), "a").frame, ctgpu.compare(SIZED, "a").frame)


def test_the_selector_reads_a_stream_once():
    stream = FRAME.to_arrow().to_reader()
    assert IndependenceSelector().fit_transform(stream, FRAME["a"]).shape == (600, 1)


def test_intervals_and_infinite_dates_of_a_database_are_times():
    query = """select i % 2 as a, i % 3 as b, to_days(i::int) + to_months((i % 2)::int) as wait,
        case when i < 90 then date '2024-01-01' + i::int else date 'infinity' end as until,
        case when i < 9 then timestamp '-infinity' else make_timestamp(i) end as since
        from range(120) t(i)"""
    assert len(ctgpu.screen(duckdb.sql(query), ["a", "b"], **QUICK)) == 1
    assert ctgpu.inspect_columns(duckdb.sql(query))["used"].to_list() == [True, True] + [False] * 3
    assert ctgpu.screen(duckdb.sql(query), bins=4, **QUICK)["n"].to_list() == [120] * 10
    found = ctgpu.compare(duckdb.sql(query), "a", bins=4)
    assert found.frame.filter(column="until", level="inf")["count"].sum() == 30 and repr(found)


def test_sparse_types_with_pandas_gaps_and_subclasses_of_matrices_are_read():
    class Counts(sparse.csr_array):
        pass

    gappy = FRAME.to_pandas().astype(float).mask(np.eye(600, 2, dtype=bool))
    as_sparse = gappy.astype(pd.SparseDtype(float, pd.NA))
    for options in ({}, {"bins": {"b": 2}}):
        assert_same(*(ctgpu.screen(df, **options, **QUICK) for df in (as_sparse, gappy)))
    matrix = FRAME.to_numpy()
    assert_same(*(ctgpu.screen(kind(matrix), **QUICK) for kind in (Counts, sparse.csr_array)))


def test_columns_that_are_left_out_do_no_harm():
    calls = []
    costly = pl.col("a").map_elements(lambda value: calls.append(value) or 1, pl.Int64)
    expected = ctgpu.screen(FRAME, **QUICK)
    assert_same(ctgpu.screen(FRAME.lazy().with_columns(x=costly), exclude="x", **QUICK), expected)
    assert not calls
    odd = FRAME.to_pandas().assign(
        x=pd.Series([10**400 + row // 2 for row in range(600)], dtype=object)
    )
    assert len(ctgpu.screen(odd, exclude="x", **QUICK)) == len(expected)
    query = "select i % 2 as a, union_value(n := i) as x, [to_days(1)] as y from range(40) t(i)"
    frames = {"p": duckdb.sql(query), "q": duckdb.sql(query)}
    assert "0 of 1 columns differ" in repr(ctgpu.compare(frames, columns=["a"]))
