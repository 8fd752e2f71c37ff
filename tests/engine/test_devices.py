"""The choice of devices and threads, with stand-ins for hardware that is not here."""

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
from ctgpu._api import device_check
from ctgpu._engine import compiling, devices, workers
from ctgpu._engine.workers import Execution
from ctgpu._methods.forecast import Size, workload
from ctgpu._settings import Settings
from ctgpu._support import resources

TABLE = [[9, 4, 6], [5, 8, 7], [4, 4, 9]]


@pytest.fixture
def one_gpu(monkeypatch):
    gpu = Mock(platform="gpu", core_count=108)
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
        ((1000, 10_000, 5), 256, False),
        ((1000, 300, 20), 2, False),
        ((10**6, 300, 20), 2, True),
    ],
)
def test_a_gpu_is_taken_where_the_whole_job_gains(frame, cores, gains, one_gpu):
    assert devices.gpu_gains(default_screen(*frame), cores) == gains


def test_compiled_programs_tip_the_account(one_gpu, monkeypatch):
    job = default_screen(1000, 1500, 5)
    assert not devices.gpu_gains(job, 2)
    monkeypatch.setattr(compiling, "compiled_kernels", lambda _: set(devices._COMPILE_SECONDS))
    assert devices.gpu_gains(job, 2)


@pytest.mark.parametrize("changed", ["card", "CUDA", "JAX", "ctgpu", "cache switched off"])
def test_only_cache_files_that_jax_would_load_tip_the_account(
    changed, one_gpu, monkeypatch, tmp_path
):
    job = default_screen(1000, 1500, 5)
    for name in devices._COMPILE_SECONDS:
        (tmp_path / f"jit_{compiling.program_name(name, one_gpu)}-0123-cache").touch()
    config = SimpleNamespace(jax_compilation_cache_dir=tmp_path, jax_enable_compilation_cache=True)
    monkeypatch.setattr(jax, "config", config)
    assert devices.gpu_gains(job, 2)
    changes = {
        "card": (one_gpu, "device_kind", "T4"),
        "CUDA": (one_gpu.client, "platform_version", "cuda 12090"),
        "JAX": (jax, "__version__", "0.1"),
        "ctgpu": (compiling, "__version__", "0.1"),
        "cache switched off": (config, "jax_enable_compilation_cache", False),
    }
    monkeypatch.setattr(*changes[changed])
    assert not devices.gpu_gains(job, 2)


@pytest.mark.slow
def test_the_files_that_jax_writes_are_recognised(tmp_path):
    done = run_python(f"""
import jax, ctgpu
from ctgpu._engine.devices import _is_on_disk
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for _ in range(2):
    print(_is_on_disk("resample_list", jax.devices("cpu")[0]))
    ctgpu.independence_test({TABLE}, method="resample", n_resamples=10**7, device="cpu")
""")
    assert done.stdout.split() == ["False", "True"]


@pytest.mark.parametrize(("kernels", "device"), [((1, 10**5), None), ((10**5, 1), "gpu")])
def test_a_job_chooses_its_device_once(kernels, device, one_gpu, tune):
    tune(threads=2)
    local = workers.LocalWorkers(None)
    for seconds in kernels:
        local.settle(devices.Workload(host=0, kernels=seconds))
    assert local.device == device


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
def test_the_check_passes_a_device_that_agrees_and_fails_one_that_does_not(cli, monkeypatch):
    monkeypatch.setattr(device_check, "_TABLES", 5)
    done = cli("devices", "--check")
    assert done.exit_code == 0 and done.stdout.count("agree") == len(device_check._CHECKS)
    run = device_check._run

    def faulty(job, device):
        results, rate = run(job, device)
        return results * (1 if device == "cpu" else 0.99), rate

    monkeypatch.setattr(device_check, "_run", faulty)
    done = cli("devices", "--check")
    assert done.exit_code == 1 and "10 differ" in done.stdout and "agree" not in done.stdout


@pytest.mark.slow
def test_the_check_runs_every_kernel_of_an_accelerator(as_accelerator, monkeypatch):
    monkeypatch.setattr(device_check, "_TABLES", 5)
    jobs = [check.prepare() for check in device_check._CHECKS.values()]
    execution = Execution(workers.LocalWorkers("cpu"), progress=False)
    expected, called, call = [job(execution).results for job in jobs], set(), compiling.Runner.call

    def recording(runner, kernel, *arguments):
        called.add(kernel.__name__)
        return call(runner, kernel, *arguments)

    as_accelerator()
    monkeypatch.setattr(compiling.Runner, "call", recording)
    for job, results in zip(jobs, expected, strict=True):
        np.testing.assert_array_equal(job(execution).results, results)
    assert called >= {*devices._COMPILE_SECONDS, "fill_cells", "sum_tails", "count_shared_bits"}


@pytest.mark.slow
def test_jax_may_forbid_implicit_transfers():
    code = f"import ctgpu, polars as pl; pl.read_csv({str(SURVEY)!r}).ctgpu.screen(resolution=1e-9)"
    done = run(sys.executable, "-c", code, env=os.environ | {"JAX_TRANSFER_GUARD": "disallow"})
    assert (done.returncode, done.stderr) == (0, "")
