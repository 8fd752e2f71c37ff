"""A real Dask cluster of separate processes on this machine."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from support import CTGPU, SURVEY, assert_same, planted_columns, random_columns

import ctgpu
from ctgpu._engine import cluster
from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._engine.compiling import Runner
from ctgpu._engine.workers import Task
from ctgpu._jobs import blocks
from ctgpu._methods import tally
from ctgpu._methods.resampling import running
from ctgpu.integrations._columns import cluster_reading, partitions, reader
from ctgpu.integrations._columns.cluster_reading import reachable

pytestmark = pytest.mark.slow

SURVEY_FRAME = pl.read_csv(SURVEY)


@contextmanager
def local_client(workers, **options):
    options |= {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # The scheduler serves health checks even without a dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def compiled_on(client):
    def count():
        from ctgpu._engine import compiling

        return len(compiling._compiled)

    return client.run(count)


def test_workers_do_the_work_keep_their_kernels_and_agree_with_a_local_run(client, monkeypatch):
    columns = random_columns(500, 25)
    expected = [ctgpu.screen(columns, n_resamples=200_000), SURVEY_FRAME.ctgpu.screen()]
    monkeypatch.delattr(Runner, "call")
    monkeypatch.delattr(running, "exceedances_in_numpy")
    assert_same(ctgpu.screen(columns, n_resamples=200_000, client=client), expected[0])
    for _ in range(2):
        assert_same(SURVEY_FRAME.ctgpu.screen(client=client), expected[1])
    assert all(1 <= count <= 6 for count in compiled_on(client).values())


@pytest.mark.parametrize("splits", [False, True])
def test_workers_take_whole_bands_blocks_and_far_tails(
    client, small_blocks, monkeypatch, request, splits
):
    if splits:
        request.getfixturevalue("only_splitting")
    small_blocks()
    options = {"adjust": "holm", "resolution": 1e-9}
    expected = ctgpu.screen(planted_columns(), **options)
    monkeypatch.delattr(blocks, "begin")
    monkeypatch.delattr(Runner, "call")
    assert_same(ctgpu.screen(planted_columns(), client=client, **options), expected)


@pytest.mark.parametrize("late", [False, True])
def test_a_worker_with_another_version_is_refused(client, late, monkeypatch):
    def set_version(version):
        __import__("ctgpu").__version__ = version

    if late:
        monkeypatch.setattr(ClusterWorkers, "on_each", lambda *_: [])
    client.run(set_version, "0.1.0")
    try:
        with pytest.raises(ValueError, match="worker has ctgpu 0.1.0, and this process has"):
            SURVEY_FRAME.ctgpu.screen(client=client)
    finally:
        client.run(set_version, ctgpu.__version__)


def test_workers_that_join_are_given_work_within_the_round(client, monkeypatch):
    threads, submitted, submit = {"first": 2}, [], client.submit
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", -1)
    monkeypatch.setattr(client, "nthreads", lambda: threads)
    monkeypatch.setattr(client, "submit", lambda *a, **k: submitted.append(a) or submit(*a, **k))
    results = ClusterWorkers(client, None).run([Task(None, str)] * 100, on_host=True)
    next(results)
    threads["late"], before = 10, len(submitted)
    next(results)
    assert before < 12 < len(submitted)
    results.close()


def test_a_scheduler_needs_no_ctgpu_and_its_loss_is_one_line(tmp_path):
    code = f"""
import sys
sys.modules["ctgpu"] = None
from distributed.cli.dask_scheduler import main
main("--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0".split()
     + ["--scheduler-file", {str(tmp_path / "address")!r}])
"""
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny", "--no-dashboard"]
    worker += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
    worker += ["--scheduler-file", tmp_path / "address"]
    servers = [
        subprocess.Popen(words, cwd=tmp_path) for words in ([sys.executable, "-c", code], worker)
    ]
    try:
        with Client(scheduler_file=tmp_path / "address", set_as_default=False) as client:
            assert_same(SURVEY_FRAME.ctgpu.screen(client=client), SURVEY_FRAME.ctgpu.screen())
            command = [CTGPU, "screen", SURVEY, "--scheduler", client.scheduler.address]
        command += [
            "--n-resamples",
            "10000000",
            "--checkpoint",
            tmp_path / "saved",
            "--no-progress",
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
            while not list(tmp_path.glob("saved/draws-*")) and job.poll() is None:
                time.sleep(0.05)
            servers[0].kill()
            said = job.communicate(timeout=100)[1]
    finally:
        for server in servers:
            server.kill()
            server.wait()
    assert job.returncode == 1 and said.count("\n") == 1 and "scheduler was lost" in said
    assert list(tmp_path.glob("saved/draws-*"))


def test_workers_cross_tabulate_the_files_they_can_reach(client, cli, monkeypatch):
    Path("parts").mkdir()
    for number, part in enumerate(SURVEY_FRAME.sort("area").iter_slices(150)):
        part.write_parquet(f"parts/{number}.parquet")
    expected = SURVEY_FRAME.ctgpu.screen().write_csv()
    with monkeypatch.context() as patch:
        patch.delattr(reader.Reader, "batches")
        patch.delattr(reader.Reader, "_profile_here")
        assert cli("screen", "parts", "--scheduler", client.scheduler.address).stdout == expected
    monkeypatch.setattr(cluster_reading, "reachable", lambda *_: False)
    assert cli("screen", "parts", "--scheduler", client.scheduler.address).stdout == expected


def test_a_path_that_workers_do_not_see_is_not_reachable(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("only-here.csv").write_text("a,b\n")
    assert not reachable((Path("only-here.csv"),), ClusterWorkers(client, None))
    assert reachable((tmp_path / "only-here.csv",), ClusterWorkers(client, None))


def test_the_rows_of_a_dask_frame_stay_with_the_workers(client, monkeypatch):
    df = SURVEY_FRAME.to_pandas()
    calls = [
        lambda df: ctgpu.screen(df, by="area", effects=True),
        lambda df: ctgpu.explain(df, controls=1),
        lambda df: ctgpu.compare(df, "area").frame,
    ]
    expected, frame = [call(df) for call in calls], client.persist(dd.from_pandas(df, 3))
    monkeypatch.delattr(partitions.Partition, "batches")
    with client.as_current():
        for call, result in zip(calls, expected, strict=True):
            assert_same(call(frame), result)


def test_a_frame_beyond_a_workers_memory_outlives_a_worker(monkeypatch):
    count, rows, limit = 40, 840_000, 10**9

    def partition(number):
        return pd.DataFrame({f"c{step}": np.arange(rows) % step for step in (2, 3, 4, 5)})

    assert count * partition(0).memory_usage().sum() > limit
    with local_client(2, memory_limit=limit) as client:
        victims, replies, opened = [*client.run(os.getpid).values()][:1], [], cluster._opened

        def open_then_kill(reply):
            replies.append(len(reply[1]))
            if len(replies) == 3 * count // 2:
                os.kill(victims.pop(), signal.SIGKILL)
            return opened(reply)

        monkeypatch.setattr(cluster, "_opened", open_then_kill)
        frame = dd.from_map(partition, range(count))
        found = ctgpu.screen(frame, tests="chi2", method="asymptotic", client=client)
    # Of these remainders, only those by 2 and 4 depend on each other, and wholly so.
    assert list(found["n"]) == [count * rows] * 6
    assert found["statistic"].tolist() == pytest.approx([count * rows] + [0] * 5, abs=1e-6)
    assert not victims and sum(replies) < count * rows / 10


def test_a_worker_killed_in_the_middle_changes_nothing(client, monkeypatch, tmp_path):
    options = {"n_resamples": 200_000, "method": "resample"}
    expected = SURVEY_FRAME.ctgpu.screen(**options)
    victims = list(client.run(os.getpid).values())[:1]
    add = tally.Ledger.add_draws

    def add_then_kill(*arguments):
        add(*arguments)
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(tally.Ledger, "add_draws", add_then_kill)
    assert_same(SURVEY_FRAME.ctgpu.screen(client=client, checkpoint=tmp_path, **options), expected)
    assert not victims


def test_one_worker_gives_the_same_result(client):
    client.wait_for_workers(2, timeout=60)
    client.retire_workers(list(client.nthreads())[:1], close_workers=True)
    assert len(client.nthreads()) == 1
    assert_same(SURVEY_FRAME.ctgpu.screen(client=client), SURVEY_FRAME.ctgpu.screen())


def test_an_address_is_no_client():
    with pytest.raises(TypeError, match=r"pass Client\(address\)"):
        SURVEY_FRAME.ctgpu.screen(client="127.0.0.1:1")


def test_the_readers_warnings_come_back_from_the_workers(client, cli):
    Path("data.csv").write_text("a,b\n" + "x,u\nx,v\n,\ny,u\ny,v\n" * 10 + "20,20\n")
    said = cli("screen", "data.csv", "--scheduler", client.scheduler.address).stderr
    assert said.count("passed over 10 row(s)") == 1 and "--skip-footer 1" in said
