"""Interrupt a screen, and get the same answer later."""

import errno
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support import SURVEY, assert_near_tail, assert_same, planted_columns

import ctgpu
from ctgpu._engine.compiling import Runner
from ctgpu._jobs import blocks, checkpoint, checkpoint_folder, sieve_tasks
from ctgpu.integrations._screening import run

SURVEY_FRAME = pl.read_csv(SURVEY)
STORED = Path(__file__).parents[1] / "stored"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cut"),
    [
        ({}, False),
        ({"n_resamples": 5000}, False),
        ({"share_draws": False}, False),
        ({"keep": "significant"}, True),
        ({"method": "exact", "tests": "fisher", "columns": ["c0", "c1", "c2", "copy0"]}, True),
        pytest.param({"adjust": "holm", "resolution": 1e-9}, True, marks=pytest.mark.slow),
        # So deep, importance sampling leaves these tables to splitting.
        pytest.param({"adjust": "holm", "resolution": 1e-18}, True, marks=pytest.mark.slow),
    ],
)
def test_a_run_stopped_again_and_again_ends_as_an_uninterrupted_one(
    options, cut, tmp_path, interrupt_after, monkeypatch, small_blocks, tune
):
    columns = planted_columns(30 if "method" in options else 200, 30 if cut else 15)
    if cut:
        small_blocks()
    expected, stops = ctgpu.screen(columns, **options), 0
    while True:
        interrupt_after(7 if "adjust" in options else 3)
        # Another machine would cut the work differently.
        tune(threads=1 + stops % 3)
        try:
            found = ctgpu.screen(columns, checkpoint=tmp_path, **options)
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops > 0
    assert_same(found, expected)
    interrupt_after(0)
    monkeypatch.delattr(Runner, "call")
    monkeypatch.delattr(blocks, "begin")
    assert_same(ctgpu.screen(columns, checkpoint=tmp_path, **options), expected)


@pytest.mark.slow
def test_signals_in_the_middle_of_one_long_round(tmp_path):
    code = """
import signal
from ctgpu._support.tuning import tuning
from ctgpu.integrations._cli.main import main
tuning.save_seconds = 0
# A shell's background job would pass on its deafness to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
    draws, folder = 1_000_000, tmp_path / "saved"
    command = [
        sys.executable,
        "-c",
        code,
        "screen",
        SURVEY,
        "--n-resamples",
        str(draws),
        "--method",
        "resample",
    ]
    command += ["--checkpoint", folder, "-o", tmp_path / "out.parquet"]

    def drawn():
        with suppress(FileNotFoundError):
            if saved := sorted(folder.glob("draws-*")):
                with np.load(saved[-1]) as last:
                    return last["draws"].max()
        return 0

    for number, status in ((signal.SIGINT, -2), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        before = drawn()
        with subprocess.Popen(command, stderr=subprocess.PIPE) as job:
            while drawn() <= before and job.poll() is None:
                time.sleep(0.005)
            job.send_signal(number)
            assert b"Traceback" not in job.communicate(timeout=60)[1]
        assert job.returncode == status
        assert before < drawn() < draws
        assert not (tmp_path / "out.parquet").exists()
    subprocess.run(command, check=True, timeout=200)
    assert_same(
        pl.read_parquet(tmp_path / "out.parquet"),
        SURVEY_FRAME.ctgpu.screen(n_resamples=draws, method="resample"),
    )


@pytest.fixture
def finished(tmp_path):
    SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path / "saved")
    return tmp_path / "saved"


def assert_refused(folder, reason, df=SURVEY_FRAME, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=reason):
        ctgpu.screen(df, checkpoint=folder, **options)
    assert contents(folder) == before


def test_other_settings_or_data_are_refused(finished):
    assert_refused(finished, "made with seed=0, not 1", seed=1)
    assert_refused(finished, 'n_resamples="auto", not 99', n_resamples=99)
    assert_refused(finished, "other data: its tables differ", SURVEY_FRAME[1:])
    assert_refused(finished, "other data: its columns or pairs differ", target="pet")
    assert_refused(finished, "other data", missing="level")


@pytest.mark.parametrize("name", ["tables.npz", "blocks-00000000.npz", "draws-00000000.npz"])
def test_damage_is_refused(finished, name):
    whole = (finished / name).read_bytes()
    flipped = bytearray(whole)
    flipped[whole.rindex(b"NUMPY") + 140] ^= 1
    for damaged in (b"", whole[: len(whole) // 2], flipped):
        (finished / name).write_bytes(damaged)
        assert_refused(finished, f"damaged: {name} cannot be read")


def test_files_of_two_runs_or_half_a_checkpoint_are_refused(finished, tmp_path):
    SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path / "other", seed=1)
    shutil.copy(tmp_path / "other" / "draws-00000000.npz", finished)
    assert_refused(finished, "belongs to another run")
    (finished / "tables.npz").unlink()
    assert_refused(finished, "tables.npz is missing")


def test_a_later_format_is_refused(finished):
    np.savez(
        finished / "tables.npz", header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8)
    )
    assert_refused(finished, "format 99.*Upgrade")


def test_a_checkpoint_in_use_is_refused(finished):
    with checkpoint_folder.open_folder(finished):
        assert_refused(finished, "in use by another run")


@pytest.mark.parametrize(
    ("code", "error", "advice"),
    [(errno.ENOSYS, ValueError, "no flock.*delete .*lock"), (errno.ENOLCK, OSError, "ENOLCK")],
)
def test_a_file_system_without_locks_is_explained(finished, code, error, advice, monkeypatch):
    def refusing(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refusing)
    (finished / "lock").write_text("")
    with pytest.raises(error, match=advice):
        SURVEY_FRAME.ctgpu.screen(checkpoint=finished)


def test_blocks_are_saved_once_and_a_resumed_run_says_how_far_it_had_got(
    tmp_path, interrupt_after, small_blocks, capsys
):
    options = {"keep": "significant", "tests": "g"}
    small_blocks()
    interrupt_after(3)
    with pytest.raises(KeyboardInterrupt):
        ctgpu.screen(planted_columns(), checkpoint=tmp_path, **options)
    before = contents(tmp_path)
    assert_refused(tmp_path, 'made with keep="significant"', planted_columns(), tests="g")
    assert_refused(tmp_path, "its tables differ", planted_columns(201), **options)
    ctgpu.screen(pl.DataFrame(planted_columns()).reverse(), checkpoint=tmp_path, **options)
    assert "where 200 of 435 pairs had been tested" in capsys.readouterr().err
    assert before.items() < contents(tmp_path).items()
    (tmp_path / "blocks-00000001.npz").unlink()
    assert_refused(tmp_path, "00001.npz is missing", planted_columns(), **options)


def test_a_full_disk_loses_no_earlier_checkpoint(tmp_path, interrupt_after, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    interrupt_after(2)
    with pytest.raises(KeyboardInterrupt):
        SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="could not save.*No space"):
        patch.setattr(os, "fsync", full)
        SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path)
    assert contents(tmp_path) == before and not list(tmp_path.glob("*.partial"))
    assert_same(SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path), SURVEY_FRAME.ctgpu.screen())


def test_a_fresh_seed_is_kept(tmp_path):
    assert_same(*(SURVEY_FRAME.ctgpu.screen(seed=None, checkpoint=tmp_path) for _ in range(2)))


def test_unchanged_files_are_not_counted_again_and_changed_ones_are_noticed(cli, monkeypatch):
    shutil.copy(SURVEY, "data.csv")
    first = cli("screen", "data.csv", "--checkpoint", "saved")
    with monkeypatch.context() as patch:
        patch.delattr(run, "checked_plan")
        assert cli("screen", "data.csv", "--checkpoint", "saved").stdout == first.stdout
    assert "other data" in cli("screen", "data.csv", "--checkpoint", "saved", "--na", "dog").stderr
    Path("data.csv").write_text(SURVEY.read_text().replace("cat", "dog", 1))
    assert "other data" in cli("screen", "data.csv", "--checkpoint", "saved").stderr


def test_a_stored_format_1_checkpoint_keeps_its_draws_and_ends_near_its_stored_result(tmp_path):
    """The files in `stored` stand for those that users keep. Never regenerate them."""
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "saved")
    with np.load(tmp_path / "saved" / "counts.npz") as saved:
        assert saved["running"].any()
        finished = ~saved["running"] & (saved["draws"] > 0)
        kept = ((1 + saved["exceedances"]) / (1 + saved["draws"]))[finished]
    keys = ["x", "y", "test"]
    found = SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path / "saved").sort(keys)
    stored = pl.read_parquet(STORED / "result-1.parquet").sort(keys)
    assert set(stored.columns) <= set(found.columns)
    assert_same(found[[*keys, "n", "significant"]], stored[[*keys, "n", "significant"]])
    assert len(kept) and set(kept) <= set(found["pvalue"])
    draws = [result["n_resamples"].to_numpy().clip(min=1) for result in (found, stored)]
    assert_near_tail(found["pvalue"].to_numpy(), stored["pvalue"].to_numpy(), *draws)


def test_format_1_resumes_from_a_file_whose_levels_come_in_another_order(cli):
    shutil.copytree(STORED / "checkpoint-1", "saved")
    backwards = pl.Enum(SURVEY_FRAME["area"].drop_nulls().unique().sort(descending=True))
    reordered = SURVEY_FRAME.cast({"area": backwards})
    reordered.with_columns(pl.col("area").reverse()).write_parquet("other.parquet")
    refused = cli("screen", "other.parquet", "--checkpoint", "saved").stderr
    assert "its tables differ" in refused and "--header-rows 1" in refused
    relabelled = SURVEY_FRAME.with_columns(pl.col("area").str.reverse())
    relabelled.write_parquet("relabelled.parquet")
    assert "tables differ" in cli("screen", "relabelled.parquet", "--checkpoint", "saved").stderr
    reordered.write_parquet("same.parquet")
    assert "resuming from" in cli("screen", "same.parquet", "--checkpoint", "saved").stderr


def test_a_stored_format_2_checkpoint_keeps_its_blocks_draws_and_splitting(tmp_path):
    shutil.copytree(STORED / "checkpoint-2", tmp_path / "saved")
    options = {"adjust": "holm", "resolution": 1e-9}
    with np.load(sorted(tmp_path.glob("saved/draws-*"))[-1]) as saved:
        tails = saved["tail"][saved["tail"] > 1e-10]
    found = SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path / "saved", **options)
    assert len(tails) and set(tails) <= set(found["pvalue"])
    # Files of draws may give way to one copy, but no block is tested again.
    stored, resumed = (
        {path.name: path.read_bytes() for path in folder.glob("blocks-*")}
        for folder in (STORED / "checkpoint-2", tmp_path / "saved")
    )
    assert stored and stored == resumed
    keys = ["x", "y", "test", "n", "significant"]
    assert_same(found[keys].sort(keys), SURVEY_FRAME.ctgpu.screen(**options)[keys].sort(keys))


def test_a_checkpoint_of_format_2_resumes_with_the_bins_that_it_had(
    tmp_path, monkeypatch, without_bounds
):
    df = {"x": np.append(np.arange(100.0), np.full(900, 100.0)), "y": np.arange(1000) % 3}
    with monkeypatch.context() as patch:
        for module in (checkpoint_folder, checkpoint):
            patch.setattr(module, "FORMAT_VERSION", 2)
        begun = ctgpu.screen(df, bins=4, checkpoint=tmp_path)
    assert begun["min_expected"][0] < 1 < ctgpu.screen(df, bins=4)["min_expected"][0]
    assert_same(ctgpu.screen(df, bins=4, checkpoint=tmp_path), begun)


def test_a_stored_format_3_checkpoint_with_strata_keeps_its_blocks_and_draws(tmp_path, capsys):
    shutil.copytree(STORED / "checkpoint-3", tmp_path / "saved")
    options = {"given": "age", "keep": "significant"}
    with np.load(sorted(tmp_path.glob("saved/draws-*"))[-1]) as saved:
        assert saved["running"].any()
    for _ in range(2):
        with pytest.warns(UserWarning, match="ctgpu 0.3.0.*different margins.*fresh run") as said:
            found = SURVEY_FRAME.ctgpu.screen(checkpoint=tmp_path / "saved", **options)
        assert len(said) == 1
    assert "resuming from" in capsys.readouterr().err
    stored, resumed = contents(STORED / "checkpoint-3"), contents(tmp_path / "saved")
    assert all(resumed[name] == stored[name] for name in stored if not name.startswith("draws"))
    keys = ["x", "y", "test", "n", "n_strata", "significant"]
    assert_same(found[keys], SURVEY_FRAME.ctgpu.screen(**options)[keys])


def test_a_wide_format_3_checkpoint_knows_its_rows_by_their_digest(tmp_path):
    shutil.copytree(STORED / "checkpoint-3-wide", tmp_path / "saved")
    row = np.arange(120)
    columns = {f"c{k}": (row * row * (k + 3) + row * k) % 1009 % 10 for k in range(100)}
    columns |= {"copy": columns["c0"], "site": row % 2, "ward": row // 60, "n": 1 + row % 3 // 2}
    options = {"given": ["site", "ward"], "weights": "n", "tests": "chi2", "method": "asymptotic"}
    options |= {"adjust": "holm", "alpha": 1e-30, "keep": "significant"}
    found = ctgpu.screen(columns, checkpoint=tmp_path / "saved", **options)
    assert found.select("x", "y").rows() == [("c0", "copy")]
    assert contents(STORED / "checkpoint-3-wide") == contents(tmp_path / "saved")
    with pytest.raises(ValueError, match="made for other data"):
        ctgpu.screen(columns | {"ward": row // 61}, checkpoint=tmp_path / "saved", **options)


def test_a_stored_format_4_checkpoint_keeps_its_sieve_and_draws(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoint-4", tmp_path / "saved")
    with np.load(STORED / "checkpoint-4-codes.npz") as simulated:
        columns = {f"c{place}": codes for place, codes in enumerate(simulated["codes"])}
    fresh = ctgpu.screen(columns, keep="significant")
    monkeypatch.delattr(sieve_tasks, "sieve_bands")
    found = ctgpu.screen(columns, keep="significant", checkpoint=tmp_path / "saved")
    stored, resumed = contents(STORED / "checkpoint-4"), contents(tmp_path / "saved")
    assert all(resumed[name] == stored[name] for name in stored if not name.startswith("draws"))
    keys = ["x", "y", "test", "n", "significant"]
    assert_same(found[keys], fresh[keys])
    assert {f"c{2 * pair}" for pair in range(4)} <= set(found["x"])


def test_a_stored_format_5_checkpoint_keeps_the_group_that_its_probes_called_for(tmp_path):
    shutil.copytree(STORED / "checkpoint-5", tmp_path / "saved")
    with np.load(STORED / "checkpoint-5-codes.npz") as simulated:
        columns = {f"c{place}": codes for place, codes in enumerate(simulated["codes"])}
    found = ctgpu.screen(columns, keep="significant", checkpoint=tmp_path / "saved")
    assert contents(STORED / "checkpoint-5") == contents(tmp_path / "saved")
    assert_same(found, ctgpu.screen(columns, keep="significant"))
    assert {f"c{place}" for place in range(1, 61)} <= set(found["y"])


def test_a_stored_format_6_checkpoint_keeps_its_pilots(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoint-6", tmp_path / "saved")
    with np.load(STORED / "checkpoint-6-codes.npz") as simulated:
        columns = {f"c{place}": codes for place, codes in enumerate(simulated["codes"])}
    monkeypatch.delattr(Runner, "call")
    found = ctgpu.screen(columns, keep="significant", checkpoint=tmp_path / "saved")
    assert contents(STORED / "checkpoint-6") == contents(tmp_path / "saved")
    assert {f"c{place}" for place in range(11, 20, 2)} <= set(found["y"]) and len(found) < 30


@pytest.mark.slow
def test_an_earlier_format_goes_on_with_the_bands_that_it_began_with(
    tmp_path, interrupt_after, monkeypatch
):
    """Its log counts tasks, so with wider bands some pairs would be skipped or sieved twice."""
    columns = planted_columns(60, 2100)
    expected, options = ctgpu.screen(columns, keep="significant"), {"checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint_folder, "FORMAT_VERSION", 5)
        interrupt_after(3)
        ctgpu.screen(columns, keep="significant", **options)
    interrupt_after(10**6)
    monkeypatch.setattr(sieve_tasks, "widest_band", lambda _: 2048)
    found = ctgpu.screen(columns, keep="significant", **options)
    with_logs = (np.load(path)["task.pairs"].sum() for path in tmp_path.glob("sieve1-*"))
    assert sum(with_logs) == math.comb(len(columns), 2) and not list(tmp_path.glob("pilot*"))
    assert_same(found["x", "y"], expected["x", "y"])


def test_a_format_4_checkpoint_reads_spellings_as_its_version_did(tmp_path):
    """Version 0.4.0 took 1.0, a real minus sign and a named month for text."""
    shutil.copytree(STORED / "checkpoint-4-spellings", tmp_path / "saved")
    # Another digest of the file makes the run count its tables again.
    (file := tmp_path / "data.csv").write_bytes((STORED / "spellings.csv").read_bytes() + b"\n")
    with pytest.warns(UserWarning, match="look alike"):
        found = ctgpu.screen(file, bins=3, checkpoint=tmp_path / "saved").filter(
            x="arm", test="chi2"
        )
    assert dict(found.select("y", "dof").rows()) == {"owner": 3, "change": 24, "day": 24}
    fresh = ctgpu.screen(file, bins=3).filter(x="arm", test="chi2")
    assert dict(fresh.select("y", "dof").rows()) == {"owner": 1, "change": 2, "day": 2}


def test_two_spellings_of_a_number_make_no_tick_box_for_a_format_4_checkpoint(tmp_path):
    shutil.copytree(STORED / "checkpoint-4-tick-boxes", tmp_path / "saved")
    rows = {"arm": ["a", "b"] * 30, "box": ["1", "1.0", None] * 20, "flag": [*"xxx", None] * 15}
    pl.DataFrame(rows).write_csv(file := tmp_path / "data.csv", line_terminator="\r\n")
    with pytest.warns(UserWarning, match="look alike"):
        found = ctgpu.screen(file, missing="unticked", tests="chi2", checkpoint=tmp_path / "saved")
    assert dict(found.filter(x="arm").select("y", "n").rows()) == {"flag": 60, "box": 40}


def test_explain_speaks_of_the_alpha_that_it_was_given(tmp_path):
    ctgpu.explain(SURVEY_FRAME, controls=0, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"was made with alpha=0.05, not 0.01\."):
        ctgpu.explain(SURVEY_FRAME, alpha=0.01, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="was made by explain, not by screen"):
        ctgpu.screen(SURVEY_FRAME, checkpoint=tmp_path)
