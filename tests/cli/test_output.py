"""What output files keep, and what reaches standard output."""

import os
import stat
from pathlib import Path

import polars as pl
from support import SURVEY


def test_an_output_keeps_its_permissions_and_links(cli):
    Path("private.csv").touch(0o600)
    Path("link.csv").symlink_to("private.csv")
    cli("screen", SURVEY, "-o", "link.csv")
    assert Path("link.csv").is_symlink() and len(pl.read_csv("private.csv")) == 42
    assert stat.S_IMODE(Path("private.csv").stat().st_mode) == 0o600


def test_a_failed_plot_names_its_file(cli, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "error: map.png: could not be drawn" in cli("screen", SURVEY, "--plot", "map.png").stderr


def test_control_codes_in_names_do_not_reach_standard_output(cli):
    pl.DataFrame({"a\x1b[2J": list("xy") * 9, "b\x9b\u202e": list("uv") * 9}).write_parquet(
        "data.parquet"
    )
    for command in ("screen", "columns"):
        assert cli(command, "data.parquet").stdout.replace("\n", "").isprintable()
