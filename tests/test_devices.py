"""The choice of devices and threads, with stand-ins for hardware that is not here."""

import os
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import pytest
from support import run_python

import ctgpu
from ctgpu._engine import workers
from ctgpu._inference import device_check
from ctgpu._support import allowance

TABLE = [[9, 4, 6], [5, 8, 7], [4, 4, 9]]


def test_the_default_is_the_cpu(monkeypatch):
    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(workers, "find_devices", lambda _: [gpu])
    local = workers.LocalWorkers(None)

    def platform(seconds):
        local.expect(seconds)
        ((_, found),) = local.map(lambda _, device: device.platform, [None])
        return found

    assert [platform(1), platform(10**5)] == ["cpu", "cpu"]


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
    monkeypatch.setattr(allowance, "_CGROUPS", tmp_path)
    monkeypatch.setattr(allowance, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert allowance.core_count() == expected


@pytest.mark.slow
def test_the_check_passes_a_device_that_agrees_and_fails_one_that_does_not(cli, monkeypatch):
    monkeypatch.setattr(device_check, "_TABLES", 5)
    done = cli("devices", "--check")
    assert done.exit_code == 0 and done.stdout.count("agree") == len(device_check._JOBS)
    run = device_check._run

    def faulty(tables, settings, device):
        pvalues, rate = run(tables, settings, device)
        return pvalues * (1 if device == "cpu" else 0.99), rate

    monkeypatch.setattr(device_check, "_run", faulty)
    done = cli("devices", "--check")
    assert done.exit_code == 1 and "10 differ" in done.stdout
