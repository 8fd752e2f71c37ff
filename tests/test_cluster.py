"""A real Dask cluster of separate processes on this machine."""

import os
import signal
from pathlib import Path

import polars as pl
import pytest
from distributed import Client, LocalCluster
from support import SURVEY, assert_same, random_columns

import ctgpu
from ctgpu._engine import running
from ctgpu._inference import schedule
from ctgpu.integrations._files.identity import reachable
from ctgpu.integrations._screening import tabulation

pytestmark = pytest.mark.slow

SURVEY_FRAME = pl.read_csv(SURVEY)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # The scheduler serves health checks even without a dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def compiled_on(client):
    def count():
        from ctgpu._engine import compiling

        return len(compiling._compiled)

    return client.run(count)


def test_workers_do_the_work_keep_their_kernels_and_agree_with_a_local_run(client, monkeypatch):
    columns = random_columns(500, 25)
    expected = [ctgpu.screen(columns), SURVEY_FRAME.ctgpu.screen()]
    monkeypatch.delattr(running, "run_task")
    assert_same(ctgpu.screen(columns, client=client), expected[0])
    for _ in range(2):
        assert_same(SURVEY_FRAME.ctgpu.screen(client=client), expected[1])
    assert all(1 <= count <= 6 for count in compiled_on(client).values())


def test_workers_cross_tabulate_the_files_they_can_reach(client, cli, monkeypatch):
    Path("parts").mkdir()
    for number, part in enumerate(SURVEY_FRAME.sort("area").iter_slices(150)):
        part.write_parquet(f"parts/{number}.parquet")
    expected = SURVEY_FRAME.ctgpu.screen().write_csv()
    with monkeypatch.context() as patch:
        patch.delattr(tabulation, "_read")
        assert cli("screen", "parts", "--scheduler", client.scheduler.address).stdout == expected
    monkeypatch.setattr(tabulation, "reachable", lambda *_: False)
    assert cli("screen", "parts", "--scheduler", client.scheduler.address).stdout == expected


def test_a_path_that_workers_do_not_see_is_not_reachable(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("only-here.csv").write_text("a,b\n")
    assert not reachable((Path("only-here.csv"),), client)
    assert reachable((tmp_path / "only-here.csv",), client)


def test_a_worker_killed_in_the_middle_changes_nothing(client, monkeypatch, tmp_path):
    options = {"n_resamples": 200_000, "method": "resample"}
    expected, victims = (
        SURVEY_FRAME.ctgpu.screen(**options),
        list(client.run(os.getpid).values())[:1],
    )
    add = schedule.Tally.add

    def add_then_kill(*arguments):
        add(*arguments)
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(schedule.Tally, "add", add_then_kill)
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
