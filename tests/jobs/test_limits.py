"""Jobs that are too large or long, signals, and what output files keep."""

import os
import signal
import stat
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support import SURVEY, random_columns, run

import ctgpu
from ctgpu._jobs import analysis, forecast
from ctgpu._support import progress, resources


def test_a_screen_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(forecast, "memory_limit", lambda: 10**8)
    with pytest.raises(
        ValueError, match='1,999,000 pairs need.*keep="significant".*target=.*columns='
    ):
        ctgpu.screen(dict.fromkeys(range(2000), np.arange(30) % 3))


def test_a_long_job_says_so_at_once_and_a_short_one_is_quiet(capsys, monkeypatch):
    ctgpu.screen(random_columns(100, 5))
    assert capsys.readouterr().err == ""
    monkeypatch.delattr(analysis, "observe")
    with pytest.raises(NameError):
        ctgpu.independence_test(np.full((5, 5), 40), n_resamples=10**12)
    said = capsys.readouterr().err
    assert "25 cells at 1,000,000,000,000 draws each would take roughly" in said
    assert said.count("\n") == 1 and ("days" in said or "hours" in said)


def test_long_exact_tests_give_a_forecast(capsys, monkeypatch):
    monkeypatch.setattr("ctgpu._jobs.analysis.test_without_draws", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ctgpu.independence_test(np.full((10**5, 2, 2), 10**11), method="exact")
    assert "100,000 table(s) with 400,000 cells would take roughly" in capsys.readouterr().err


def test_progress_counts_the_rounds_to_come(monkeypatch):
    shares, update = [], progress._Bar.update

    def recording(bar, count):
        update(bar, count)
        shares.append(bar.n / bar.total)

    monkeypatch.setattr(progress._Bar, "update", recording)
    ctgpu.independence_test(20 * np.eye(4, dtype=int), n_resamples="auto", progress=True)
    assert shares == sorted(shares) and shares[0] < 0.02 and shares[-1] == 1


def test_a_log_gets_progress_as_lines_of_whole_numbers(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 1e-9)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_bar(None, "testing", "pairs", 4000) as bar:
        bar.update(1000)
    said = capsys.readouterr().err
    assert said.startswith("ctgpu: testing: 25%, 1,000 of 4,000 pairs [") and "\r" not in said


# After Ctrl-C the process dies of the signal, which stops a shell's loop.
STATUS = {signal.SIGINT: -signal.SIGINT, signal.SIGTERM: 128 + signal.SIGTERM}


@pytest.mark.slow
def test_an_ignored_interrupt_stays_ignored():
    code = """
import signal
from ctgpu.integrations._cli import main
signal.signal(signal.SIGINT, signal.SIG_IGN)
describe = main.describe_columns
main.describe_columns = lambda *given: (signal.raise_signal(signal.SIGINT), describe(*given))[1]
main.main()
"""
    done = run(sys.executable, "-c", code, "columns", SURVEY)
    assert done.returncode == 0 and "tea_or_coffee" in done.stdout


@pytest.mark.slow
def test_a_truncated_kernel_in_the_cache_is_replaced(tmp_path):
    command = (sys.executable, "-m", "ctgpu", "test", SURVEY, "area", "age")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    first = run(*command, env=environment)
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    again = run(*command, env=environment)
    assert (again.stdout, again.stderr) == (first.stdout, "") and entry.stat().st_size > 100


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_within_a_collection_callback_still_stops_the_run(number, tmp_path):
    code = f"""
import gc, signal, time
from ctgpu.integrations._cli import main
run_screen = main.run_screen
def signalled(*arguments):
    gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal({int(number)})))
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)
    return run_screen(*arguments)
main.run_screen = signalled
main.main()
"""
    done = run(sys.executable, "-c", code, "screen", SURVEY, "-o", tmp_path / "out.csv")
    assert (done.returncode, list(tmp_path.iterdir())) == (STATUS[number], [])
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_an_import_to_end(number, tmp_path):
    module = f"import signal\nsignal.raise_signal({int(number)})\nprint('imported whole')"
    (tmp_path / "fragile.py").write_text(module)
    code = f"""
import sys, time
from ctgpu.integrations._cli import main
def signalled(*_):
    sys.path.append({str(tmp_path)!r})
    import fragile
    for _ in range(500):
        time.sleep(0.01)
    print("went on")
main.run_screen = signalled
main.main()
"""
    done = run(sys.executable, "-c", code, "screen", SURVEY)
    assert (done.returncode, done.stdout) == (STATUS[number], "imported whole\n")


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


def test_one_pair_from_the_command_line(cli):
    done = cli("test", SURVEY, "area", "satisfaction", "--given", "commute", "--plot", "pair.png")
    assert (
        done.stdout
        == repr(pl.read_csv(SURVEY).ctgpu.test("area", "satisfaction", given="commute")) + "\n"
    )
    assert Path("pair.png").stat().st_size > 10_000
    assert "These contain it: 'tea_or_coffee'" in cli("test", SURVEY, "area", "COFFEE").stderr


def test_exclude_leaves_columns_out_without_a_word(frame):
    df = frame(random_columns(50, 3) | {"id": list(map(str, range(50))), "note": ["x"] * 50})
    assert set(ctgpu.screen(df, exclude=[pl.selectors.string(), "c1"])["y"]) == {"c2"}
    assert list(ctgpu.inspect_columns(df, exclude="id")["reason"])[3] == "excluded"
    with pytest.raises(ValueError, match="is in exclude too"):
        ctgpu.screen(df, target="c0", exclude="c0")


def test_a_result_gives_its_table_and_says_where_its_pvalues_are(frame):
    result = frame({"a": list("xxyy"), "b": list("uuuv")}).ctgpu.test("a", "b")
    assert result.table.to_dict("index") == {"x": {"u": 2, "v": 0}, "y": {"u": 1, "v": 1}}
    with pytest.raises(AttributeError, match=r'use result\["usp"\].pvalue'):
        _ = result.pvalue
    odds = ctgpu.effect_sizes([[[6, 2], [1, 4]], [[1, 2, 3], [3, 2, 1]]])["odds_ratio"]
    np.testing.assert_equal(odds, [12, np.nan])


@pytest.mark.slow
def test_the_package_runs_as_a_module():
    assert run(sys.executable, "-m", "ctgpu", "--version").stdout == f"ctgpu {ctgpu.__version__}\n"


def test_a_quota_is_found_where_two_controllers_are_mounted_together(tmp_path, monkeypatch):
    (folder := tmp_path / "cpu,cpuacct" / "job").mkdir(parents=True)
    (folder / "cpu.cfs_quota_us").write_text("50000")
    (folder / "cpu.cfs_period_us").write_text("100000")
    (tmp_path / "own").write_text("3:cpuacct,cpu:/job\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.core_count() == 1


@pytest.mark.slow
def test_jax_may_forbid_implicit_transfers():
    code = f"import ctgpu, polars as pl; pl.read_csv({str(SURVEY)!r}).ctgpu.screen(resolution=1e-9)"
    done = run(sys.executable, "-c", code, env=os.environ | {"JAX_TRANSFER_GUARD": "disallow"})
    assert (done.returncode, done.stderr) == (0, "")
