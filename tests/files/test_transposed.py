"""A transposed file gives the result of the transposed frame. All data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same

import ctgpu

QUICK = {"tests": "chi2", "method": "asymptotic"}


def genes(gaps=0.02):
    """A row for each gene. pandas makes floats of just the samples that have a gap."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((12, 60)) < gaps, np.nan, rng.integers(0, 3, (12, 60)))
    df = pd.DataFrame(values, [f"g{row}" for row in range(12)]).add_prefix("s").rename_axis("gene")
    return df.astype({name: int for name in df if df[name].notna().all()})


WRITERS = {
    "csv": lambda df, path: df.to_csv(path),
    "csv with an unnamed index": lambda df, path: df.rename_axis(None).to_csv(path),
    "csv with row numbers": lambda df, path: df.reset_index().to_csv(path),
    "csv with a reset index": lambda df, path: (
        df.reset_index().reset_index().to_csv(path, index=False)
    ),
    "parquet": lambda df, path: df.reset_index().to_parquet(path),
    "parquet with its index": lambda df, path: df.to_parquet(path),
    "parquet with row numbers": lambda df, path: (
        df.reset_index().set_axis(np.arange(12) ** 2).to_parquet(path)
    ),
    "parquet of many types": lambda df, path: df.astype(
        dict(zip(df, ["float32", "Int8", "float64", "UInt16"] * 15, strict=True))
    ).to_parquet(path),
    "parquet with text": lambda df, path: df.assign(
        s0=df["s0"].map("{:.1f}".format, "ignore")
    ).to_parquet(path),
    "feather with its index": lambda df, path: df.to_feather(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_any_way_of_saving_gives_the_result_of_the_frame(name, tmp_path):
    WRITERS[name](genes(), path := tmp_path / "genes")
    found = ctgpu.screen(ctgpu.scan(path, transpose=True), **QUICK)
    assert_same(found, ctgpu.screen(genes().T, **QUICK))


@pytest.mark.filterwarnings("ignore:empty text is a level")
def test_booleans_go_with_numbers_and_stored_text_is_not_missing(tmp_path):
    flags = genes(gaps=0) % 2
    words = flags.map(["", "EU"].__getitem__)
    for df, expected in ((flags.astype({"s3": bool, "s4": bool}), flags), (words, words)):
        df.to_parquet(path := tmp_path / "genes.parquet")
        found = ctgpu.screen(ctgpu.scan(path, transpose=True), **QUICK)
        assert_same(found, ctgpu.screen(expected.T, **QUICK))


def test_samples_of_any_type_share_their_levels_in_a_text_file(tmp_path):
    flags = genes(gaps=0) % 2
    flags.astype(dict(zip(flags, [bool, float, int] * 20, strict=True))).to_csv(
        path := tmp_path / "genes"
    )
    found = ctgpu.screen(ctgpu.scan(path, transpose=True), **QUICK)
    assert_same(found, ctgpu.screen(flags.T, **QUICK))
    genes().to_csv(path, na_rep="-")
    with pytest.warns(UserWarning) as said:
        ctgpu.screen(ctgpu.scan(path, transpose=True), **QUICK)
    assert "'-' counts as an answer" in str(said.list[-1].message)
    assert ctgpu.inspect_columns(ctgpu.scan(path, transpose=True))["levels"].max() == 4


@pytest.mark.parametrize(
    "write",
    [lambda df, path: df.reset_index().to_csv(path), lambda df, path: df.to_parquet(path)],
)
def test_numbers_may_name_the_rows(write, tmp_path):
    df = genes().set_axis(pd.RangeIndex(1000, 1084, 7, name="gene"))
    write(df, path := tmp_path / "genes")
    found = ctgpu.screen(ctgpu.scan(path, transpose=True), **QUICK)
    assert_same(found, ctgpu.screen(df.rename(index=str).T, **QUICK))


def test_every_level_of_an_index_names_the_row(tmp_path):
    genes().assign(chrom="7").set_index("chrom", append=True).to_parquet(path := tmp_path / "genes")
    described = ctgpu.inspect_columns(ctgpu.scan(path, transpose=True))
    assert described.row(0)[:2] == ("g0:7", 3)


@pytest.mark.parametrize("count", [2, 9])
def test_annotations_are_named_as_columns_of_the_file(count, cli):
    notes = {f"note{place}": [f"{place}.{row}x" for row in range(12)] for place in range(count)}
    pd.concat([pd.DataFrame(notes, genes().index), genes()], axis=1).to_csv("genes.csv")
    said = cli("screen", "genes.csv", "--transpose", "--tests", "chi2").stderr
    assert (
        "the file's column 'note0', 'note1'" in said and f"--skip-columns {','.join(notes)}" in said
    )
    found = ctgpu.screen(ctgpu.scan("genes.csv", transpose=True, skip_columns=notes), **QUICK)
    assert_same(found, ctgpu.screen(genes().T, **QUICK))


def test_columns_are_skipped_in_any_file(cli):
    Path("one.csv").write_text('a,"x, y",b\n1,2,3\n4,5,6\n')
    Path("other.csv").write_text("a,b,note\n1,3,ok\n")
    done = cli("columns", "one.csv", "other.csv", "--skip-columns", '"x, y",note')
    assert pl.read_csv(done.stdout.encode())["column"].to_list() == ["a", "b"]
    assert "--skip-columns names 'c'" in cli("columns", "one.csv", "--skip-columns", "c").stderr


def test_a_file_of_few_observations_is_questioned(cli):
    genes().T.to_csv("samples.csv")
    assert (
        "60 variables but only 12 observation(s)"
        in cli("columns", "samples.csv", "--transpose").stderr
    )


@pytest.mark.slow
def test_a_million_rows_or_items_are_refused_before_they_become_columns(cli):
    number = pl.int_range(10**6)
    pl.select(name=number, a=number % 2, b=number % 1000).write_csv("long.csv")
    pl.select(a=number % 2, b=number % 3, c=number % 5).write_csv("codes.csv")
    for command in (
        "screen long.csv --transpose",
        "screen codes.csv --transpose",
        "screen long.csv --items b name",
        "compare long.csv codes.csv --items b name",
    ):
        done = cli(*command.split())
        assert done.exit_code == 1 and "would make 1,000,00" in done.stderr
    assert "very many groups" in cli("compare", "long.csv", "--by", "name").stderr
