"""The choice of devices and threads, with stand-ins for hardware that is not here."""

import math
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from support import SURVEY, assert_same, random_columns, run, run_python

import ctgpu
from ctgpu._engine import costs, devices, workers
from ctgpu._engine.cluster import ClusterWorkers
from ctgpu._methods.forecast import Size, workload
from ctgpu._settings import Settings
from ctgpu._support import resources
from ctgpu._support.tuning import tuned

TABLE = [[9, 4, 6], [5, 8, 7], [4, 4, 9]]


@pytest.fixture
def one_gpu(monkeypatch):
    gpu = Mock(platform="gpu")
    monkeypatch.setattr(devices, "find_devices", lambda _: [gpu])
    return gpu


def default_screen(rows, columns, levels):
    pairs = columns * (columns - 1) // 2
    size = Size(pairs, pairs * levels**2, rows, rows, strip=100)
    usual = {"fixed": "both", "method": "auto", "n_resamples": None, "adjust": "bh"}
    return workload(size, Settings(tests=("usp", "chi2"), seed=0, share_draws=True, **usual))


@pytest.mark.parametrize(
    ("frame", "cores", "gains"),
    [
        ((1000, 30, 5), 2, False),
        ((1000, 1000, 5), 2, False),
        ((1000, 10_000, 5), 2, True),
        ((1000, 10_000, 5), 16, True),
        ((1000, 10_000, 5), 256, False),
        ((1000, 300, 20), 2, False),
        ((10**6, 300, 20), 2, True),
    ],
)
def test_a_gpu_is_taken_for_a_large_job(frame, cores, gains):
    assert devices.is_worth_a_gpu(default_screen(*frame).kernels, cores) == gains


def test_the_sieve_of_a_hundred_thousand_columns_takes_a_gpu_beside_sixteen_cores():
    assert devices.is_worth_a_gpu(math.comb(100_000, 2) * costs.sieve_seconds(9, 400), 16)


@pytest.mark.parametrize(
    ("stages", "device"), [((1, 2), None), ((1, 10**5), "gpu"), ((10**5, 1), "gpu")]
)
def test_a_job_takes_the_gpu_from_its_first_large_stage_on(stages, device, one_gpu, tune):
    tune(threads=2)
    local = workers.LocalWorkers(None)
    for seconds in stages:
        local.settle(seconds)
    assert local.device == device


def test_splitting_takes_the_gpu_although_the_first_forecast_left_it_out(monkeypatch):
    forecasts = []
    monkeypatch.setattr(workers.LocalWorkers, "settle", lambda _, cost: forecasts.append(cost))
    with tuned(bound_share=0):
        ctgpu.independence_test(30 + 40 * np.eye(6, dtype=int), n_resamples="auto", resolution=1e-7)
    assert max(forecasts[1:]) > 10 * forecasts[0]


def test_a_long_round_of_plain_draws_takes_the_gpu(monkeypatch):
    forecasts = []
    monkeypatch.setattr(workers.LocalWorkers, "settle", lambda _, cost: forecasts.append(cost))
    table = 30 + 40 * np.eye(3, dtype=int)
    ctgpu.independence_test(table, fixed="total", n_resamples="auto", resolution=1e-5)
    assert max(forecasts[1:]) > 10 * forecasts[0]


@pytest.mark.parametrize(
    ("device", "progress", "has_gpu", "seconds", "notices"),
    [
        (None, None, True, 0.001, 1),
        (None, None, True, 1000, 0),
        (None, None, False, 0.001, 0),
        (None, False, True, 0.001, 0),
        ("cpu", None, True, 0.001, 0),
    ],
)
def test_a_long_job_says_once_that_it_leaves_a_gpu_unused(
    device, progress, has_gpu, seconds, notices, monkeypatch, tune, capsys
):
    monkeypatch.setattr(workers, "has_gpu", lambda: has_gpu)
    tune(forecast_seconds=(1000, seconds), compile_seconds=0)
    ctgpu.screen(random_columns(300, 12), device=device, progress=progress)
    said = capsys.readouterr()
    assert said.err.count("leaves a GPU unused") == notices and not said.out


@pytest.mark.parametrize(("threads", "takes_gpus"), [(4, True), (64, False)])
def test_the_threads_of_a_worker_share_one_gpu_and_look_for_it_in_a_task(
    threads, takes_gpus, client_with_gpus, monkeypatch
):
    monkeypatch.setattr(devices, "find_devices", lambda _: [Mock(platform="gpu")])
    client_with_gpus.nthreads = lambda: {"worker": threads}
    pool = ClusterWorkers(client_with_gpus, None)
    del client_with_gpus.run
    pool.settle(100)
    assert (pool.task_seconds(100) >= workers.ACCELERATOR_TASK_SECONDS[0]) == takes_gpus


def test_the_host_works_on_all_cores_beside_a_gpu(monkeypatch, tune):
    monkeypatch.setattr(workers, "find_devices", lambda _: [Mock(platform="gpu")])
    monkeypatch.setattr(workers, "check_device", lambda _: None)
    tune(threads=6)
    all_there = threading.Barrier(6, timeout=30)
    arrivals = workers.LocalWorkers("gpu").run([workers.Task(None, lambda _: all_there.wait())] * 6)
    assert sorted(place for _, place in arrivals) == list(range(6))


@pytest.fixture
def client_with_gpus(monkeypatch):
    """A stand-in for a cluster. Only its worker finds a GPU, which is really the CPU."""
    on_worker = threading.local()

    def local_devices(kind):
        assert kind == "cpu" or hasattr(on_worker, "has_gpu"), "the caller looked for a GPU"
        return jax.devices("cpu")

    monkeypatch.setattr(devices, "_local_devices", local_devices)
    with ThreadPoolExecutor(1, initializer=lambda: setattr(on_worker, "has_gpu", True)) as worker:
        yield SimpleNamespace(
            status="running",
            nthreads=lambda: {"worker": 1},
            submit=lambda task, **_: worker.submit(task),
            run=lambda task, **_: {"worker": worker.submit(task).result()},
        )


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("rows", [100, 5000])
def test_the_caller_of_a_cluster_needs_no_gpu(
    rows, in_blocks, client_with_gpus, small_blocks, tune
):
    if in_blocks:
        small_blocks()
    columns, options = random_columns(rows, 20), {"tests": "chi2", "method": "asymptotic"}
    expected = ctgpu.screen(columns, **options)
    tune(word_pairs_worth_compiling=0)
    assert_same(ctgpu.screen(columns, client=client_with_gpus, device="gpu", **options), expected)


def test_a_device_without_float64_is_refused():
    with pytest.raises(ValueError, match='no float64.*device="cpu"'):
        ctgpu.independence_test(TABLE, device=Mock(jax.Device, platform="tpu"))


@pytest.mark.slow
@pytest.mark.parametrize("device", [None, "cpu"])
def test_a_plugin_that_fails_to_start_leaves_the_cpu_usable(device):
    code = f"""
import ctgpu
from jax.extend.backend import register_backend_factory
def fail():
    raise RuntimeError("the driver is too old")
register_backend_factory("broken", fail, priority=500, fail_quietly=False)
print(ctgpu.independence_test({TABLE}, device={device!r})["usp"].pvalue)
try:
    ctgpu.independence_test({TABLE}, device="gpu")
except ValueError as error:
    print(error)
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    pvalue, refusal = run_python(code, env=environment).stdout.splitlines()
    assert float(pvalue) == ctgpu.independence_test(TABLE)["usp"].pvalue
    assert "the driver is too old" in refusal and "JAX_PLATFORMS=cpu" in refusal


FAILS_TO_INITIALISE = "def initialize():\n    raise RuntimeError('Unable to load cuDNN.')"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "prelude", "cause", "warns"),
    [
        (FAILS_TO_INITIALISE, "", 'jax_plugins.xla_mock: "Unable to load cuDNN"', True),
        ("import absent_library", "", "No module named 'absent_library'", True),
        (FAILS_TO_INITIALISE, "jax.devices()", "xla_mock is installed", False),
        (FAILS_TO_INITIALISE, "jax.config.update('jax_platforms', 'cpu')", "unset it", False),
    ],
    ids=["initialize", "import", "failed earlier", "left out"],
)
def test_an_installed_plugin_is_not_said_to_be_missing(plugin, prelude, cause, warns, tmp_path):
    if jax.default_backend() != "cpu":
        pytest.skip("needs a machine without a GPU")
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_mock.py").write_text(plugin)
    code = f"""
import sys
sys.path.append({str(tmp_path)!r})
import jax, ctgpu
from ctgpu._engine.devices import find_devices
{prelude}
try:
    ctgpu.independence_test({TABLE}, device="gpu")
except ValueError as error:
    print(error)
find_devices(None)
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    done = run_python(code, env=environment)
    assert cause in done.stdout and "pip install" not in done.stdout
    assert "driver 580" in done.stdout and "capability 7.5" in done.stdout
    assert ("running on the CPU, because JAX could not load" in done.stderr) == warns


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_follow_the_cpu_quota(membership, files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert resources.core_count() == expected


@pytest.mark.slow
def test_jax_may_forbid_implicit_transfers():
    code = f"import ctgpu, polars as pl; pl.read_csv({str(SURVEY)!r}).ctgpu.screen(resolution=1e-9)"
    done = run(sys.executable, "-c", code, env=os.environ | {"JAX_TRANSFER_GUARD": "disallow"})
    assert (done.returncode, done.stderr) == (0, "")
