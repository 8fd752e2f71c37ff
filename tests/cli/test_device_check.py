"""`ctgpu devices --check` reports every job, whatever happens to the others."""

import json
import sys

import jax
import numpy as np
import pytest

import ctgpu
from ctgpu._api import kernel_checks
from ctgpu._engine import compiling
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu.integrations._cli import device_check, device_jobs

pytestmark = pytest.mark.slow

# Small versions of the jobs, of which some may be replaced by faulty ones.
PROGRAM = """
import os, sys, time
import numpy as np
from ctgpu._api import kernel_checks
from ctgpu.integrations._cli import device_jobs as jobs

def raises(execution):
    raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")
def crashes(execution):
    os.abort()
def hangs(execution):
    time.sleep(1000)
def differs(execution):
    return jobs.Outcome(np.array([1, np.nan, execution.workers.device == "cpu"]), 3)
def chats(execution):
    print("a driver's message")
    return jobs.Outcome(np.ones(3), 3)

kernel_checks._TABLES = 5
screen, check = next(iter(jobs.CHECKS.items()))
jobs.CHECKS[screen] = check._replace(prepare=lambda: jobs._whole_screen(100, 100, 3, "all"))
for job in (raises, crashes, hangs, differs, chats):
    jobs.CHECKS[job.__name__] = jobs.Check("units", lambda job=job: job)
jobs.main(sys.argv[1:])
"""


@pytest.fixture
def only_jobs(monkeypatch):
    monkeypatch.setattr(device_check, "_COMMAND", [sys.executable, "-c", PROGRAM])

    def choose(*names):
        usual = device_jobs.CHECKS["sieve"]
        checks = {name: device_jobs.CHECKS.get(name, usual) for name in names}
        monkeypatch.setattr(device_jobs, "CHECKS", checks)

    return choose


def test_the_record_has_the_versions_and_each_jobs_times(cli, monkeypatch):
    monkeypatch.setattr(device_jobs, "CHECKS", {"sieve": device_jobs.CHECKS["sieve"]})
    done = cli("devices", "--check", "--json")
    record = json.loads(done.stdout)
    assert done.exit_code == 0 and "agree" in done.stderr
    versions = record["versions"]
    assert (versions["ctgpu"], versions["jax"]) == (ctgpu.__version__, jax.__version__)
    (job,) = record["jobs"]
    assert job["verdict"] == "agree" and job["cpu_first_seconds"] > job["cpu_warm_seconds"] > 0


def test_a_job_that_fails_crashes_or_hangs_loses_no_other_row(cli, only_jobs, monkeypatch):
    screen = next(iter(device_jobs.CHECKS))
    only_jobs(screen, "raises", "chats", "crashes", "hangs", "counting")
    monkeypatch.setattr(device_check, "_SECONDS_PER_JOB", 20)
    done = cli("devices", "--check", "--json")
    jobs = json.loads(done.stdout)["jobs"]
    assert " ".join(job["verdict"] for job in jobs) == "agree failed agree failed failed agree"
    assert jobs[1]["error"] == "RuntimeError: CUDA_ERROR_ILLEGAL_ADDRESS"
    assert "ended with status" in jobs[3]["error"] and "too long" in jobs[4]["error"]
    assert done.exit_code == 1 and "3 of the 6 jobs did not finish" in done.stderr


def test_rows_come_as_they_end_and_the_check_keeps_its_time(only_jobs, monkeypatch):
    only_jobs("chats", "hangs", "sieve")
    monkeypatch.setattr(device_check, "_SECONDS_IN_ALL", 15)
    entries = device_check._entries()
    assert "versions" in next(entries) and next(entries)["verdict"] == "agree"
    assert [entry["verdict"] for entry in entries] == ["failed", "skipped"]


def test_a_device_that_differs_fails_the_check(cli, only_jobs):
    only_jobs("differs")
    done = cli("devices", "--check")
    assert done.exit_code == 1 and "1 differ" in done.stdout and "use --device cpu" in done.stderr


def test_a_record_needs_a_check(cli):
    assert "add --check" in cli("devices", "--json").stderr


@pytest.mark.usefixtures("in_kernels", "without_bounds")
def test_every_kernel_of_an_accelerator_is_run_and_survives_garbage(as_accelerator, monkeypatch):
    """A GPU's fresh buffers hold garbage, whereas a CPU's hold zeros."""
    monkeypatch.setattr(kernel_checks, "_TABLES", 5)
    jobs = [check.prepare() for check in kernel_checks.KERNEL_CHECKS.values()]
    execution = Execution(LocalWorkers("cpu"), progress=False)
    expected, called, call = [job(execution).results for job in jobs], set(), compiling.Runner.call

    def recording(runner, kernel, *arguments):
        called.add(kernel.__name__)
        return call(runner, kernel, *arguments)

    def garbage(shape, dtype):
        called.add("garbage")
        return jax.random.randint(jax.random.key(0), shape, -(2**30), 2**30).astype(dtype)

    as_accelerator()
    monkeypatch.setattr(compiling.Runner, "call", recording)
    monkeypatch.setattr(compiling, "_compiled", {})
    monkeypatch.setattr(jax.lax, "empty", garbage)
    for job, results in zip(jobs, expected, strict=True):
        np.testing.assert_array_equal(job(execution).results, results)
    assert called == {
        *("new_buffers", "garbage", "draw_page", "fill_cells", "use_page", "weigh_together"),
        *("move_together", "sum_tails", "count_shared_bits", "sieve_product"),
    }
