"""Layouts, devices, chunks and compilations: none of them may change a result."""

import os

import jax
import numpy as np
import polars as pl
import pytest
from support import EVERY_TEST, SURVEY, assert_same, random_columns, run_python

import ctgpu
from ctgpu._engine import crosstab, fills, running, workers
from ctgpu._engine.compiling import Machine

RNG = np.random.default_rng(0)
MIXED = [
    RNG.multinomial(n, np.full(r * c, 1 / (r * c))).reshape(r, c)
    for n in (60, 2500)
    for r, c in [(2, 2), (3, 5), (6, 4), (2, 9)] * 3
]
JOBS = {
    "cellwise": {},
    "urn": {},
    "shared": {"share_draws": True},
    "rows": {"fixed": "rows"},
    "total": {"fixed": "total"},
    "none": {"fixed": "none", "ties": "random"},
}


def resample(tables=MIXED, **options):
    return ctgpu.independence_test(
        tables, method="resample", n_resamples=2500, **options
    ).to_polars()


@pytest.fixture
def calls(monkeypatch):
    """The kernel, static arguments and data of each call so far."""
    made, call = [], Machine.call
    monkeypatch.setattr(Machine, "call", lambda self, *a: made.append(a) or call(self, *a))
    return made


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_the_accelerators_kernels_give_the_cpu_result(job, force_sampler, as_accelerator, calls):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    tables = [*MIXED[1:3], *MIXED[-3:-1], MIXED[1] * 700]
    options = JOBS[job] | {"tests": ("usp", "g", "partitioned_chi2")}
    expected = resample(tables, **options)
    as_accelerator()
    calls.clear()
    assert_same(resample(tables, **options), expected)
    assert {call[2] is None for call in calls if call[0].__name__ == "count_exceedances"} == {True}


@pytest.mark.slow
def test_an_accelerator_screens_and_counts_as_the_cpu_does(as_accelerator, monkeypatch):
    columns = random_columns(200, 12)
    expected = ctgpu.screen(columns, n_resamples=600)
    as_accelerator()
    monkeypatch.setattr(crosstab, "_WORTH_COMPILING", 0)
    assert_same(ctgpu.screen(columns, n_resamples=600), expected)


@pytest.mark.slow
def test_loops_that_prove_too_short_are_run_again(as_accelerator, monkeypatch, calls):
    tables = [[[300, 30, 4000], [500, 50, 3000]]]
    expected = resample(tables)
    as_accelerator()
    monkeypatch.setattr(fills, "_first_effort", lambda _: (6, 0))
    assert_same(resample(tables), expected)
    assert len({call[1] for call in calls if call[0].__name__ == "fill_cells"}) > 2


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("job", JOBS)
def test_a_gpu_gives_the_cpu_result(job, force_sampler):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    options = JOBS[job] | {"tests": EVERY_TEST, "tables": [*MIXED, MIXED[-1] * 1000]}
    assert_same(resample(device="gpu", **options), resample(device="cpu", **options))


@pytest.mark.slow
def test_several_devices_all_work_and_give_the_same_result():
    code = f"""
import ctgpu, polars as pl
from ctgpu._engine import compiling, workers
workers._CPU_TASK_SECONDS = (1e-4, 1e-4)
survey = pl.read_csv({str(SURVEY)!r})
print(survey.ctgpu.screen(n_resamples=9999, share_draws=False).write_csv(), end="")
assert len({{device for *_, device in compiling._compiled}}) == 3
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    expected = pl.read_csv(SURVEY).ctgpu.screen(n_resamples=9999, share_draws=False)
    assert run_python(code, env=os.environ | flags).stdout == expected.write_csv()


@pytest.mark.parametrize(("threads", "seconds"), [(1, 100), (5, 1e-4)])
def test_threads_and_task_sizes_change_nothing(threads, seconds, monkeypatch):
    columns = random_columns(300, 12)
    expected = ctgpu.screen(columns)
    monkeypatch.setattr(workers, "core_count", lambda: threads)
    monkeypatch.setattr(workers, "_CPU_TASK_SECONDS", (seconds, seconds))
    assert_same(ctgpu.screen(columns, device=jax.devices("cpu")[0]), expected)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk(wide, monkeypatch, as_accelerator):
    tables = [MIXED[1]] * 200
    expected, sizes, buffer = resample(tables), [], Machine.buffer
    if wide:
        as_accelerator()

    def scarce(self, shape, dtype, use):
        if use == "sums":
            sizes.append(np.prod(shape))
            if sizes[-1] > sizes[0] // 4:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return buffer(self, shape, dtype, use)

    monkeypatch.setattr(Machine, "buffer", scarce)
    monkeypatch.setattr(running, "_halvings", {})
    assert_same(resample(tables), expected)
    assert sizes[-1] <= sizes[0] // 4


@pytest.mark.parametrize(
    ("text", "error"),
    [("RESOURCE_EXHAUSTED: full", MemoryError), ("INTERNAL: other", jax.errors.JaxRuntimeError)],
)
def test_failures_that_halving_cannot_mend_are_reported(text, error, monkeypatch):
    def failing(*_):
        raise jax.errors.JaxRuntimeError(text)

    monkeypatch.setattr(Machine, "call", failing)
    monkeypatch.setattr(running, "_halvings", {})
    with pytest.raises(error, match="smallest chunk|other"):
        resample()


@pytest.mark.slow
def test_many_shapes_take_few_compilations_and_a_second_frame_takes_none():
    done = run_python("""
import jax.monitoring, numpy as np, ctgpu
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
for seed, rows in enumerate([1000, 1100]):
    rng = np.random.default_rng(seed)
    ctgpu.screen({str(i): rng.integers(0, 2 + i % 11, rows) for i in range(60 + seed)})
    print(sum(name.endswith("backend_compile_duration") for name in events))
""")
    first, second = map(int, done.stdout.split())
    assert 1 <= first <= 8
    assert second == first


def test_small_tables_are_not_padded_to_a_large_one(monkeypatch):
    sides = {}

    def record(task, device):
        sides[task.recipe.cells] = sides.get(task.recipe.cells, 0) + (task.stop - task.starts).sum()
        return np.zeros(task.questions.low.shape, int)

    monkeypatch.setattr(running, "run_task", record)
    resample([*MIXED, np.ones((100, 100))])
    assert sides == {2**10: 2500 * len(MIXED), 2**14: 2500}


def test_a_few_tables_that_share_many_draws_stay_in_one_task(force_sampler, monkeypatch):
    force_sampler("shared")
    sizes = []

    def record(task, device):
        sizes.append(len(task.starts))
        return np.zeros(task.questions.low.shape, int)

    monkeypatch.setattr(running, "run_task", record)
    ctgpu.independence_test(MIXED[:12], method="resample", n_resamples=10**7, share_draws=True)
    assert len(sizes) > 12 and set(sizes) == {12}


@pytest.mark.parametrize("levels", [5, 40])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some pairs are at_floor")
def test_a_shared_walk_gives_each_table_the_draws_it_would_get_alone(
    levels, force_sampler, samplers_used
):
    force_sampler("shared")
    columns = random_columns(2000, 240 // levels, levels)
    options = {"method": "resample", "n_resamples": 600}
    whole = ctgpu.screen(columns, list(columns), **options)
    part = ctgpu.screen(columns, list(columns), target="c0", **options)
    keys = ["x", "y", "test", "pvalue"]
    assert_same(whole.filter(x="c0").select(keys).sort(keys), part.select(keys).sort(keys))
    assert samplers_used == {"shared"}
