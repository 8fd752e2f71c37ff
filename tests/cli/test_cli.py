"""The command's flags, outputs and process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from support import CTGPU, SURVEY, assert_same, run

import ctgpu
from ctgpu.integrations._cli.environment import keep_compiled_kernels


def test_the_command_agrees_with_pandas_and_polars(cli):
    done = cli("screen", SURVEY)
    found = pl.read_csv(done.stdout.encode())
    assert_same(found, pl.read_csv(SURVEY).ctgpu.screen())
    assert_same(found, pd.read_csv(SURVEY).ctgpu.screen())
    assert done.stderr == "4 of 21 pairs are significant (usp, adjust bh, alpha 0.05); 4 by chi2\n"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--target pet --columns age,news --columns area",
            {"target": "pet", "columns": ["age", "news", "area"]},
        ),
        (
            "--pairs pet age --pairs news area --seed 3",
            {"pairs": [("pet", "age"), ("news", "area")], "seed": 3},
        ),
        (
            "--adjust holm --alpha 0.2 --resolution 0.01",
            {"adjust": "holm", "alpha": 0.2, "resolution": 0.01},
        ),
        (
            "--n-resamples 999 --no-share-draws --device cpu",
            {"n_resamples": 999, "share_draws": False},
        ),
        (
            "--tests g --fixed total --missing level",
            {"tests": "g", "fixed": "total", "missing": "level"},
        ),
    ],
)
def test_flags_mean_what_the_arguments_do(flags, options, cli):
    assert (
        cli("screen", SURVEY, *flags.split()).stdout
        == ctgpu.screen(pl.read_csv(SURVEY), **options).write_csv()
    )


@pytest.mark.parametrize("suffix", ["parquet", "csv", "jsonl"])
def test_result_files_hold_the_result(suffix, cli):
    done = cli("screen", SURVEY, "-o", f"out.{suffix}")
    read = {"parquet": pl.read_parquet, "csv": pl.read_csv, "jsonl": pl.read_ndjson}[suffix]
    assert_same(read(f"out.{suffix}"), pl.read_csv(SURVEY).ctgpu.screen())
    assert done.stdout == ""
    assert [path.name for path in Path().iterdir()] == [f"out.{suffix}"]


def test_json_lines_keep_an_infinite_statistic(cli):
    cli("screen", "-", "--tests", "neyman", "-o", "out.jsonl", stdin="a,b\n" + "x,u\ny,v\n" * 5)
    assert json.loads(Path("out.jsonl").read_text())["statistic"] == float("inf")


def test_parquet_records_how_to_get_the_result_again(cli):
    cli("screen", SURVEY, "--seed", "none", "--n-resamples", 999, "-o", "out.parquet")
    record = json.loads(pl.read_parquet_metadata("out.parquet")["ctgpu"])
    assert (record["format"], record["version"]) == (1, ctgpu.__version__)
    assert_same(
        ctgpu.screen(pl.read_csv(SURVEY), **record["settings"]), pl.read_parquet("out.parquet")
    )


def test_names_that_look_like_formulas_stay_text(cli):
    data = "=1+1,@cmd,-2,-2+3\n" + "a,b,c,d\ne,f,g,h\n" * 5
    found = pl.read_csv(cli("screen", "-", stdin=data).stdout.encode())
    assert {*found["x"], *found["y"]} == {"'=1+1", "'@cmd", "-2", "'-2+3"}
    assert "\n'=1+1," in cli("columns", "-", stdin=data).stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("data.csv -o data.csv", "is an input"),
        ("*.csv -o link.parquet", "is an input"),
        (". -o new.parquet", "input folder"),
        ("data.csv -o out.txt", "must end in"),
        ("data.csv -o absent/out.csv", "cannot write"),
        ("data.csv --plot out.doc", "must end in"),
        ("data.csv --n-resamples many", '--n-resamples must be "auto"'),
        ("data.csv --encoding klingon", "unknown --encoding"),
    ],
)
def test_bad_requests_are_refused_and_nothing_is_lost(words, cause, cli):
    Path("data.csv").write_bytes(SURVEY.read_bytes())
    Path("link.parquet").symlink_to("data.csv")
    done = cli("screen", *words.split())
    assert done.exit_code == 1 and cause in done.stderr
    assert Path("data.csv").read_bytes() == SURVEY.read_bytes()


def test_a_failed_write_keeps_the_earlier_file(cli, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert "out.csv: could not be written" in cli("screen", SURVEY, "-o", "out.csv").stderr
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"out.csv": "earlier"}


def test_a_terminal_gets_a_table_with_no_controls_from_the_data(tmp_path):
    (tmp_path / "data.csv").write_text(
        f"\x1b[31mred,{'long ' * 40}end\n" + "x,u\ny,v\n" * 20 + "x,v\ny,u\n" * 2
    )
    reader, terminal = os.openpty()
    subprocess.run(
        [CTGPU, "screen", "data.csv"],
        stdout=terminal,
        cwd=tmp_path,
        env=os.environ | {"COLUMNS": "80"},
        check=True,
    )
    os.close(terminal)
    heading, row, *legend = os.read(reader, 9999).decode().splitlines()
    os.close(reader)
    assert (
        heading.split() == ["x", "y", "strength", "n", "usp", "chi2"]
        and "*: significant" in legend[-1]
    )
    assert "\x1b" not in row and "end  " in row and row.endswith("*") and len(row) <= 80


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "words"),
    [("--help", "devices"), ("screen --help", "--fold-case"), ("--version", ctgpu.__version__)],
)
def test_help_and_version_do_not_import_jax(flag, words):
    done = run(CTGPU, *flag.split(), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert words in done.stdout
    assert "click" in imported and "jax" not in imported


def test_devices(cli):
    assert "cpu:0" in cli("devices").stdout


# Enough to repay compiling.
MANY_DRAWS = ("--method", "resample", "--n-resamples", 5_000_000)


@pytest.mark.slow
def test_compiled_kernels_are_kept_where_that_is_possible(tmp_path):
    (tmp_path / "file").touch()
    first, cached, unwritable = (
        run(
            CTGPU,
            "screen",
            SURVEY,
            *("--target", "pet", *MANY_DRAWS),
            env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / home)},
        )
        for home in ("cache", "cache", "file")
    )
    assert list((tmp_path / "cache" / "ctgpu" / "jax").iterdir())
    for done in (first, cached, unwritable):
        assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (0, first.stdout, 1)


def test_a_cache_of_the_users_own_keeps_quick_kernels_too(monkeypatch):
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": "mine"})
    keep_compiled_kernels()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"
    assert os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] == "0"


@pytest.mark.slow
def test_a_truncated_kernel_in_the_cache_is_replaced(tmp_path):
    command = (sys.executable, "-m", "ctgpu", "test", SURVEY, "area", "age", *MANY_DRAWS)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    first = run(*command, env=environment)
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    again = run(*command, env=environment)
    assert (again.stdout, again.stderr) == (first.stdout, "") and entry.stat().st_size > 100


def test_one_pair_from_the_command_line(cli):
    done = cli("test", SURVEY, "area", "satisfaction", "--given", "commute", "--plot", "pair.png")
    assert (
        done.stdout
        == repr(pl.read_csv(SURVEY).ctgpu.test("area", "satisfaction", given="commute")) + "\n"
    )
    assert Path("pair.png").stat().st_size > 10_000
    assert "These contain it: 'tea_or_coffee'" in cli("test", SURVEY, "area", "COFFEE").stderr


@pytest.mark.slow
def test_the_package_runs_as_a_module():
    assert run(sys.executable, "-m", "ctgpu", "--version").stdout == f"ctgpu {ctgpu.__version__}\n"
