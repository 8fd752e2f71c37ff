"""Folders as Spark and table formats leave them."""

from pathlib import Path

import polars as pl
import pytest
from bikes import FRAME, ROWS, n_and_v


def test_unfinished_and_hidden_files_of_spark(cli):
    names = ("_k=1/a.parquet", "b.parquet._COPYING_", ".staging/k=2/a.parquet", ".k=3/a.parquet")
    for path in (Path("t", name) for name in (*names, "_temporary/0/a.parquet")):
        path.parent.mkdir(parents=True, exist_ok=True)
        FRAME.to_parquet(path)
    assert n_and_v(cli("screen", "t")) == (40, 0)
    assert "_temporary/0/a.parquet: was left unfinished" in cli("screen", "t/**/*.parquet").stderr


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "pl.scan_delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/x", "Hudi"),
    ],
)
def test_tables_that_keep_dead_files_are_refused(log, name, cli):
    for path in map(Path, (f"lake/t/{log}", "lake/t/data/0.parquet", "lake/t/data/1.parquet")):
        path.parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(ROWS, orient="row").write_parquet(path)
    for given_path in ("lake", "lake/t", "lake/t/data", "lake/t/*/*.parquet"):
        assert name in cli("screen", given_path).stderr
